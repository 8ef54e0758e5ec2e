"""`rebase`: proposing the repairs that are sure, for overlays that upstream has left behind.

The framework comes first, since every port reads it. Then come the ports, and then their patches.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from coordinator import api
from coordinator.app.commands.check import survey
from coordinator.app.repair.branches import earlier_upstreams
from coordinator.app.repair.proving import Bar, Candidate, prove
from coordinator.app.repair.sources import Unpatched, load_sources, with_same_sources
from coordinator.app.repair.workbench import Workbench, name_of
from coordinator.app.report import moved_log
from coordinator.app.session import Session
from protocol.diagnostics import Code, Diagnostic, Problem, show
from protocol.labels import SUBTREE, Label
from protocol.objects import directory, within
from recipes import keys
from recipes.compose import UPSTREAM, moved_entries, successor
from recipes.repair import (
    Choice,
    Effort,
    Files,
    LoadedOverlay,
    Move,
    Walk,
    choices_for,
    choices_giving,
    is_plain,
    settled_part,
    shared,
    why_not_moved,
    without_idle_file,
)

_UNTIDY = (Code.W_LINT_PATCH_FUZZ, Code.W_LINT_NO_EFFECT)
_STALE = Code.E_COMPOSE_STALE_OVERLAY


async def rebase(session: Session, request: api.Rebase, warnings: list[Diagnostic]) -> api.Proposed:
    bench = Workbench(session, request.branch)
    with bench.trial(bench.here, oracle_profile="off") as quick:
        findings = await survey(quick, request.branch, request.labels, _subjects(request))
    found = [each for _, each in findings.diagnostics if each.origin and each.code is not _STALE]
    troubled = {each.origin or "" for each in found if each.is_error or each.code in _UNTIDY}
    names = {name_of(Label(origin.encode())) for origin in troubled} | {
        name_of(Label(path)) for path in findings.failed
    }
    stale = [each.origin or "" for _, each in findings.diagnostics if each.code is _STALE]
    masks = [row.origin for row in findings.ports if row.type == "mask"]
    await _Rebase(bench, request).mend(sorted(name for name in names if b"/" not in name), {})
    moves = await _moves(
        bench, [each.encode() for each in stale], [each.encode() for each in masks]
    )
    await _Rebase(bench, request).mend(sorted(name for name in names if b"/" in name), moves)
    if request.patches:
        await _mend_patches(bench, request)
    return bench.answer(warnings)


def _subjects(request: api.Rebase) -> list[Label]:
    return request.labels or [Label(b"", SUBTREE, branch=request.branch)]


async def _moves(bench: Workbench, stale: list[bytes], masks: list[bytes]) -> dict[bytes, Move]:
    """Return, by the new origin, a move for each of these overlays whose port has only moved."""
    inputs = bench.session.inputs(bench.here.branch)
    gone = [*stale, *(origin for origin in masks if not inputs.source(UPSTREAM + origin))]
    entries = moved_entries(moved_log(bench.session, bench.here.branch)) if gone else {}
    places = {origin: successor(entries, origin)[0].partition(b"@")[0] for origin in gone}
    for origin in (origin for origin in stale if not places[origin]):
        bench.leave(origin, api.GONE)
    places = {origin: place for origin, place in places.items() if place}
    names = {*places, *places.values()}
    loaded, others = await bench.load(names), await bench.load_others(names)
    heirs = Counter(place for origin, place in places.items() if not is_plain(loaded[origin].files))
    moves = {}
    for origin, place in places.items():
        old, new = loaded[origin], loaded[place]
        why = "" if new.upstream else "upstream has no such port either"
        why = why or show(why_not_moved(entries, origin))
        is_taken = not is_plain(new.files) or place in moves
        if is_taken or heirs[place] > (not is_plain(old.files)):
            why = why or "that has an overlay of its own, or another is to move there"
        if not why:
            moves[place] = Move(old, new, others[origin], others[place])
        elif old.type != "mask":
            bench.leave(origin, api.REPLACED, f"{show(place)}: {why}")
    return moves


class _Rebase:
    """The repair of some overlays' own steps."""

    def __init__(self, bench: Workbench, request: api.Rebase) -> None:
        self._bench = bench
        self._request = request
        self._walks: dict[bytes, Walk] = {}

    async def mend(self, names: list[bytes], moves: Mapping[bytes, Move]) -> None:
        bench, request = self._bench, self._request
        overlays = await bench.load([name for name in names if not bench.is_replaced(name)])
        others = await bench.load_others(overlays)
        olds = {move.old.name: move.old for move in moves.values()}
        failing = {name: each for name, each in overlays.items() if each.composed is None}
        upstreams = earlier_upstreams(bench.session.setup, request.branch, request.earlier)
        earlier = await bench.load_earlier(failing | olds, upstreams, bool(request.earlier))
        candidates = {
            name: Candidate(self._choices(each, earlier.get(name, []), others[name]), others[name])
            for name, each in overlays.items()
        }
        for place, move in moves.items():
            mended = self._choices(move.overlay, earlier[move.old.name], move.others, is_new=True)
            candidates[place] = Candidate(map(move.completed, mended), move.others)
        verdicts = await prove(bench, candidates, Bar.EVALUATES)
        for name in candidates:
            if name in verdicts.taken:
                bench.take(verdicts.taken[name])
            elif name in moves:
                cause, detail = self._why_not(name, verdicts.refused.get(name))
                bench.leave(moves[name].old.name, cause, f"once moved to {show(name)}, {detail}")
            elif name in failing or self._walks[name].revision.doubts:
                bench.leave(name, *self._why_not(name, verdicts.refused.get(name)))

    def _choices(
        self,
        overlay: LoadedOverlay,
        earlier: list[Files],
        others: Sequence[LoadedOverlay],
        is_new: bool = False,
    ) -> Iterator[Choice]:
        bases = [replace(overlay, upstream=base) for base in earlier]
        walk = self._walks[overlay.name] = Walk(overlay, Effort.TIDY, bases)
        if not (walk.unsettled or overlay.errors) and (walk.revision or is_new):
            for choice in choices_for(overlay, walk.revision, others):
                yield without_idle_file(choice) if walk.revision else choice

    def _why_not(self, name: bytes, refusal: Diagnostic | None) -> tuple[str, str]:
        """Return the cause and the detail for an overlay that is left as it is."""
        walk = self._walks[name]
        if not walk.overlay.base:
            return f"its {walk.overlay.type} has nothing to start from", "see `dports check`"
        if errors := walk.overlay.errors:
            return "it cannot be read", errors[0].message
        for step, why, _ in walk.unsettled[:1]:
            more = f" (and {len(walk.unsettled) - 1:,} more)" if walk.unsettled[1:] else ""
            return api.CONFLICT, f"{walk.overlay.where(step)}: {why}{more}"
        if refusal:
            return "bmake cannot prove the repair", refusal.message
        for step, why in walk.revision.doubts[:1] if not walk.failed else ():
            return api.FUZZY, f"{walk.overlay.where(step)}: {why}"
        return "no repair leaves the other pinned targets whole", "give it ops for each by hand"


