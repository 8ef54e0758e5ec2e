"""`//MOVED` and `//UPDATING`: upstream's two logs, without their distant past."""

import re

from protocol.client import Client
from protocol.labels import Label
from protocol.messages import NewFile, Output
from recipes import keys
from recipes.compose.arguments import arguments_of

MOVED, UPDATING = b"MOVED", b"UPDATING"

_REST_OF_AN_ENTRY = re.compile(rb"([^|\n]*)\|([^|\n]*)\|([^\r\n]*)")

_HEADING = re.compile(rb"^([0-9]{8}):", re.MULTILINE)
_ENTRY_YEAR = re.compile(rb"[^|]*\|[^|]*\|\s*([0-9]{4})")


async def compose_log(client: Client, label: Label) -> Output:
    """Make a directory that holds just the one log, without its old entries."""
    node = await client.source(b"upstream/" + label.path)
    if node is None or node.is_tree:
        return Output()
    if not node.kind.is_regular:
        return Output([], {label.path: node})
    data, policy = await client.read(node), arguments_of(client).policy
    if label.path == MOVED:
        lines = re.findall(rb"[^\n]*\n?", data)
        data = b"".join(line for line in lines if _is_kept(line, policy.moved_after_year))
    else:
        data = _recent(data, await client.config_get(keys.DATE), policy.updating_span)
    return Output([], {label.path: NewFile(node.kind, data)})


def moved_entry(moved: bytes, origin: bytes) -> list[bytes] | None:
    """Return the new origin (empty if none), date and reason of an origin's last entry."""
    text = b"\n" + moved
    end = len(text)
    while (end := text.rfind(start := b"\n" + origin + b"|", 0, end)) >= 0:
        if entry := _REST_OF_AN_ENTRY.match(text, end + len(start)):
            return list(entry.groups())
    return None


def moved_entries(moved: bytes) -> dict[bytes, tuple[bytes, bytes]]:
    """Map each origin in MOVED to the new origin and the reason of its last entry."""
    pattern = rb"(?m)^([^#|\n]+)\|([^|\n]*)\|[^|\n]*\|([^\r\n]*)"
    return {old: (new, reason) for old, new, reason in re.findall(pattern, moved)}


def successor(entries: dict[bytes, tuple[bytes, bytes]], origin: bytes) -> tuple[bytes, bytes]:
    """Return where a port is after all its moves, and the reason for the last.

    Both are empty if MOVED does not list the port.
    """
    seen, place, reason = {origin}, b"", b""
    while origin in entries:
        place, reason = entries[origin]
        if (origin := place.partition(b"@")[0]) in seen:
            break
        seen.add(origin)
    return place, reason


def _is_kept(line: bytes, after_year: int) -> bool:
    """Return whether a line of MOVED is a plain comment, or an entry that is recent enough."""
    if line.startswith(b"#"):
        return line.startswith(b"# ") or line.rstrip(b"\r\n") == b"#"
    year = _ENTRY_YEAR.match(line)
    return year is not None and int(year[1]) > after_year


def _recent(updating: bytes, date: str | None, span: int) -> bytes:
    """Cut UPDATING off at its first entry from more than `span` before `date`.

    Dates are compared as numbers of the form YYYYMMDD. With no `date`, the newest entry's is used.
    """
    headings = [(int(found[1]), found.start()) for found in _HEADING.finditer(updating)]
    today = int(date) if date else max(headings, default=(0, 0))[0]
    cutoff = today - span
    return updating[: next((start for day, start in headings if day < cutoff), None)]
