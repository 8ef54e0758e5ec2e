"""Diagnostics for ports that cannot be evaluated because some other overlay has failed.

The *culprit* is the origin or framework folder of that overlay. It is reported once, however many
ports it blocks.
"""

from collections import defaultdict
from collections.abc import Iterable

from msgspec.structs import replace

from protocol.diagnostics import Code, Diagnostic, diagnose, first_few, show

_CODES = (Code.E_EVALUATION_BLOCKED, Code.W_ORACLE_BLOCKED)
_MOST_NAMED = 5


def blocked_by(culprit: bytes, code: Code) -> Diagnostic:
    """Return a diagnostic, located at the culprit's overlay, which says that it fails."""
    is_port = b"/" in culprit
    home = show((b"ports/" if is_port else b"special/") + culprit)
    remedy = f"mend that overlay. `dports build {show(culprit)}` shows its errors"
    return diagnose(code, f"the overlay of {show(culprit)} fails", remedy).at(home)


def merge_blocked(diagnostics: Iterable[Diagnostic]) -> dict[Diagnostic, Diagnostic | None]:
    """Map each diagnostic of a blocked port to its replacement, or to None to drop it.

    The first one of each culprit is replaced by one that names the ports that it blocks.
    """
    groups: dict[tuple[str | None, Code, str], dict[Diagnostic, None]] = defaultdict(dict)
    for found in diagnostics:
        if found.code in _CODES:
            groups[found.path, found.code, found.severity][found] = None
    replacements: dict[Diagnostic, Diagnostic | None] = {}
    for group in groups.values():
        first, origins = next(iter(group)), sorted({str(found.origin) for found in group})
        ports = first_few(origins, _MOST_NAMED)
        message = f"{first.message}, so bmake cannot evaluate what reads its files: {ports}"
        replacements |= group
        replacements[first] = replace(
            first, message=message, origin=str(first.path).partition("/")[2]
        )
    return replacements
