"""Which findings `check` reports: their levels, `--select` and `--ignore`, and the baseline."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cache

from msgspec.structs import replace

from coordinator import api
from coordinator.app.roots import OVERLAY
from coordinator.app.session import Session
from protocol.diagnostics import Diagnostic, Problem, has_level, show
from protocol.typed_files import plain_text


def at_level(found: Diagnostic, levels: Mapping[str, api.Level]) -> Diagnostic | None:
    """Return the diagnostic at the most specific level that is set for it, or None if "off"."""
    origin = found.origin or ""
    scopes = (f"{origin}.", f"{origin.partition('/')[0]}.", "")
    names = [scope + code for scope in scopes for code in (found.code, "all")]
    for name in names if has_level(found.code) else ():
        if level := levels.get(name):
            return None if level == "off" else replace(found, severity=level)
    return found


def is_selected(found: Diagnostic, request: api.Check) -> bool:
    is_wanted = not request.select or found.code.startswith(request.select)
    return is_wanted and not found.code.startswith(request.ignore)


def as_known(session: Session, branch: str, findings: Iterable[Diagnostic]) -> list[api.Known]:
    """Return each finding as a baseline has it: with its op's text, and with no line or message.

    So it stays known when lines move, in the overlay or upstream, and when messages are reworded.
    """
    overlays = session.roots.on(branch)[OVERLAY]

    @cache
    def lines_of(path: str) -> list[bytes]:
        node = overlays.node(path.encode()) if path.endswith("/overlay.dops") else None
        try:
            return plain_text(session.content.get(node.blob)).split(b"\n") if node else []
        except Problem:
            return []

    def known(found: Diagnostic) -> api.Known:
        line = (found.line or 0) if found.column else 0  # with no column, it is of the whole file
        text = b"".join(lines_of(found.path or "")[line - 1 : line] if line else ())
        return api.Known(
            found.code, found.origin or "", found.path or "", show(b" ".join(text.split()))
        )

    return list(map(known, findings))


def are_new(found: list[api.Known], baseline: Iterable[api.Known]) -> list[bool]:
    """Tell of each finding whether it is more than the baseline has."""
    left, verdicts = Counter(baseline), []
    for each in found:
        left[each] -= 1
        verdicts.append(left[each] < 0)
    return verdicts
