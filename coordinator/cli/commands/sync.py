"""`dports sync`. Git runs here, where the user's keys are, and the composing wherever it may."""

import sys
from collections.abc import Iterator
from contextlib import closing

import click
import msgspec

from coordinator import api
from coordinator.app.roots import check_overlay_root, missing_pin
from coordinator.cli.options import Shared, builds
from coordinator.cli.submit import answer_to
from coordinator.cli.summary import listed
from coordinator.cli.terminal import count, paint, print_json, print_lines
from coordinator.workspace.clone import Clone
from coordinator.workspace.lockfile import Pin, read_pins, write_pin
from protocol.diagnostics import Code, Problem, quote, show
from protocol.labels import parse_branch

_UNREAD = "  with no pin, compose reads the local branch, which is elsewhere: add --switch"


class _Synced(msgspec.Struct):
    """`--json` prints this, with the fields of the comparison."""

    target: str
    old: str | None
    new: str
    cloned: bool
    rewritten: bool = False
    pinned: bool = False
    switched: bool = False


@click.command(short_help="Fetch upstream, move the pin, and say what that changes and breaks.")
@click.argument("target", metavar="[@T]", required=False)
@click.option("--switch", is_flag=True, help="Also check the branch out, and bring it up to date.")
@click.option("--dry-run", is_flag=True, help="Fetch and compare, but leave the pin and checkout.")
@click.option(
    "--depth", type=click.IntRange(1), metavar="N", help="Start a new clone with N commits."
)
@builds
def sync(shared: Shared, target: str | None, switch: bool, dry_run: bool, depth: int | None) -> int:
    """Clone or fetch upstream, and pin the target to its tip, or to --upstream-rev.

    With --locked, only fetch the commit that is pinned. A checkout with uncommitted changes is
    refused, and left as it is.
    """
    settings, setup = shared.settings, shared.setup
    home = settings.required_file("the lock file belongs to a workspace").root
    branch = parse_branch(target) if target else shared.required_target()
    if settings.is_flag("default_target") and branch != shared.target:
        raise Problem(Code.E_USAGE, f"both {branch} and {shared.target} were given", "choose one")
    check_overlay_root(setup.delta_root)  # a clone takes long
    pin = read_pins(home).get(branch) if setup.lock_policy != "off" else None
    if settings.locked and not pin:
        raise missing_pin(branch)
    clone = Clone(setup.freebsd_root, settings["upstream_url"], setup.git_settings, depth)
    with closing(clone):
        cloned = clone.make(branch)
        clone.require_clean()
        old = pin.commit if pin else None if cloned else clone.tip(branch)
        if pin and settings.locked:
            new = _fetch_pinned(clone, branch, pin)
        else:
            new = _fetch(clone, branch, setup.upstream_rev)
        done, found = _Synced(branch, old, new, cloned), api.Comparison()
        if switch:
            clone.plan_switch(branch, new)  # so that a refusal comes before the work
        if not settings.locked:
            before = old and clone.obtain(branch, old.encode())
            done.rewritten = before is not None and clone.was_rewritten(before, new)
            found = answer_to(shared, api.Compare(setup, branch, before, new)).comparison or found
        if switch and not dry_run:
            clone.switch(branch, new)
            done.switched = True
        unread = setup.lock_policy == "off" and clone.tip(branch) != new
    if not (settings.locked or dry_run or setup.lock_policy == "off"):
        write_pin(home, branch, Pin(new, found.tree), replace=True)
        done.pinned = True
    if shared.as_json:
        print_json({"ok": True, **msgspec.structs.asdict(done), **msgspec.structs.asdict(found)})
    else:
        print_lines([*_tell(done, found), *[_UNREAD] * unread])
    return 0


def _fetch_pinned(clone: Clone, branch: str, pin: Pin) -> str:
    if commit := clone.obtain(branch, pin.commit.encode()):
        return commit
    message = f"dports.lock pins {branch} to {pin.commit}, which upstream does not have"
    remedy = "push that commit; or, if upstream was rewritten, move the pin with `dports sync`"
    raise Problem(Code.E_REVISION_MISSING, message, remedy)


def _fetch(clone: Clone, branch: str, revision: bytes | None) -> str:
    tip = clone.fetch(branch)
    if revision is None or revision == branch[1:].encode():
        return tip
    if commit := clone.obtain(branch, revision):
        return commit
    message = f"upstream has no commit {quote(revision)}"
    raise Problem(Code.E_REVISION_MISSING, message, "check --upstream-rev")


def _tell(done: _Synced, found: api.Comparison) -> Iterator[str]:
    moved = done.old is not None and done.old != done.new
    where = f"from {done.old[:10]} to" if done.old and moved else "at"
    yield f"{paint('ok', 'green', sys.stdout)}: {done.target} {where} {done.new[:10]}"
    if done.cloned:
        yield "  cloned      upstream"
    if done.rewritten:
        yield "  rewritten   upstream's branch no longer has the old commit"
    if found.compared and moved:
        ports = count(len(found.added) + len(found.changed) + len(found.removed), "port")
        yield f"  changed     {ports}: {len(found.added):,} added, {len(found.removed):,} removed"
        yield f"  breaks      {listed(found.broken, 'overlay', len(found.broken))}"
    if found.mended:
        yield f"  mends       {listed(found.mended, 'overlay')}"
    if found.failing:
        yield f"  failing     {listed(found.failing, 'overlay')}"
    if done.switched:
        yield f"  switched    to {show(done.target[1:])}"
    yield f"  dports.lock {'pins it' if done.pinned else 'was left as it is'}"
