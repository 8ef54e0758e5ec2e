"""`dports cache`."""

from typing import Literal

import click

from coordinator.cli.display import shown_progress
from coordinator.cli.options import (
    ALLOWED_SIGNERS,
    JSON,
    REMOTE_TIMEOUT,
    SIGN,
    STORE,
    with_settings,
)
from coordinator.cli.terminal import count, in_units, print_result
from coordinator.workspace.settings import Settings
from protocol.diagnostics import Code, Problem


@click.group(short_help="Share the store's work through a remote cache.")
def cache() -> None:
    """URL is a directory, http(s)://HOST/PATH for WebDAV, or s3://BUCKET/PATH.
    Default: the workspace's remote_cache.

    Without --allowed-signers, whoever can write to a cache decides what is composed from it. A
    remote that is unreachable or damaged costs a warning, and the exit status is still 0.
    """


def _add_command(verb: Literal["pull", "push"], text: str) -> None:
    @cache.command(verb, help=text)
    @click.argument("url", required=False, envvar="DPORTS_REMOTE_CACHE")
    @with_settings(STORE, SIGN, ALLOWED_SIGNERS, REMOTE_TIMEOUT, JSON)
    def command(settings: Settings, url: str | None, remote_timeout: float, as_json: bool) -> None:
        if not (url := settings["remote_cache"] if url is None else url):
            remedy = "give its URL, or set remote_cache in the workspace"
            raise Problem(Code.E_USAGE, "no remote cache was named", remedy)
        from coordinator.app.commands.cache import Remote

        remote = Remote(settings, url, remote_timeout, shown_progress)
        if verb == "push" and not remote.can_push:
            message = "signers are named, so an unsigned push would be passed over"
            raise Problem(Code.E_USAGE, message, "add --sign KEY")
        done = remote.transfer(verb)
        moved = {"packs": done.packs, "bytes": done.bytes}
        result = {"ok": not (done.error or done.untrusted), **moved, "diagnostics": remote.warnings}
        line = f"{verb}ed {count(done.packs, 'pack')}, {in_units(done.bytes)}"
        print_result(as_json, result, [line])


_add_command("pull", "Fetch what the store lacks.")
_add_command("push", "Send what the remote lacks.")
