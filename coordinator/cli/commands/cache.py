"""`dports cache`, and `--remote-cache`. The client does this itself, so no credential leaves it."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from coordinator import api
from coordinator.cli.display import Display
from coordinator.cli.options import JSON, REMOTE_TIMEOUT, STORE, with_settings
from coordinator.cli.terminal import count, in_units, print_diagnostics, print_json, print_lines
from coordinator.workspace.settings import Settings
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose

if TYPE_CHECKING:
    from store.remote import Transfer


class Remote:
    def __init__(self, store: bytes, url: str, timeout: float) -> None:
        from store.remote import open_place

        self.warnings: list[Diagnostic] = []
        self._store = Path(os.fsdecode(store))
        self._place = open_place(url, timeout)
        self._reachable = False
        self._in_step = False  # whether the pull left the store with just what the remote has

    def before(self, request: api.Compose) -> None:
        from coordinator.app.service import check_request

        check_request(request, os.fsencode(self._store))
        was_empty = not self._store.exists() or not any(self._store.iterdir())
        pulled = self.move("pull")
        self._reachable = pulled.reachable
        self._in_step = was_empty and not pulled.fault

    @contextmanager
    def around(self, may_push: bool) -> Iterator[None]:
        """A request that is refused has no report, but may have voided results all the same."""
        try:
            yield
        except Problem:
            if may_push and self._reachable:
                self.move("push", only_generations=True)
            raise

    def after(self, report: api.Report, may_push: bool) -> None:
        """A run that failed shares no result, but does say which results it found to be wrong."""
        if may_push and self._reachable:
            if report.work.recipes_run or report.work.shallow_hits or not self._in_step:
                self.move("push", only_generations=not report.ok)
        elif report.verified and report.verified.different:
            message = f"the remote cache {self._place.name} was not told what --verify caught"
            self._warn(message, "run `dports cache push` on this store, with the right to write")
        for warning in self.warnings:
            report.add(warning)

    def move(self, verb: Literal["pull", "push"], only_generations: bool = False) -> "Transfer":
        """Whatever goes wrong with the remote is only a warning."""
        from coordinator.runtime.locks import lease
        from store import Damage, Store, remote

        send = remote.push_generations if only_generations else remote.push
        work = remote.pull if verb == "pull" else send
        with Display() as display, Store(self._store) as store, lease(store, display.progress):
            print_diagnostics(lost := store.take_warnings())
            self.warnings += lost
            display.progress.begin(f"{verb}ing packs")
            try:
                done = work(store, self._place, display.progress.advance)
            except Damage as damage:
                done = remote.Transfer(fault=f"the store here was damaged: {damage.what}")
        if done.fault:
            message = f"could not {verb} the remote cache {self._place.name}: {done.fault}"
            self._warn(message, "results are right without it, but slower to get")
        return done

    def _warn(self, message: str, remedy: str) -> None:
        self.warnings.append(diagnose(Code.W_REMOTE_CACHE, message, remedy))
        print_diagnostics(self.warnings[-1:])


@click.group(short_help="Share the store's work through a remote cache.")
def cache() -> None:
    """URL is a directory, http(s)://HOST/PATH for WebDAV, or s3://BUCKET/PATH.
    Default: the workspace's remote_cache.

    Whoever can write to a cache decides what is composed from it. A remote that is unreachable or
    damaged costs a warning, and the exit status is still 0.
    """


def _command(verb: Literal["pull", "push"], text: str) -> Callable[..., None]:
    @cache.command(verb, help=text)
    @click.argument("url", required=False, envvar="DPORTS_REMOTE_CACHE")
    @with_settings(STORE, REMOTE_TIMEOUT, JSON)
    def command(settings: Settings, url: str | None, remote_timeout: float, as_json: bool) -> None:
        if not (url := settings["remote_cache"] if url is None else url):
            remedy = "give its URL, or set remote_cache in the workspace"
            raise Problem(Code.E_USAGE, "no remote cache was named", remedy)
        remote = Remote(settings["store"], url, remote_timeout)
        done = remote.move(verb)
        if as_json:
            moved = {"packs": done.packs, "bytes": done.bytes}
            print_json({"ok": not done.fault, **moved, "diagnostics": remote.warnings})
        else:
            print_lines([f"{verb}ed {count(done.packs, 'pack')}, {in_units(done.bytes)}"])

    return command


_command("pull", "Fetch what the store lacks.")
_command("push", "Send what the remote lacks.")
