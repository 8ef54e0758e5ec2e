"""Messages for a patch's verdicts and faults. They are for people: no code parses them."""

import codecs
from collections.abc import Callable

from protocol.diagnostics import quote
from recipes.patch.model import Fault, FaultKind
from recipes.patch.place import MOST_FUZZ, AlreadyApplied, Rejected, Verdict
from recipes.patch.search import LineMismatch

_MOST_LISTED = 3
_SHOWN_ALIKE = 60  # of two long lines, this much is shown before their first difference

_MESSAGES = {
    FaultKind.NO_HEADER: "{} has no file header, or the counts of the hunk before it are wrong",
    FaultKind.BAD_HUNK: (
        "the hunk {} is garbled, or does not have the lines that its counts promise"
    ),
    FaultKind.OTHER_FORMAT: (
        "{} is of a normal diff or an ed script, and of no unified or context diff"
    ),
    FaultKind.GIT_CHANGE: "{} is a change that only git can apply",
    FaultKind.BINARY: "{} stands for a change that the patch has no lines for",
    FaultKind.PAST_COUNTS: (
        "{} lies past the lines that the hunk above it counts, and is not applied"
    ),
    FaultKind.NO_HUNK: "{} has no hunk below it, so it changes nothing",
    FaultKind.ONLY_IN: "{} names a file that the patch neither creates nor deletes",
}
_REMEDIES = {
    FaultKind.PAST_COUNTS: "mend the line at the top of its hunk, or make the patch again",
    FaultKind.NO_HUNK: "put the lost hunks back, or delete the header",
    FaultKind.ONLY_IN: "make the patch again with `diff -ruN`, or delete the line",
}


def fault_message(fault: Fault) -> str:
    if fault.kind is not FaultKind.NO_DIFF:
        return f"line {fault.line}: {_MESSAGES[fault.kind].format(quote(fault.text))}"
    message = "there is no unified or context diff here"
    if fault.text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return f"{message}: the file was saved as UTF-16, not as diff wrote it"
    if b"\x1b[" in fault.text:
        return f"{message}: the file has a terminal's colour codes, which `--no-color` leaves out"
    return message


def fault_remedy(fault: Fault, start: str) -> str:
    """Return the remedy for a fault. `start` names the directory that paths start from."""
    return _REMEDIES.get(fault.kind, f"make the patch again with `diff -u`, in {start}")


def joined(clauses: list[str]) -> str:
    """Join the first few failures into one message, with a count of the others."""
    listed, more = clauses[:_MOST_LISTED], len(clauses) - _MOST_LISTED
    return "; ".join([*listed, f"{more} more did not apply either"] if more > 0 else listed)


def failure(
    number: int,
    path: bytes,
    verdict: AlreadyApplied | Rejected,
    numbered: Callable[[int], str] = str,
) -> str:
    """Return a clause that says why hunk `number` was not applied. `numbered` names a line."""
    if isinstance(verdict, Rejected):
        return f"hunk #{number} does not apply to {quote(path)}: {_mismatch(verdict, numbered)}"
    line = numbered(verdict.at + verdict.hunk.leading + 1)
    return f"hunk #{number} is already applied to {quote(path)}, at line {line}"


def whether_taken(owner: str, verdict: Verdict) -> str:
    """Return a clause that says whether `owner`, whose file got this verdict, has the change."""
    if isinstance(verdict, AlreadyApplied):
        return f"{owner} has the change"
    if not (isinstance(verdict, Rejected) and verdict.looks_applied):
        return f"{owner} does not have the change"
    if any(map(bytes.strip, verdict.hunk.texts("+"))):
        return f"{owner} has the lines that it adds, in another context"
    return f"{owner} does not have the lines that it removes"


def _mismatch(verdict: Rejected, numbered: Callable[[int], str]) -> str:
    difference = _first_that_matters(verdict)
    if difference is None:
        return f"its lines stand at line {numbered(verdict.miss.at + 1)}, where it may not go"
    wanted, found, line = difference.wanted, difference.found, numbered(difference.at + 1)
    if wanted is None:
        return f"line {line}, {_shown(found or b'')}, is not in its context"
    if found is None:
        return f"it expects {_shown(wanted)} at line {line}, and the file has no such line there"
    pairs = enumerate(zip(wanted, found, strict=False))
    cut = max(0, next((at for at, (ours, its) in pairs if ours != its), 0) - _SHOWN_ALIKE)
    sides = f"it expects {_shown(wanted, cut)}, and line {line} is {_shown(found, cut)}"
    return sides + _invisible(wanted, found)


def _first_that_matters(verdict: Rejected) -> LineMismatch | None:
    """Return the first difference that fuzz would not forgive, or else the first of all."""
    hunk, differences = verdict.hunk, verdict.miss.differences
    first, stop = min(MOST_FUZZ, hunk.leading), len(hunk.old) - min(MOST_FUZZ, hunk.trailing)
    for each in differences:
        if each.in_run < stop and (each.in_run > first or (each.in_run == first and each.wanted)):
            return each
    return differences[0] if differences else None


def _shown(line: bytes, cut: int = 0) -> str:
    text = line.rstrip(b"\r\n")
    return quote(b"..." + text[cut:] if cut else text) if text else "a blank line"


def _invisible(wanted: bytes, found: bytes) -> str:
    """Return a remark on a difference that the eye would miss, or nothing."""
    if wanted.removesuffix(b"\n") == found.removesuffix(b"\n"):
        return " (only one ends in a newline)"
    if wanted.endswith(b"\r\n") != found.endswith(b"\r\n"):
        which = "patch" if wanted.endswith(b"\r\n") else "file"
        return f" (only the {which} has CRLF line ends)"
    return " (they differ in blanks and tabs)" if wanted.split() == found.split() else ""