async def _mend_patches(bench: Workbench, request: api.Rebase) -> None:
    """Repair each `dragonfly/` patch that can be, whatever becomes of its port's others."""
    origins = await _with_patches(bench, request)
    labels = [Label(origin, keys.UNPATCHED_EXCERPT) for origin in origins]
    loaded, diagnostics = await load_sources(bench, labels) if labels else ({}, {})
    for origin in (origin for origin in origins if origin not in loaded):
        bench.leave(
            origin, api.NO_SOURCES, "; ".join(each.message for each in diagnostics[origin][:1])
        )
    own = {origin: each for origin, each in loaded.items() if each.port.name == origin}
    broken = [
        Label(o, keys.UNPATCHED_EXCERPT) for o, each in own.items() if each.patches.composed is None
    ]
    earlier: dict[bytes, list[Files]] = {origin: [] for origin in own}
    for at in (
        earlier_upstreams(bench.session.setup, request.branch, request.earlier)[:1]
        if broken
        else ()
    ):
        try:
            for origin, each in (await load_sources(bench, broken, at))[0].items():
                earlier[origin].append(each.patches.upstream)
        except Problem as problem:
            if request.earlier or problem.diagnostic.code is not Code.E_REVISION_MISSING:
                raise
    others = await bench.load_others(own)
    candidates = {
        origin: Candidate(
            _patch_choices(bench, each, earlier[origin], others[origin]), others[origin]
        )
        for origin, each in own.items()
    }
    verdicts = await prove(bench, candidates, Bar.EVALUATES)
    for choice in verdicts.taken.values():
        bench.take(choice)
    for origin, refusal in verdicts.refused.items():
        bench.leave(origin, "bmake cannot prove the repair", refusal.message)


async def _with_patches(bench: Workbench, request: api.Rebase) -> list[bytes]:
    """Return those of the request's ports that compose, and have patches in `dragonfly/`."""
    labels, trees = (
        [each for each in _subjects(request) if each.product or b"/" in each.path],
        bench.session.store.trees,
    )
    with bench.trial(bench.here, oracle_profile="off") as session:
        overlays = session.roots.on(request.branch)[b"overlay"].node(b"ports")
        origins = [
            category + b"/" + name
            for category, node in session.folders_in(overlays).items()
            for name, home in session.folders_in(node).items()
            if list(trees.entries(home)) != [b"STATUS"]
        ]
        moved = {
            each.origin.encode() for each in bench.draft.result.repairs if each.kind == "moved"
        }
        origins = [o for o in origins if o in moved or any(within(o, each.path) for each in labels)]
        ports = [Label(origin, branch=request.branch) for origin in origins]
        await session.read(ports)
        built = await session.resolve(ports)
    folders = (
        trees.entries(trees.lookup(directory(deep.outcome.tree), b"dragonfly")) for deep in built
    )
    pairs = zip(origins, folders, strict=True)
    return [origin for origin, names in pairs if any(name.startswith(b"patch-") for name in names)]


def _patch_choices(
    bench: Workbench, sources: Unpatched, earlier: list[Files], others: Sequence[LoadedOverlay]
) -> Iterator[Choice]:
    patches, port = sources.patches, sources.port
    walk = Walk(patches, Effort.TIDY, [replace(patches, upstream=base) for base in earlier])
    if unrun := patches.patching.unrun:
        if walk.failed:
            bench.leave(
                port.name, api.NO_SOURCES, f"the framework would first run {', '.join(unrun)}"
            )
        return
    if failing := sorted({patches.where(each.step) for each in walk.unsettled}):
        bench.leave(port.name, api.PATCH_CONFLICT, ", ".join(failing))
    if revision := settled_part(walk):
        rest = {
            path: file for path, file in (port.composed or {}).items() if path not in patches.files
        }
        wanted = rest | dict(shared(patches, revision))
        for choice in choices_giving(
            Walk(port, Effort.NONE), wanted, others, with_same_sources(port, others)
        ):
            scopes = [mend for mend in choice.mends if mend.kind == "scoped"]
            yield choice._replace(mends=[*revision.mends, *scopes])
