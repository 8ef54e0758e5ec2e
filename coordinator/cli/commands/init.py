"""`dports init`."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import suppress

import click
from click.core import ParameterSource

from coordinator.app.roots import check_overlay_root
from coordinator.cli.display import Display
from coordinator.cli.options import DELTA_ROOT, DIRECTORY, FREEBSD_ROOT, LOCK_ROOT, STORE, TARGET
from coordinator.cli.terminal import print_lines
from coordinator.output.user_files import recover, update_file
from coordinator.runtime.urls import is_url
from coordinator.snapshots.git.repository import Repository, is_repository
from coordinator.workspace.file import FORMAT
from coordinator.workspace.keys import absolute
from coordinator.workspace.settings import NAME, upward
from protocol.diagnostics import Code, Problem, show
from protocol.labels import is_branch, parse_branch

_FREEBSD = "https://git.FreeBSD.org/ports.git"
_EXAMPLES = """
# [profile.ci]
# strict = true
# lock_policy = "strict"

# [scripts]
# count = 'find "$DPORTS_OUTPUT" -name distinfo | wc -l'

# [recipe."//local:broken"]
# run = ["recipes/broken.sh"]
"""


@click.command(short_help="Write a workspace file, so that other commands need no flags.")
@click.argument("directory", type=DIRECTORY, metavar="[DIR]", default=".")
@TARGET
@FREEBSD_ROOT
@DELTA_ROOT
@LOCK_ROOT
@STORE
@click.option("--upstream-url", metavar="URL", help="Where `dports sync` fetches from.")
@click.option("--output", metavar="DIR", help="{target} in it stands for the target's name.")
def init(
    directory: str, default_target: str | None, upstream_url: str | None, **places: str
) -> int:
    """Write dports.workspace.toml in DIR, by default the current directory.

    Run it in a DeltaPorts checkout. Without --freebsd-root, upstream is to be ../freebsd-ports.
    A store is written to the file only if --store names it.
    """
    home = absolute(directory)
    with Display() as display:
        recover(home, display.progress)
    if os.path.lexists(path := os.path.join(home, NAME)):
        raise _exists(path)
    if click.get_current_context().get_parameter_source("store") is ParameterSource.ENVIRONMENT:
        del places["store"]  # it is this machine's, and the file is for every clone
    given = {name: absolute(text) for name, text in places.items() if text}
    upstream = given.setdefault("freebsd_root", absolute("../freebsd-ports", home))
    if upstream_url and not is_url(os.fsencode(upstream_url)):
        upstream_url = _relative(absolute(upstream_url), home)
    present = os.path.isdir(upstream) and bool(os.listdir(upstream))
    values = {
        "default_target": parse_branch(default_target or _checked_out(upstream) or "main"),
        "upstream_url": upstream_url or (None if present else _FREEBSD),
        **{name: _relative(place, home) for name, place in given.items()},
    }
    lines = [
        "# Paths start at this file. `dports config` shows every setting.",
        f"format = {FORMAT}",
        "confine_recipes = true",
    ]
    lines += [
        f"{key} = {json.dumps(text, ensure_ascii=False)}" for key, text in values.items() if text
    ]
    if "output" not in given:
        lines.append('# output = "../dports-{target}"')
    try:
        data = ("\n".join(lines) + "\n" + _EXAMPLES).encode()
    except UnicodeEncodeError:
        message = "a path is not UTF-8, and a TOML file can hold no other"
        raise Problem(Code.E_USAGE, message, "name it through a symlink") from None
    _create(path, data)
    step = "`dports compose` composes" if present else "`dports sync` clones upstream and pins"
    print_lines([f"wrote {show(path)}", f"next: {step} {values['default_target']}"])
    print_lines(_hints(home, given.get("delta_root", home)), sys.stderr)
    return 0


def _create(path: bytes, data: bytes) -> None:
    """Write the file and the directories that lead to it, or none of them."""

    def unless_present(old: bytes | None) -> bytes:
        if old is not None:
            raise _exists(path)
        return data

    above = map(os.path.dirname, upward(os.path.dirname(path)))
    missing = [folder for folder in above if not os.path.lexists(folder)]
    try:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        update_file(path, unless_present)
    except BaseException:
        for folder in missing:
            with suppress(OSError):
                os.rmdir(folder)
        raise


def _exists(path: bytes) -> Problem:
    return Problem(Code.E_USAGE, f"{show(path)} exists", "edit it; `dports config` shows it")


def _hints(home: bytes, overlays: bytes) -> Iterator[str]:
    """Yield notes on what may be amiss with a workspace at `home`."""
    if outer := next(filter(os.path.lexists, upward(os.path.dirname(home))), None):
        yield f"note: it takes the place of {show(outer)} in this directory and below"
    try:
        check_overlay_root(overlays)
    except Problem as problem:
        yield f"note: {problem}: set delta_root in the file"


def _relative(path: bytes, home: bytes) -> str:
    """Return the path from `home` if it is near, so that the file serves other clones too."""
    near = os.path.relpath(path, home)
    return os.fsdecode(path if near.startswith(b"../../") else near)


def _checked_out(root: bytes) -> str | None:
    """Return the branch that upstream has checked out, if it is main or a quarter."""
    if not is_repository(root):
        return None
    refs = Repository(root, os.environb).branches()
    names = ("@" + show(ref.removeprefix(b"refs/heads/")) for ref in refs if refs[ref])
    return next(filter(is_branch, names), None)
