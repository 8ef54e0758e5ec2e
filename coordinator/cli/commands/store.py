"""`dports store`."""

import os
from pathlib import Path

import click
import msgspec

from coordinator.cli.display import shown_progress
from coordinator.cli.options import JSON, MAX_SIZE, STORE, with_settings
from coordinator.cli.terminal import count, in_units, print_diagnostics, print_result
from coordinator.workspace.settings import Settings
from protocol.diagnostics import Code, Problem, show

_MOST_LINES = 50


@click.group(short_help="Measure, trim or check the store.")
def store() -> None:
    """Look after the store. Each of these is safe while others use it."""


def _existing(settings: Settings) -> Path:
    path = Path(os.fsdecode(settings["store"]))
    if not path.is_dir():
        message = f"there is no store at {show(str(path))}"
        raise Problem(Code.E_STORE, message, "check --store; the first compose makes one")
    return path


@store.command()
@with_settings(STORE, JSON)
def stats(settings: Settings, as_json: bool) -> None:
    """Print the store's size and what it holds."""
    from coordinator.app.commands import store as upkeep
    from store.home import FORMAT

    sizes, counts = upkeep.stats(path := _existing(settings), print_diagnostics)
    rows = {name: in_units(size) for name, size in msgspec.structs.asdict(sizes).items()}
    rows |= {name: f"{number:,}" for name, number in counts.items()}
    lines = [f"{show(str(path))}, format {FORMAT}"]
    lines += [f"  {name.replace('_', ' '):<14}{text:>10}" for name, text in rows.items()]
    result = {"store": show(str(path)), "format": FORMAT, "bytes": sizes, "counts": counts}
    print_result(as_json, result, lines)


@store.command()
@with_settings(STORE, MAX_SIZE, JSON)
def gc(settings: Settings, as_json: bool) -> None:
    """Remove what no trace needs, and then the least recently used until it fits in SIZE."""
    from coordinator.app.commands import store as upkeep

    with shown_progress() as progress:
        progress.begin("collecting")
        done = upkeep.gc(_existing(settings), settings["max_size"], progress)
    trimmed = ", less its least recently used builds" if done.trimmed else ""
    line = f"the store had {in_units(done.size_before)}, and has {in_units(done.size)}{trimmed}"
    print_result(as_json, done, [line])


@store.command("clear-saved")
@click.option(
    "--older-than", type=click.FloatRange(0), default=0, metavar="DAYS", help="Keep what is newer."
)
@with_settings(STORE, JSON)
def clear_saved(settings: Settings, older_than: float, as_json: bool) -> None:
    """Delete the hand edits that were saved from outputs. They cannot be built again."""
    from coordinator.app.commands import store as upkeep

    with shown_progress() as progress:
        done = upkeep.clear_saved(_existing(settings), older_than, progress)
    removed = f"{count(done.removed, 'saved folder')} ({in_units(done.freed)})"
    print_result(as_json, done, [f"removed {removed}, and kept {done.kept:,}"])


@store.command()
@click.option(
    "--repair", is_flag=True, help="Remove what is damaged. It is built again when wanted."
)
@with_settings(STORE, JSON)
def fsck(settings: Settings, repair: bool, as_json: bool) -> int:
    """Check all that the store holds. The exit status is 2 if any damage is left."""
    from coordinator.app.commands import store as upkeep

    path = _existing(settings)
    with shown_progress() as progress:
        progress.begin("checking")
        found = upkeep.gc(path, None, progress, True) if repair else upkeep.fsck(path, progress)
    ok, problems = repair or not found.problems, count(len(found.problems), "problem")
    if not found.problems:
        verdict = "the store is sound"
    elif repair:
        verdict = f"repaired {problems}"
    else:
        verdict = f"{problems}: `dports store fsck --repair` mends all"
    lines = [*found.problems[:_MOST_LINES], verdict]
    print_result(as_json, {"ok": ok, "problems": found.problems}, lines)
    return 0 if ok else 2
