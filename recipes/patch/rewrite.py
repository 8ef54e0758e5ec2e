"""Writing some parts of a patch afresh. Its comments, and its other parts, keep their bytes."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from recipes.patch.changes import Change, applied, joined
from recipes.patch.model import Part, physical_lines
from recipes.patch.write import hunks

_ANNOUNCES = re.compile(rb"diff |index |Index: |={20}|(?:new|deleted) file mode ")
_HAS_HEADING = re.compile(rb"(?m)^@@ .* @@ \S")


class Versions(NamedTuple):
    """A file before and after a patch. None stands for an absent file."""

    old: bytes | None
    new: bytes | None


def rewritten(
    text: bytes,
    parts: Sequence[tuple[bytes, Part]],
    wanted: Mapping[bytes, Versions],
    write: Callable[[bytes, Versions], bytes],
) -> bytes:
    """Return a patch that does what `wanted` says to those paths, or nothing if no part is left.

    `parts` are those of `text`, each with its path. `write` gives a new part, header and all.
    """
    lines, edits, unwritten = physical_lines(text), [], dict(wanted)
    remaining = len(parts)
    for path, part in (each for each in parts if each[0] in wanted):
        versions, start = unwritten.pop(path, None), part.line - 1
        is_idle = versions is None or versions.old == versions.new
        if versions and not is_idle and _header_holds(part, versions, lines):
            has_headings = _HAS_HEADING.search(write(path, versions)) or _HAS_HEADING.search(text)
            body = hunks(versions.old or b"", versions.new or b"", bool(has_headings))
            edits.append(Change(part.hunks[0].line - 1, part.last_line, (body,)))
            continue
        while start and _ANNOUNCES.match(lines[start - 1]):
            start -= 1
        new = (write(path, versions),) if versions and not is_idle else ()
        edits.append(Change(start, part.last_line, new))
        remaining -= is_idle
    added = [write(path, each) for path, each in unwritten.items() if each.old != each.new]
    return joined([*applied(lines, edits), *added]) if remaining or added else b""


def _header_holds(part: Part, versions: Versions, lines: list[bytes]) -> bool:
    """Tell whether a part's header would be right for a unified diff of these versions."""
    is_plain = part.is_unified and not part.is_crlf and lines[part.line - 1].startswith(b"--- ")
    is_edit = versions.old is not None and versions.new is not None
    is_new_again = versions.old is None and part.starts_from_nothing
    return is_plain and not part.deletes and (is_new_again or (is_edit and not part.creates))
