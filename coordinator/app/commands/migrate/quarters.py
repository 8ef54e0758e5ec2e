"""`migrate prune` and `migrate branch`. Each composes what it proposes, to be sure of it."""

from collections.abc import Iterator

from coordinator import api
from coordinator.app.proposals import Draft, files_at
from coordinator.app.session import Session
from coordinator.app.sides import Side, compose_side
from protocol.diagnostics import Code, Diagnostic, diagnose, show
from protocol.messages import NewFile
from protocol.objects import Node
from recipes.compose import origin_of
from recipes.migrate import STATUS, TOML, Quarter, with_removed_in
from recipes.policy import layout


async def prune(session: Session, request: api.Prune, warnings: list[Diagnostic]) -> api.Proposed:
    """Propose adding the branch to `removed_in` of each stale overlay."""
    before, draft = await compose_side(session, request.branch), Draft(session, request.branch)
    homes = {
        show(home).removeprefix("ports/"): home for home, _ in _overlay_folders(session, draft)
    }
    draft.result.origins = sorted(before.stale)
    for path in (homes[origin] + b"/" + TOML for origin in before.stale):
        old = draft.present(path)
        draft.rewrite(path, with_removed_in(old.data if old else b"", request.branch))
    if not draft.files:
        return draft.answer(warnings)
    with draft.trial_session() as trial:
        after = await compose_side(trial, request.branch)
    left = sorted(after.stale | (after.failed - before.failed))
    remedy = "add the branch to `removed_in` by hand, above every [table]"
    messages = (f"cannot edit the overlay.toml of {origin}" for origin in left)
    errors = [diagnose(Code.E_MIGRATE, message, remedy) for message in messages]
    return draft.answer([*warnings, *errors])


async def branch(
    session: Session, request: api.NewQuarter, warnings: list[Diagnostic]
) -> api.Proposed:
    """Propose copying all that is scoped to one quarter for a new one."""
    old, new = request.branch, request.new_branch
    before, draft = await compose_side(session, old), Draft(session, old)
    apart = set()  # the overlays that already say something about the new quarter
    for home, node in _overlay_folders(session, draft):
        if list(session.store.trees.entries(node)) == [STATUS]:
            continue
        quarter = _quarter(session, files_at(session, node))
        name = show(home).removeprefix("ports/")
        if quarter.knows(new):
            apart.add(name)
            if quarter.knows(old):
                cause = f"it has its own {new} already"
                draft.result.declined.append(api.LeftAlone(name, cause, ""))
        elif made := quarter.copy(old, new):
            draft.files |= {home + b"/" + path: file for path, file in made.items()}
            draft.result.origins.append(name)
        if quarter.is_removed_in(new):
            apart.add(name)
    if not draft.files:
        return draft.answer(warnings)
    upstream = session.roots.upstream(old)
    revision = upstream.commit and upstream.commit.id.hex().encode()
    with draft.trial_session(upstream_rev=revision, lock_policy="off") as trial:
        sides = [await compose_side(trial, each) for each in (old, new)]
    if upstream.snapshot.dirty:  # the trials had the commit alone
        with session.varied(upstream_rev=revision) as clean:
            before = await compose_side(clean, old)
    errors = [*_differences(session, before, sides[0], old, set())]
    errors += _differences(session, before, sides[1], new, apart)
    return draft.answer([*warnings, *errors])


def _overlay_folders(session: Session, draft: Draft) -> Iterator[tuple[bytes, Node]]:
    """Yield the path and node of each port's overlay, and of each folder of special/."""
    for category, node in session.folders_in(draft.overlay.node(b"ports")).items():
        for name, home in session.folders_in(node).items():
            yield b"ports/%b/%b" % (category, name), home
    for name, home in session.folders_in(draft.overlay.node(b"special")).items():
        yield b"special/" + name, home


def _quarter(session: Session, files: dict[bytes, Node]) -> Quarter:
    return Quarter(
        list(files), lambda path: NewFile(files[path].kind, session.content.get(files[path].blob))
    )


def _differences(
    session: Session, old: Side, new: Side, on: str, apart: set[str]
) -> Iterator[Diagnostic]:
    """Yield an error for each unit that differs between two trees, unless it is in `apart`."""
    has_special = any(name.startswith("special/") for name in apart)
    units = {origin_of(change.path) for change in session.store.trees.diff(old.tree, new.tree)}
    for unit in sorted(units):
        is_port = b"/" in unit and layout().is_category(unit.partition(b"/")[0])
        may_differ = show(unit) in apart or (has_special and not is_port)
        if not (may_differ or unit.endswith(b"Makefile")):
            message = f"after the copy, {show(unit)} would come out otherwise on {on}"
            remedy = "give it its ops and files by hand, and run again"
            yield diagnose(Code.E_MIGRATE, message, remedy)
