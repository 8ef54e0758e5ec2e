"""`migrate prune` and `migrate branch`. Each composes what it proposes, to be sure of it."""

import os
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
    before, draft = await compose_side(session, request.branch), Draft(session, request.branch)
    homes = {show(home).removeprefix("ports/"): home for home, _ in _homes(session, draft)}
    draft.result.origins = sorted(before.stale)
    for path in (homes[origin] + b"/" + TOML for origin in before.stale):
        old = draft.present(path)
        draft.rewrite(path, with_removed_in(old.data if old else b"", request.branch))
    if not draft.files:
        return draft.answer(warnings)
    with draft.tried() as trial:
        after = await compose_side(trial, request.branch)
    left = sorted(after.stale | (after.failed - before.failed))
    remedy = "add the branch to `removed_in` by hand, above every [table]"
    faults = [
        diagnose(Code.E_MIGRATE, f"cannot edit the overlay.toml of {o}", remedy) for o in left
    ]
    return draft.answer([*warnings, *faults])


async def branch(session: Session, request: api.Branch, warnings: list[Diagnostic]) -> api.Proposed:
    old, new = request.branch, request.new_branch
    before, draft = await compose_side(session, old), Draft(session, old)
    apart = set()  # those that have been told something of the new quarter already
    for home, node in _homes(session, draft):
        if list(session.store.trees.entries(node)) == [STATUS]:
            continue
        quarter, name = (
            _quarter(session, files_at(session, node)),
            show(home).removeprefix("ports/"),
        )
        if quarter.knows(new):
            apart.add(name)
            if quarter.knows(old):
                draft.result.declined.append(
                    api.LeftAlone(name, f"it has its own {new} already", "")
                )
        elif made := quarter.copy(old, new):
            draft.files |= {home + b"/" + path: file for path, file in made.items()}
            draft.result.origins.append(name)
        if quarter.is_removed_in(new):
            apart.add(name)
    if not draft.files:
        return draft.answer(warnings)
    upstream = session.roots.upstream(old).commit
    with draft.tried(
        upstream_rev=upstream and os.fsencode(upstream.id.hex()), lock_policy="off"
    ) as trial:
        sides = [await compose_side(trial, each) for each in (old, new)]
    if session.roots.upstream(old).snapshot.dirty:  # the trials had the commit alone
        with session.varied(upstream_rev=trial.setup.upstream_rev) as clean:
            before = await compose_side(clean, old)
    faults = [
        *_unlike(session, before, sides[0], old, set()),
        *_unlike(session, before, sides[1], new, apart),
    ]
    return draft.answer([*warnings, *faults])


def _homes(session: Session, draft: Draft) -> Iterator[tuple[bytes, Node]]:
    """The overlay directories, and the folders of special/."""
    entries = session.store.trees.entries
    for category, node in entries(draft.overlay.node(b"ports")).items():
        yield from (
            (b"ports/%b/%b" % (category, n), e) for n, e in entries(node).items() if e.is_tree
        )
    special = entries(draft.overlay.node(b"special"))
    yield from ((b"special/" + name, node) for name, node in special.items() if node.is_tree)


def _quarter(session: Session, files: dict[bytes, Node]) -> Quarter:
    return Quarter(
        list(files), lambda path: NewFile(files[path].kind, session.content.get(files[path].blob))
    )


def _unlike(
    session: Session, old: Side, new: Side, on: str, apart: set[str]
) -> Iterator[Diagnostic]:
    has_special = any(name.startswith("special/") for name in apart)
    units = {origin_of(change.path) for change in session.store.trees.diff(old.tree, new.tree)}
    for unit in sorted(units):
        is_port = b"/" in unit and layout().is_category(unit.partition(b"/")[0])
        if (
            not unit.endswith(b"Makefile")
            and show(unit) not in apart
            and (is_port or not has_special)
        ):
            message = f"after the copy, {show(unit)} would come out otherwise on {on}"
            yield diagnose(
                Code.E_MIGRATE, message, "give it its ops and files by hand, and run again"
            )
