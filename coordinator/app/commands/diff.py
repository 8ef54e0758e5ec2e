"""`diff`: comparing two trees of the store port by port, or one port line by line."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext

from msgspec.structs import replace

from coordinator import api
from coordinator.app.absence import explain_absence, require_recipe
from coordinator.app.affected import Readers
from coordinator.app.evaluations import all_descriptions
from coordinator.app.input_caveats import with_ancestors
from coordinator.app.report import conclude, describe_change, gather
from coordinator.app.session import Session
from coordinator.app.sides import Side, changed_ports, compose_side
from protocol.diagnostics import Diagnostic, show
from protocol.labels import Label
from protocol.objects import Node, directory
from recipes.compose import MOVED, UPSTREAM, file_diff, moved_entries, ports_among, successor
from recipes.policy import layout
from recipes.targets import find_make, no_make
from store.trees import Change


async def diff(
    session: Session, request: api.Diff, warnings: list[Diagnostic]
) -> api.WithText[api.Difference]:
    old_branch = request.old_branch or request.branch
    since = f" at {show(request.since)}" if request.since else ""
    is_two_sided = bool(request.old_branch or request.since)
    result = api.Difference(
        target=request.branch,
        old=old_branch + since if is_two_sided else "upstream",
        new=request.branch,
    )
    with _old_side(session, request) as then:
        if request.origin:
            earlier = then if is_two_sided else None
            return await _one_port(session, earlier, request, result, warnings)
        new, old = await compose_side(session, request.branch), await compose_side(then, old_branch)
        is_same_platform = then.platform == session.platform
    _compare(session, result, old, new)
    if request.affected:
        result.affected = await _affected(session, result, old, new, is_same_platform, warnings)
    names = {*result.added, *result.changed, *result.mended, *(result.affected or ())}
    lookup = session.store.trees.lookup
    result.to_build = sorted(o for o in names if "/" in o and lookup(new.tree, os.fsencode(o)))
    return api.WithText(conclude(session, result, warnings))


def _old_side(session: Session, request: api.Diff) -> AbstractContextManager[Session]:
    if not request.since:
        return nullcontext(session)
    then = request.earlier or session.setup
    return session.varied(overlay_rev=request.since, workspace=then.workspace, config=then.config)


async def _one_port(
    session: Session,
    then: Session | None,
    request: api.Diff,
    result: api.Difference,
    warnings: list[Diagnostic],
) -> api.WithText[api.Difference]:
    """Return the unified diff of one port. If `then` is None, the old side is upstream."""
    origin = request.origin or b""
    require_recipe(session, label := Label(origin, branch=request.branch))
    sides, diagnostics = [], []
    for each, on in ((then, label.on(request.old_branch or label.branch)), (session, label)):
        if each is None:
            sides.append(session.inputs(label.branch).source(UPSTREAM + origin))
        else:
            await each.read([on])
            built = await each.build([on])
            findings = gather(each, [on], built)
            sides.append(directory(built[0].outcome.tree))
            diagnostics += [found for _, found in findings.diagnostics]
    if not any(sides) and not findings.explains(origin):
        raise explain_absence(session, label, findings)
    text = b""
    if conclude(session, result, [*warnings, *diagnostics]).ok:
        changes = list(session.store.trees.diff(sides[0], sides[1], origin))
        read = session.read_file
        text = b"".join(file_diff(c.path, read(c.old), read(c.new)) for c in changes)
        if changes:
            _add_port(result, show(origin), bool(sides[0]), bool(sides[1]))
    result.to_build = [*result.added, *result.changed]
    result.diff = text.decode(errors="backslashreplace")
    return api.WithText(result, text)


def _add_port(result: api.Difference, origin: str, in_old: bool, in_new: bool) -> None:
    ports = result.changed if in_old and in_new else result.added if in_new else result.removed
    ports.append(origin)


def _compare(session: Session, result: api.Difference, old: Side, new: Side) -> None:
    """Fill in how two trees differ. A port that fails counts as neither added nor removed."""
    failed = old.failed | new.failed
    for origin, before, after in sorted(changed_ports(session, old.tree, new.tree)):
        if origin not in failed:
            _add_port(result, origin, before, after)
    others = _other_changes(session, old.tree, new.tree)
    result.other_files = [
        describe_change(c) for c in others if show(c.path).partition("/")[0] not in failed
    ]
    result.broken = sorted(broken := new.failed - old.failed)
    result.mended = sorted((old.failed | old.stale) - new.failed - new.stale - set(result.added))
    result.errors = [found for found in new.errors if found.origin in broken]
    if stale := sorted(new.stale - old.stale):
        node = session.inputs(result.target).source(UPSTREAM + MOVED)
        moved = session.content.get(node.blob) if node and not node.is_tree else b""
        entries = moved_entries(moved)
        for origin in stale:
            place, reason = successor(entries, os.fsencode(origin))
            result.stale.append(api.Stale(origin, show(place) or None, show(reason) or None))


def _other_changes(session: Session, old: Node | None, new: Node | None) -> Iterator[Change]:
    """Yield the changes to files that are in no port, apart from the SUBDIR lists."""
    trees = session.store.trees
    before, after = trees.entries(old), trees.entries(new)
    for name in sorted((before.keys() | after.keys()) - {b"Makefile"}):
        sides = before.get(name), after.get(name)
        if not (layout().is_category(name) and any(node and node.is_tree for node in sides)):
            yield from trees.diff(*sides, name)
        elif sides[0] != sides[1]:
            had, has = map(session.files_in, sides)
            for loose in sorted((had.keys() | has.keys()) - {b"Makefile"}):
                yield from trees.diff(had.get(loose), has.get(loose), name + b"/" + loose)


async def _affected(
    session: Session,
    result: api.Difference,
    old: Side,
    new: Side,
    is_same_platform: bool,
    warnings: list[Diagnostic],
) -> list[str]:
    """Return the unchanged ports that read something that changed.

    The text of the makefiles decides. If the framework may read what changed, only evaluating every
    port can tell.
    """
    trees = session.store.trees
    origins = {*result.added, *result.removed, *result.changed, *result.broken, *result.mended}
    if not is_same_platform:
        return sorted({port for port, _, _ in changed_ports(session, None, new.tree)} - origins)
    changed = {change.path for change in trees.diff(old.tree, new.tree) if b"/" in change.path}
    changed -= {path for path in changed if path.count(b"/") == 1 and path.endswith(b"/Makefile")}
    in_ports = {path for path in changed if path.count(b"/") > 1 and ports_among([path])}
    # A port that fails blocks whatever looks for a file in it, even for one that it never has.
    flipped = {origin for origin in old.failed ^ new.failed if "/" in origin}
    reached, is_shared = Readers(session, new.tree).of({*in_ports, *map(os.fsencode, flipped)})
    found = set(map(show, reached))
    if is_shared or changed - in_ports:
        if not find_make():
            raise no_make()
        # An evaluation may have read a directory whole.
        paths = {show(each) for path in changed for each in with_ancestors(path)}
        packages, errors = await all_descriptions(session, result.target)
        found |= {p.origin for p in packages if not paths.isdisjoint([*p.inputs, *p.missed])}
        inside = tuple(f"{origin}/" for origin in flipped)
        found |= {p.origin for p in packages if any(path.startswith(inside) for path in p.missed)}
        # There is no telling what a port that does not evaluate would have read.
        unknown = [each for each in errors if each.code.startswith("E_EVALUATION")]
        found |= {each.origin or "" for each in unknown}
        warnings += [replace(each, severity="warning") for each in unknown]
    return sorted(found - origins)
