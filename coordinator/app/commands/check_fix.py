"""`check --fix`: proposing a fix for each finding that has one right answer, if bmake proves it."""

from collections.abc import Container
from functools import partial

from coordinator import api
from coordinator.app.commands.check import reported
from coordinator.app.repair.proving import Bar, Candidate, prove
from coordinator.app.repair.workbench import Workbench, name_of
from coordinator.app.session import Session
from protocol.diagnostics import FIXABLE, Diagnostic
from protocol.labels import Label
from recipes.repair import fixes_for


async def fix(session: Session, request: api.Fix, warnings: list[Diagnostic]) -> api.Proposed:
    bench = Workbench(session, request.branch)
    for code in FIXABLE:
        # An earlier fix may have moved the lines of these findings, or settled them.
        with bench.trial(bench.here, oracle_profile="off") as quick:
            findings, _ = await reported(quick, request.check)
        found = [each for _, each in findings.diagnostics if each.code is code and each.origin]
        places = {(each.path, each.line) for each in found}
        names = {name_of(Label((each.origin or "").encode())) for each in found}
        overlays, others = await bench.load(sorted(names)), await bench.load_others(sorted(names))
        is_wanted = partial(_is_among, places)
        candidates = {
            name: Candidate(fixes_for(overlay, code, is_wanted, others[name]), others[name])
            for name, overlay in overlays.items()
        }
        verdicts = await prove(bench, candidates, Bar.ADDS_NOTHING)
        for choice in verdicts.taken.values():
            bench.take(choice)
        for name, refusal in verdicts.refused.items():
            bench.leave(name, f"the fix of {code} is not proven", refusal.message)
    return bench.answer(warnings)


def _is_among(
    places: Container[tuple[str | None, int | None]], path: str, line: int | None
) -> bool:
    return (path, line or 1) in places
