"""`dports cache`."""

from typing import Literal

import click

from coordinator.cli.display import shown_progress
from coordinator.cli.options import JSON, REMOTE_TIMEOUT, STORE, with_settings
from coordinator.cli.terminal import count, in_units, print_result
from coordinator.workspace.settings import Settings
from protocol.diagnostics import Code, Problem


@click.group(short_help="Share the store's work through a remote cache.")
def cache() -> None:
    """URL is a directory, http(s)://HOST/PATH for WebDAV, or s3://BUCKET/PATH.
    Default: the workspace's remote_cache.

    Whoever can write to a cache decides what is composed from it. A remote that is unreachable or
    damaged costs a warning, and the exit status is still 0.
    """


def _add_command(verb: Literal["pull", "push"], text: str) -> None:
    @cache.command(verb, help=text)
    @click.argument("url", required=False, envvar="DPORTS_REMOTE_CACHE")
    @with_settings(STORE, REMOTE_TIMEOUT, JSON)
    def command(settings: Settings, url: str | None, remote_timeout: float, as_json: bool) -> None:
        if not (url := settings["remote_cache"] if url is None else url):
            remedy = "give its URL, or set remote_cache in the workspace"
            raise Problem(Code.E_USAGE, "no remote cache was named", remedy)
        from coordinator.app.commands.cache import Remote

        remote = Remote(settings["store"], url, remote_timeout, shown_progress)
        done = remote.transfer(verb)
        moved = {"packs": done.packs, "bytes": done.bytes}
        result = {"ok": not done.error, **moved, "diagnostics": remote.warnings}
        line = f"{verb}ed {count(done.packs, 'pack')}, {in_units(done.bytes)}"
        print_result(as_json, result, [line])


_add_command("pull", "Fetch what the store lacks.")
_add_command("push", "Send what the remote lacks.")
