"""How an op fails to find its one subject."""

from collections.abc import Callable, Collection, Sequence
from typing import TypeVar

import msgspec

from protocol.diagnostics import Code, Diagnostic, Problem, did_you_mean
from recipes.ops.numbering import Numbering

T = TypeVar("T")

_BLANKS = "the file has it with other blanks and tabs (in a string, a tab is \\t)"


class Missing(Problem):
    """What an op is to act on is not there. This is the one failure that `on-missing` covers."""

    def __init__(self, subject: str, wanted: bytes = b"", present: Collection[bytes] = ()) -> None:
        self._near = wanted, present
        remedy = "update the op to match the port as it is now, or drop it"
        super().__init__(Code.E_APPLY_MISSING_SUBJECT, f"there is no {subject}", remedy)

    def with_suggestion(self) -> Diagnostic:
        """Return the diagnostic with a spelling suggestion, which is slow to find."""
        wanted, present = self._near
        remedy = did_you_mean(wanted, present) + self.diagnostic.remedy
        is_there = b" ".join(wanted.split()) in b" ".join(b" ".join(present).split())
        if is_there and wanted.strip() and wanted.split() != [wanted]:
            remedy = f"{_BLANKS}; {remedy}"
        return msgspec.structs.replace(self.diagnostic, remedy=remedy)


class PatchFailed(Problem):
    """A patch does not apply. `is_upstream` means that upstream has its change, or some of it."""

    def __init__(self, message: str, remedy: str, is_upstream: bool = False) -> None:
        self.is_upstream = is_upstream
        super().__init__(Code.E_APPLY_PATCH_FAILED, message, remedy)


class AtLines(Problem):
    """A failure whose message names lines of the file. `describe` words it by any numbering."""

    def __init__(self, code: Code, describe: Callable[[Numbering], str], remedy: str) -> None:
        self.describe = describe
        super().__init__(code, describe(str), remedy)


def at_most_one(
    matches: Sequence[T], subject: str, line_of: Callable[[T], int], remedy: str
) -> T | None:
    """Return the only match, or None. If there are several, raise a Problem with their lines."""
    if len(matches) > 1:
        lines, more = list(map(line_of, matches[:8])), ", ..." if len(matches) > 8 else ""

        def describe(number: Numbering) -> str:
            return f"more than one {subject}: lines {', '.join(map(number, lines))}{more}"

        raise AtLines(Code.E_APPLY_AMBIGUOUS_MATCH, describe, remedy)
    return matches[0] if matches else None
