"""A report's diagnostics for a terminal: by cause, the most urgent first, and the rest folded."""

import os
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from coordinator import api
from coordinator.cli.terminal import count, diagnostic_lines, fitted, paint
from protocol.diagnostics import FIXABLE, Code, Diagnostic
from protocol.objects import digest

BLOCKED = (Code.E_EVALUATION_BLOCKED, Code.W_ORACLE_BLOCKED)
STALE = Code.E_COMPOSE_STALE_OVERLAY
MENDABLE = (Code.E_APPLY_PATCH_FAILED, Code.E_APPLY_MISSING_SUBJECT, Code.E_APPLY_AMBIGUOUS_MATCH)
OF_SOURCES = (Code.E_PATCH_REJECTED, Code.E_PATCH_ALREADY_APPLIED, Code.W_PATCH_APPLIED_TWICE)
CAUSES = {
    Code.E_APPLY_PATCH_FAILED: "A diff does not apply",
    Code.E_APPLY_MISSING_SUBJECT: "An op does not find its subject",
    Code.E_APPLY_AMBIGUOUS_MATCH: "An op matches more than once",
    Code.E_APPLY_ORACLE_FAILED: "bmake cannot evaluate the port",
    Code.E_COMPOSE_LOCK_SOURCE_MISSING: "A lock has no source",
    Code.E_PATCH_REJECTED: "A source patch does not apply",
    Code.E_PATCH_ALREADY_APPLIED: "The sources have a patch's change",
    STALE: "Upstream no longer has the port",
}
_FEW = 8  # so many failures, or warnings, are shown in full
_MOST_MOVES = 5

Groups = defaultdict[str, list[Diagnostic]]


def blockers(diagnostics: Iterable[Diagnostic]) -> set[str | None]:
    """Return the origins and framework folders whose failure keeps other ports from evaluating."""
    return {
        each.origin
        for each in diagnostics
        if each.code in BLOCKED or (each.is_error and (each.path or "").startswith("special/Mk"))
    }


def triage(report: api.Report, diagnostics: Sequence[Diagnostic]) -> Iterator[str]:
    """Yield the lines that show these diagnostics of a report."""
    urgent = blockers(diagnostics)
    first, failures, warnings = Groups(list), Groups(list), Groups(list)
    stale = [each for each in diagnostics if each.code is STALE]
    for each in (each for each in diagnostics if each.code is not STALE):
        if each.origin in urgent and (each.is_error or each.code in BLOCKED):
            first[each.origin or ""].append(each)
        else:
            (failures if each.is_error else warnings)[each.code].append(each)
    is_few = sum(map(len, (*first.values(), *failures.values()))) <= _FEW
    if first:
        yield _heading("Mend these first, since other ports read their files", "red")
    for origin, found in sorted(first.items()):
        yield from _in_full(found) if is_few else _blocker(origin, found)
    for found in sorted(failures.values(), key=len, reverse=True):
        yield from _failures(found, is_few)
    if stale:
        yield from _stale(stale, report.moved)
    yield from _warnings(sorted(warnings.values(), key=len, reverse=True))


def _heading(text: str, colour: str) -> str:
    return paint(text, colour, sys.stderr)


def _in_full(found: Iterable[Diagnostic]) -> Iterator[str]:
    return (line for each in found for line in diagnostic_lines(each))


def _in_short(found: Sequence[Diagnostic]) -> str:
    """Return the place of the first of one origin's diagnostics, and its message."""
    first, more = found[0], f" (+{len(found) - 1})" if found[1:] else ""
    place = (first.path or "").removeprefix("ports/") + (f":{first.line}" if first.line else "")
    return f"{place or first.origin}{more}  {first.message}"


def _blocker(origin: str, found: Sequence[Diagnostic]) -> Iterator[str]:
    own = [each for each in found if each.code not in BLOCKED]
    yield fitted(f"  {_in_short(own) if own else origin}")
    for each in [each for each in found if each.code in BLOCKED][:1]:
        yield fitted(f"    blocks {each.message.rpartition(': ')[2]}")


