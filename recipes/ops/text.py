"""Ops on any file's text."""

from collections.abc import Iterator

from protocol.diagnostics import Code, Diagnostic, diagnose, quote
from recipes.ops.lines import Text
from recipes.ops.matching import Missing, at_most_one
from recipes.overlay import ir


def remove_line(data: bytes, op: ir.LineRemove) -> bytes:
    text = Text(data)
    start, stop = _the_line(text, op.exact)
    return text.finish(text.data[:start] + text.data[stop:])


def insert_after(data: bytes, op: ir.LineInsertAfter) -> bytes:
    text = Text(data)
    _, point = _the_line(text, op.anchor)
    line = text.render([op.line])
    if text.data.startswith(line, point):
        return data
    return text.finish(text.data[:point] + line + text.data[point:])


def replace_once(data: bytes, op: ir.ReplaceOnce) -> bytes:
    """Replace the one occurrence of a text, unless it has already been replaced."""
    text = Text(data)
    old, new = text.native(op.from_), text.native(op.to)
    found = list(_occurrences(data, old))
    if _already_replaced(data, found, old, new):
        return data
    start = _one(data, found, f"occurrence of {quote(op.from_)}", "put more context in `from`")
    if start is None:
        raise Missing(f"text {quote(op.from_)}", op.from_, data.splitlines())
    return data[:start] + new + data[start + len(old) :]


def unreplaced(data: bytes, op: ir.ReplaceOnce) -> list[Diagnostic]:
    """Warn of an op that has passed on `data` only because its `to` is there."""
    if Text(data).native(op.from_) in data:
        return []
    message = f"there is no text {quote(op.from_)}, and {quote(op.to)} may belong to another line"
    remedy = "drop the op if upstream has made its change, and otherwise update its `from`"
    return [diagnose(Code.W_APPLY_ALREADY_REPLACED, message, remedy)]


def _occurrences(data: bytes, text: bytes) -> Iterator[int]:
    """Yield the offset of each occurrence of `text`, even of those that overlap."""
    start = -1
    while (start := data.find(text, start + 1)) >= 0:
        yield start


def _already_replaced(data: bytes, found: list[int], old: bytes, new: bytes) -> bool:
    """Return whether `new` occurs once in the file, and `old` nowhere but inside it."""
    if not new or data.count(new) != 1:
        return False
    start = data.index(new)
    return all(start <= at and at + len(old) <= start + len(new) for at in found)


def _the_line(text: Text, line: bytes) -> tuple[int, int]:
    """Return the offsets at which the one line with this text starts and stops."""
    data, spans = text.data, {}
    for at in _occurrences(b"\n" + data, b"\n" + line):
        end = at + len(line)
        if data.startswith((b"\n", b"\r\n"), end):
            spans[at] = data.index(b"\n", end) + 1
    remedy = "use `text replace-once`, with a neighbouring line as context"
    start = _one(text.data, list(spans), f"line is {quote(line)}", remedy)
    if start is None:
        raise Missing(f"line {quote(line)}", line, text.data.splitlines())
    return start, spans[start]


def _one(data: bytes, offsets: list[int], subject: str, remedy: str) -> int | None:
    return at_most_one(offsets, subject, lambda at: data.count(b"\n", 0, at) + 1, remedy)
