"""`sync`: moving a branch's pin to another upstream commit, and what that changes and breaks."""

from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

import msgspec

from coordinator import api
from coordinator.app.repair.new_versions import new_versions
from coordinator.app.repair.workbench import Workbench
from coordinator.app.roots import UPSTREAM, check_overlay_root, missing_pin
from coordinator.app.session import Session
from coordinator.app.sides import Side, changed_ports, compose_side
from coordinator.workspace.clone import Clone
from coordinator.workspace.lockfile import Pin, read_pins, write_pin
from protocol.diagnostics import Code, Diagnostic, Problem, quote
from protocol.objects import Node


async def compare(first: Session, request: api.Compare, _: list[Diagnostic]) -> api.Comparison:
    """Compose a branch on two upstream commits, and return what the newer changes and breaks."""

    async def compose(commit: str) -> tuple[Side, Node | None]:
        with first.varied(upstream_rev=commit.encode()) as session:
            side = await compose_side(session, request.branch)
            return side, session.inputs(request.branch).source(UPSTREAM)

    new, upstream = await compose(request.new)
    old, earlier = await compose(request.old) if request.old else (Side(None, []), upstream)
    ports = sorted(changed_ports(first, earlier, upstream))
    known = set(map(_error_key, old.errors))
    fresh = [found for found in new.errors if _error_key(found) not in known]
    added = [origin for origin, before, _ in ports if not before]
    with first.varied(upstream_rev=request.new.encode()) as session:
        bench = Workbench(session, request.branch)
        versions = await new_versions(bench, [origin.encode() for origin in added])
    return api.Comparison(
        tree=new.tree.id.hex() if new.tree else None,
        compared=request.old is not None,
        added=added,
        changed=[origin for origin, before, after in ports if before and after],
        removed=[origin for origin, _, after in ports if not after],
        broken=sorted(_origins(fresh)) if request.old else [],
        mended=sorted(_origins(old.errors) - _origins(new.errors)),
        failing=sorted(_origins(new.errors)),
        diagnostics=fresh,
        new_versions=versions,
    )


def _error_key(found: Diagnostic) -> object:
    """Identify an error without its message, which may hold upstream's line numbers."""
    return found.origin, found.code, found.path, found.line


def _origins(errors: list[Diagnostic]) -> set[str]:
    return {found.origin or "" for found in errors}


class SyncResult(msgspec.Struct):
    """What `sync` did. `--json` prints this, with the fields of the comparison."""

    target: str
    old: str | None
    new: str
    cloned: bool
    rewritten: bool = False
    pinned: bool = False
    switched: bool = False


class SyncOptions(NamedTuple):
    """The flags of `sync`, and the URL of upstream."""

    url: bytes | None
    depth: int | None
    locked: bool
    switch: bool
    dry_run: bool


def move_pin(
    setup: api.Setup,
    home: bytes,
    branch: str,
    options: SyncOptions,
    ask: Callable[[api.Compare], api.Comparison],
) -> tuple[SyncResult, api.Comparison, bool]:
    """Fetch upstream, and pin the branch in the workspace at `home`.

    This runs in the client, which has the user's keys. `ask` gets the composing done wherever it
    may be. The last result tells whether composing will still read another commit.
    """
    check_overlay_root(setup.delta_root)  # a clone takes long
    pin = read_pins(home).get(branch) if setup.lock_policy != "off" else None
    if options.locked and not pin:
        raise missing_pin(branch)
    clone = Clone(setup.freebsd_root, options.url, setup.git_settings, options.depth)
    with closing(clone):
        cloned = clone.make(branch)
        clone.require_clean()
        old = pin.commit if pin else None if cloned else clone.tip(branch)
        if pin and options.locked:
            new = _fetch_pinned(clone, branch, pin)
        else:
            new = _fetch(clone, branch, setup.upstream_rev)
        done, found = SyncResult(branch, old, new, cloned), api.Comparison()
        if options.switch:
            clone.plan_switch(branch, new)  # so that a refusal comes before the work
        if not options.locked:
            before = old and clone.obtain(branch, old.encode())
            done.rewritten = before is not None and clone.was_rewritten(before, new)
            found = ask(api.Compare(setup, branch, before, new))
        if options.switch and not options.dry_run:
            clone.switch(branch, new)
            done.switched = True
        unread = setup.lock_policy == "off" and clone.tip(branch) != new
    if not (options.locked or options.dry_run or setup.lock_policy == "off"):
        write_pin(home, branch, Pin(new, found.tree), replace=True)
        done.pinned = True
    return done, found, unread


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