def _failures(found: Sequence[Diagnostic], is_few: bool) -> Iterator[str]:
    code, by_origin = found[0].code, Groups(list)
    for each in (each for each in found if each.origin):
        by_origin[each.origin or ""].append(each)
    many = f": {count(len(by_origin), 'overlay')}" if by_origin else ""
    yield _heading(f"{CAUSES[code]}{many} [{code}]" if code in CAUSES else f"{code}{many}", "red")
    yield from _in_full(each for each in found if is_few or not each.origin)
    yield from (fitted(f"  {_in_short(some)}") for some in by_origin.values() if not is_few)
    name = found[0].origin if len(by_origin) == 1 else "ORIGIN"
    if code in MENDABLE:
        yield f"  next: dports rebase --write, or else dports edit {name}"
    elif code in OF_SOURCES and not is_few:
        yield f"  next: dports rebase --patches --write, or else dports edit {name} --sources"
    elif by_origin and not is_few:
        yield f"  next: dports check {name}, for the whole message and its remedy"


def _stale(found: Sequence[Diagnostic], moved: dict[str, str]) -> Iterator[str]:
    colour = "red" if found[0].is_error else "yellow"
    yield _heading(f"{CAUSES[STALE]}: {count(len(found), 'overlay')} [{STALE}]", colour)
    origins = [each.origin or "" for each in found]
    moves, gone = [o for o in origins if o in moved], [o for o in origins if o not in moved]
    yield from (fitted(f"  {origin} is now {moved[origin]}") for origin in moves[:_MOST_MOVES])
    if moves:
        more = f"{len(moves) - _MOST_MOVES:,} more have moved. " if moves[_MOST_MOVES:] else ""
        yield f"  {more}next: dports rebase --write, which follows MOVED"
    if gone:
        yield fitted(f"  {len(gone):,} with no new place in MOVED: {', '.join(gone[:20])}")
        yield "  next: dports migrate prune --write"


def _warnings(groups: Sequence[Sequence[Diagnostic]]) -> Iterator[str]:
    total = sum(map(len, groups))
    if total <= _FEW:
        yield from _in_full(each for found in groups for each in found)
        return
    yield _heading(f"{count(total, 'warning')}", "yellow")
    for found in groups:
        origins = ", ".join(dict.fromkeys(each.origin or each.message for each in found[:20]))
        yield fitted(f"  {len(found):>5,} {found[0].code:<28}{origins}")
    yield "  next: dports check --select CODE --all, to read some"
    if fixable := sum(len(found) for found in groups if found[0].code in FIXABLE):
        yield f"        dports check --fix, for up to {fixable:,} of them"


def news_of_compose(report: api.Report, store: bytes, overlays: bytes) -> Iterator[str]:
    """Yield the lines for a compose, with those diagnostics folded that the last one showed too.

    What was shown is kept in the store. To lose that costs only a longer report.
    """
    path = os.path.join(
        store, b"shown", digest(b"shown", overlays + report.target.encode()).hex()[:16].encode()
    )
    names = {each: digest(b"shown", str(each).encode()).hex()[:16] for each in report.diagnostics}
    known: set[str] = set()
    with suppress(OSError), open(path, encoding="latin-1") as file:
        known = set(file.read().split())
    if known != set(names.values()):
        with suppress(OSError):
            os.makedirs(os.path.dirname(path), exist_ok=True)
            with open(path, "w", encoding="latin-1") as file:
                file.write("\n".join(names.values()))
    yield from triage(report, [each for each, name in names.items() if name not in known])
    if old := [each for each, name in names.items() if name in known]:
        failing = sorted({e.origin or e.code for e in old if e.is_error and e.code is not STALE})
        stale = sum(each.code is STALE for each in old)
        warnings = sum(not each.is_error and each.code is not STALE for each in old)
        tallies = [(len(failing), "failure"), (stale, "stale overlay"), (warnings, "warning")]
        parts = ", ".join(count(number, noun) for number, noun in tallies if number)
        yield _heading(f"As before: {parts} (--all shows them)", "yellow")
        if failing:
            yield fitted(f"  {', '.join(failing[:20])}")
