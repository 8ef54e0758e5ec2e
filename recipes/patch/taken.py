"""Which hunks of a part a file has already, with all their context.

`place` looks at one hunk at a time, and so may put a hunk that upstream has taken on its twin
further down. Here each hunk's result competes with the hunk itself for a place, in their order.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from recipes.patch.align import is_distinctive
from recipes.patch.model import Hunk
from recipes.patch.place import AlreadyApplied, Placed, find_result, nearest_fit, place
from recipes.patch.search import File


class Ambiguous(NamedTuple):
    """The verdict on a hunk whose result is at `at`, while the hunk fits in another place too."""

    hunk: Hunk
    at: int


_Exact: TypeAlias = Placed | AlreadyApplied | Ambiguous | None


def exact_verdicts(hunks: Sequence[Hunk], file: File) -> list[_Exact]:
    """Return a verdict for each hunk that needs no fuzz for one, and None for the others."""
    has_all = len(hunks) > 1 and _has_all_results(hunks, file)
    verdicts: list[_Exact] = []
    offset = floor = 0
    for hunk in hunks:
        result = find_result(hunk, file, offset, floor=floor)
        fit = nearest_fit(hunk, file, offset, floor)
        verdict: _Exact
        if result and fit:
            verdict = _choose(result, fit, hunk.old_start + offset, has_all)
        elif fit and (at := _added_beyond(fit, file)) is not None:
            verdict = Ambiguous(hunk, at)
        else:
            verdict = result or (fit if fit and not fit.fuzz else None)
        if isinstance(verdict, Placed):
            offset, floor = verdict.offset, verdict.end
        elif isinstance(verdict, AlreadyApplied):
            offset, floor = _after(verdict)
        verdicts.append(verdict)
    return verdicts


def applied_already(hunks: Sequence[Hunk], file: File) -> dict[int, AlreadyApplied]:
    """Return, by their indexes, the hunks whose results the file seems to have."""
    verdicts = [*enumerate(place(hunks, file)), *enumerate(exact_verdicts(hunks, file))]
    return {
        index: AlreadyApplied(each.hunk, each.at, 0) if isinstance(each, Ambiguous) else each
        for index, each in verdicts
        if isinstance(each, AlreadyApplied | Ambiguous)
    }


def _added_beyond(fit: Placed, file: File) -> int | None:
    """Find the lines that a hunk adds at a file's start or end, among those that lie beyond now.

    Return the place that the hunk would have there.
    """
    hunk = fit.hunk
    added = hunk.texts("+")
    is_one_run = len(hunk.lines) == hunk.leading + len(added) + hunk.trailing
    is_at_an_end = bool(hunk.leading) != bool(hunk.trailing)
    if not (is_one_run and is_at_an_end and any(map(is_distinctive, added))):
        return None
    start, stop = (fit.end, len(file.lines)) if hunk.leading else (0, fit.at)
    found = file.nearest(added, fit.at, start, stop - len(added))
    return None if found is None else found - hunk.leading


def _has_all_results(hunks: Sequence[Hunk], file: File) -> bool:
    offset = floor = 0
    for hunk in hunks:
        if not (result := find_result(hunk, file, offset, floor=floor)):
            return False
        offset, floor = _after(result)
    return True


def _after(result: AlreadyApplied) -> tuple[int, int]:
    """Return the offset of the hunks below a result, and the first place that they may have."""
    hunk, stop = result.hunk, result.at + len(result.hunk.new)
    return stop - hunk.old_start - len(hunk.old), stop - hunk.trailing


def _choose(
    result: AlreadyApplied, fit: Placed, expected: int, has_all: bool
) -> Placed | AlreadyApplied | Ambiguous:
    """Decide between a hunk's result and a place where it fits, when the file has both.

    Where they overlap, the result wins if it covers the fit, or if the fit needs fuzz. Where
    they do not, the one nearer to the `expected` place wins, unless there is cause for doubt.
    `has_all` means that the results of all the hunks stand, which speaks for this one's.
    """
    hunk = fit.hunk
    result_stop, fit_stop = result.at + len(hunk.new), fit.at + len(hunk.old)
    if fit.at < result_stop and result.at < fit_stop:  # they overlap
        if fit.fuzz or (result.at <= fit.at and fit_stop <= result_stop):
            return result
        return fit if len(hunk.new) <= len(hunk.old) else Ambiguous(hunk, result.at)
    if not fit.fuzz and fit.at == expected:
        return fit
    if abs(result.at - expected) < abs(fit.at - expected):
        # Upstream may have moved the lines, so being nearer is not enough by itself.
        is_weak = fit.fuzz and not hunk.texts("-")  # a line or two of context fit anywhere
        if result.at == expected or has_all or is_weak:
            return result
    elif not fit.fuzz and not has_all:
        return fit
    return Ambiguous(hunk, result.at)
