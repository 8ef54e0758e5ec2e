"""How an op fails to find its one subject."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import msgspec

from protocol.diagnostics import Code, Diagnostic, Problem, did_you_mean

T = TypeVar("T")


class Missing(Problem):
    """What an op is to act on is not there. This is the one failure that `on-missing` covers."""

    def __init__(self, subject: str, wanted: bytes = b"", present: Iterable[bytes] = ()) -> None:
        self._near = wanted, present
        remedy = "update the op to match the port as it is now, or drop it"
        super().__init__(Code.E_APPLY_MISSING_SUBJECT, f"there is no {subject}", remedy)

    def with_suggestion(self) -> Diagnostic:
        """Return the diagnostic with a spelling suggestion, which is slow to find."""
        remedy = did_you_mean(*self._near) + self.diagnostic.remedy
        return msgspec.structs.replace(self.diagnostic, remedy=remedy)


class PatchFailed(Problem):
    """A patch does not apply. `is_upstream` means that upstream has its change, or some of it."""

    def __init__(self, message: str, remedy: str, is_upstream: bool = False) -> None:
        self.is_upstream = is_upstream
        super().__init__(Code.E_APPLY_PATCH_FAILED, message, remedy)


def at_most_one(
    matches: Sequence[T], subject: str, line_of: Callable[[T], int], remedy: str
) -> T | None:
    """Return the only match, or None. If there are several, raise a Problem with their lines."""
    if len(matches) > 1:
        lines = ", ".join(str(line_of(match)) for match in matches[:8])
        more = ", ..." if len(matches) > 8 else ""
        message = f"more than one {subject}: lines {lines}{more}"
        raise Problem(Code.E_APPLY_AMBIGUOUS_MATCH, message, remedy)
    return matches[0] if matches else None
