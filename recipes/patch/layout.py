"""Giving added lines the indentation and line ends of the file that they are merged into.

Lines are paired without regard to their blanks, but in Python or a makefile blanks have a meaning.
"""

from collections.abc import Iterable, Sequence


def fitted_to(added: Sequence[bytes], pairs: Iterable[tuple[bytes, bytes]]) -> list[bytes] | None:
    """Return added lines as they must be indented now, or None if that cannot be told.

    Each pair is a line that they replace or adjoin, as it was and as it is.
    """
    shifts = {(_indent(was), _indent(now)) for was, now in pairs if was.strip()}
    if all(was == now for was, now in shifts):
        return list(added)
    becomes = dict(shifts)
    indents = {_indent(line) for line in added if line.strip()}
    if len(becomes) < len(shifts) or not indents <= becomes.keys():
        return None
    return [
        becomes[_indent(line)] + line.lstrip(b" \t") if line.strip() else line for line in added
    ]


def is_misplaced(added: Sequence[bytes], expected: bytes, follower: bytes) -> bool:
    """Tell whether added lines would cut a block in two, as the `expected` next line did not."""
    depths = [_depth(line) for line in added if line.strip()]
    return bool(depths) and _depth(follower) > max(min(depths), _depth(expected))


def with_line_end(lines: Iterable[bytes], end: bytes) -> tuple[bytes, ...]:
    return tuple(
        line[:-1].removesuffix(b"\r") + end if line.endswith(b"\n") else line for line in lines
    )


def _indent(line: bytes) -> bytes:
    return line[: len(line) - len(line.lstrip(b" \t"))]


def _depth(line: bytes) -> int:
    return len(_indent(line).expandtabs())
