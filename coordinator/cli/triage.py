"""A report's diagnostics for a person at a terminal: by cause, the most urgent first, the rest folded."""

import os
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from coordinator import api
from coordinator.cli.terminal import count, diagnostic_lines, fitted, paint
from protocol.diagnostics import Code, Diagnostic
from protocol.objects import digest

BLOCKED = (Code.E_EVALUATION_BLOCKED, Code.W_ORACLE_BLOCKED)
STALE = Code.E_COMPOSE_STALE_OVERLAY
MENDABLE = (Code.E_APPLY_PATCH_FAILED, Code.E_APPLY_MISSING_SUBJECT, Code.E_APPLY_AMBIGUOUS_MATCH)
OF_SOURCES = (Code.E_PATCH_REJECTED, Code.E_PATCH_ALREADY_APPLIED)
FIXABLE = (
    *(Code.W_LINT_DROPS_FLAGS, Code.W_LINT_NO_EFFECT, Code.W_LINT_TOO_LATE),
    *(Code.W_LINT_PATCH_FUZZ, Code.W_LINT_UNUSED_FILE),
)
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
_FEW = 5  # so many are shown in full
_FEW_WARNINGS = 12


def blockers(diagnostics: Iterable[Diagnostic]) -> set[str | None]:
    """Return the origins and framework folders whose failure keeps other ports from evaluating."""
    return {
        each.origin
        for each in diagnostics
        if each.code in BLOCKED or (each.is_error and (each.path or "").startswith("special/Mk"))
    }


def triage(report: api.Report, diagnostics: Sequence[Diagnostic]) -> Iterator[str]:
    """Yield the lines that show these diagnostics of a report."""
    urgent, groups = blockers(diagnostics), defaultdict[tuple[bool, Code], list[Diagnostic]](list)
    first = [e for e in diagnostics if e.origin in urgent and (e.is_error or e.code in BLOCKED)]
    for each in (each for each in diagnostics if each not in first):
        groups[each.is_error and each.code is not STALE, each.code].append(each)
    if first:
        yield _heading("Mend these first, since other ports read their files", "red")
        yield from _in_full(first) if len(first) <= _FEW else _line_each(first)
    by_size = sorted(groups.items(), key=lambda pair: -len(pair[1]))
    for (is_failure, code), found in by_size:
        if is_failure:
            yield from _failures(code, found)
    if stale := groups.get((False, STALE)):
        yield from _stale(stale, report.moved)
    yield from _warnings(
        [found for (fails, code), found in by_size if not fails and code is not STALE]
    )


def _heading(text: str, colour: str) -> str:
    return paint(text, colour, sys.stderr)


def _in_full(found: Iterable[Diagnostic]) -> Iterator[str]:
    return (line for each in found for line in diagnostic_lines(each))


def _line_each(found: Sequence[Diagnostic]) -> Iterator[str]:
    """Yield a line for each origin, with the place of its first diagnostic and what fits of the rest."""
    by_origin = defaultdict[tuple[str | None, bool], list[Diagnostic]](list)
    for each in found:
        by_origin[each.origin, each.code in BLOCKED].append(each)
    for (origin, is_blocked), (first, *more) in by_origin.items():
        place = (first.path or "").removeprefix("ports/") or origin or ""
        place += f":{first.line}" if first.line else ""
        if is_blocked:
            yield fitted(f"    blocks {first.message.rpartition(': ')[2]}")
        else:
            yield fitted(f"  {place}{f' (+{len(more)})' if more else ''}  {first.message}")


def _failures(code: Code, found: Sequence[Diagnostic]) -> Iterator[str]:
    origins = len({each.origin for each in found if each.origin})
    many = f": {count(origins, 'overlay')}" if origins else ""
    yield _heading(f"{CAUSES[code]}{many} [{code}]" if code in CAUSES else f"{code}{many}", "red")
    is_few = len(found) <= _FEW
    yield from _in_full(found) if is_few else _line_each(found)
    name = found[0].origin if origins == 1 else "ORIGIN"
    if code in MENDABLE:
        yield f"  next: dports rebase --write, and for what it leaves, dports edit {name}"
    elif code in OF_SOURCES and not is_few:
        yield f"  next: dports rebase --patches --write, then dports edit {name} --sources"
    elif not is_few:
        yield "  next: dports check ORIGIN, for the whole message and its remedy"


def _stale(found: Sequence[Diagnostic], moved: dict[str, str]) -> Iterator[str]:
    colour = "red" if found[0].is_error else "yellow"
    yield _heading(f"{CAUSES[STALE]}: {count(len(found), 'overlay')} [{STALE}]", colour)
    origins = [each.origin or "" for each in found]
    moves, gone = [o for o in origins if o in moved], [o for o in origins if o not in moved]
    yield from (fitted(f"  {origin} is now {moved[origin]}") for origin in moves[:_FEW])
    if moves:
        more = f"{len(moves) - _FEW:,} more have moved. " if moves[_FEW:] else ""
        yield f"  {more}next: dports rebase --write, which follows MOVED"
    if gone:
        yield fitted(f"  {len(gone):,} with no new place in MOVED: {', '.join(gone[:20])}")
        yield "  next: dports migrate prune --write"


def _warnings(groups: Sequence[Sequence[Diagnostic]]) -> Iterator[str]:
    total = sum(map(len, groups))
    if total <= _FEW_WARNINGS:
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
