"""`rebase`: proposing the repairs that are sure, for overlays that upstream has left behind.

The framework comes first, since every port reads it. Then come the ports, and then their patches.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from coordinator import api
from coordinator.app.commands.check import survey
from coordinator.app.commands.rebase_patches import mend_patches
from coordinator.app.repair.new_versions import new_versions
from coordinator.app.repair.proving import Bar, Candidate, prove
from coordinator.app.repair.workbench import Workbench, name_of
from coordinator.app.report import moved_log
from coordinator.app.session import Session
from protocol.diagnostics import Code, Diagnostic, show
from protocol.labels import SUBTREE, Label
from recipes.compose import UPSTREAM, moved_entries, successor
from recipes.policy import layout
from recipes.repair import (
    FUZZ_DOUBT,
    UNTIDY,
    Assumptions,
    Choice,
    Effort,
    Files,
    LoadedOverlay,
    Move,
    Walk,
    Witness,
    choices_for,
    is_plain,
    why_not_moved,
    without_idle_file,
)


async def rebase(session: Session, request: api.Rebase, warnings: list[Diagnostic]) -> api.Proposed:
    bench = Workbench(session, request.branch)
    subjects = request.labels or [Label(b"", SUBTREE, branch=request.branch)]
    with bench.trial(bench.here, oracle_profile="off") as quick:
        findings = await survey(quick, request.branch, request.labels, subjects)
    found = [(each.origin.encode(), each) for _, each in findings.diagnostics if each.origin]
    untidy = (origin for origin, each in found if each.code in UNTIDY)
    names = sorted({name_of(Label(path)) for path in (*findings.failed, *untidy)})
    stale = [origin for origin, each in found if each.code is Code.E_COMPOSE_STALE_OVERLAY]
    masks = [row.origin.encode() for row in findings.ports if row.type == "mask"]
    rebasing = Rebasing(bench, request.earlier)
    await rebasing.repair([name for name in names if b"/" not in name], {})
    await rebasing.repair(
        [name for name in names if b"/" in name], await _moves(bench, stale, masks)
    )
    if request.patches:
        await mend_patches(bench, request)
    bench.draft.result.new_versions = await _new_versions(bench, subjects, request.earlier)
    return bench.answer(warnings)


async def _new_versions(
    bench: Workbench, subjects: list[Label], earlier: str | None
) -> list[api.NewVersion]:
    """Return the unpatched versions of patched ports, but for those that earlier upstreams had."""
    found = await new_versions(bench, _ports_in(bench, subjects))
    bases = await bench.load_earlier([each.origin.encode() for each in found], earlier)
    old = {show(origin) for origin, some in bases.items() if some and all(some)}
    return [each for each in found if each.origin not in old]


def _ports_in(bench: Workbench, subjects: list[Label]) -> list[bytes]:
    """Return upstream's ports among these ports, categories and whole trees."""
    session, origins = bench.session, list[bytes]()
    for path in (label.path for label in subjects):
        node = session.inputs(bench.here.branch).source(UPSTREAM + path)
        if b"/" in path:
            origins += [path] if node else []
            continue
        for name, category in ({path: node} if path else session.folders_in(node)).items():
            if layout().is_category(name):
                origins += [name + b"/" + port for port in session.folders_in(category)]
    return origins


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


class Rebasing:
    """The repair of some overlays' own steps."""

    def __init__(self, bench: Workbench, earlier: str | None) -> None:
        self._bench = bench
        self._earlier = earlier
        self._walks: dict[bytes, Walk] = {}

    async def repair(self, names: list[bytes], moves: Mapping[bytes, Move]) -> None:
        bench = self._bench
        overlays = await bench.load([name for name in names if not bench.is_replaced(name)])
        others = await bench.load_others(overlays)
        olds = {move.old.name: move.old for move in moves.values()}
        failing = {name: each for name, each in overlays.items() if each.composed is None}
        earlier = await bench.load_earlier(overlays | olds, self._earlier)
        candidates = {
            name: Candidate(self._choices(each, earlier[name], others[name]), others[name])
            for name, each in overlays.items()
        }
        for place, move in moves.items():
            bases = [move.old.upstream] if move.old.upstream else []
            bases += earlier[move.old.name]
            mended = self._choices(move.overlay, bases, move.others, is_new=True)
            candidates[place] = Candidate(map(move.completed, mended), move.others)
        verdicts = await prove(bench, candidates, Bar.EVALUATES)
        for name in candidates:
            # A port that composes is no failure just because it does not evaluate.
            refusal = verdicts.refused.get(name)
            is_refuted = refusal is not None and refusal.code is Code.E_MIGRATE
            if name in verdicts.taken:
                bench.take(verdicts.taken[name])
                if self._walks[name].revision.doubts:
                    bench.leave(name, *_doubt_of(self._walks[name]))
            elif name in moves:
                cause, detail = self._why_not(name, refusal)
                if moves[name].is_copy:
                    bench.leave(name, cause, detail)
                else:
                    bench.leave(
                        moves[name].old.name, cause, f"once moved to {show(name)}, {detail}"
                    )
            elif name in failing or is_refuted or self._walks[name].revision.doubts:
                bench.leave(name, *self._why_not(name, refusal))

    def _choices(
        self,
        overlay: LoadedOverlay,
        earlier: list[Files],
        others: Sequence[LoadedOverlay],
        is_new: bool = False,
    ) -> Iterator[Choice]:
        bases = [replace(overlay, upstream=base) for base in earlier]
        asks_bmake = self._bench.session.has_oracle and b"/" in overlay.name
        witness = Witness.BMAKE if asks_bmake else Witness.TEXT
        walk = self._walks[overlay.name] = Walk(overlay, Effort.TIDY, bases, witness)
        if walk.unsettled or overlay.errors or not (walk.revision or is_new):
            return
        assumptions = Assumptions.of(walk) if asks_bmake else None
        for choice in choices_for(overlay, walk.revision, others):
            choice = choice._replace(assumptions=assumptions)
            yield without_idle_file(choice) if walk.revision else choice

    def _why_not(self, name: bytes, refusal: Diagnostic | None) -> tuple[str, str]:
        """Return the cause and the detail for an overlay that is left as it is."""
        walk = self._walks[name]
        if not walk.overlay.base:
            return f"its {walk.overlay.type} has nothing to start from", "see `dports check`"
        if errors := walk.overlay.errors:
            return "it cannot be read", errors[0].message
        if walk.unsettled:
            step, why, _ = walk.unsettled[0]
            more = f" (and {len(walk.unsettled) - 1:,} more)" if walk.unsettled[1:] else ""
            return api.CONFLICT, f"{walk.overlay.where(step)}: {why}{more}"
        if refusal:
            return api.UNPROVEN, refusal.message
        if walk.revision.doubts and not walk.failed:
            return _doubt_of(walk)
        return "no repair leaves the other pinned targets whole", "give it ops for each by hand"


def _doubt_of(walk: Walk) -> tuple[str, str]:
    """Return the cause and the detail for the first step that applies, and yet may be wrong."""
    step, why = walk.revision.doubts[0]
    return api.FUZZY if why == FUZZ_DOUBT else api.UNSURE, f"{walk.overlay.where(step)}: {why}"
