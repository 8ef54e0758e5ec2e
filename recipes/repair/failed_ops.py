"""What can be told of an op that fails: that upstream has taken it, or where it would have gone."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import cast

from protocol.diagnostics import nearest
from protocol.messages import NewFile
from protocol.objects import Kind
from recipes.makefile import Form, Makefile, fold, split_value
from recipes.ops import apply_steps
from recipes.overlay import ir
from recipes.patch.align import are_alike, is_distinctive
from recipes.patch.changes import Change
from recipes.patch.line_sets import LineSet, SetMerger, is_set_of_lines
from recipes.patch.merge import Conflict, Merger, Taken
from recipes.patch.model import physical_lines
from recipes.patch.search import File
from recipes.repair.hunks import Judged
from recipes.repair.loaded import Files, in_memory
from recipes.repair.removals import Removal, includes_another_port

parsed = lru_cache(maxsize=1)(Makefile)  # ops that change nothing all ask about one text


def removal_by(op: ir.Step, port: Files) -> Removal | None:
    """Return what an op would remove, if its file has neither that nor anything much like it."""
    if not isinstance(op, ir.MkOp | ir.TextOp) or op.file not in port:
        return None
    data = port[op.file].data
    if isinstance(op, ir.LineRemove) or (isinstance(op, ir.ReplaceOnce) and not op.to):
        lines = physical_lines(op.exact if isinstance(op, ir.LineRemove) else op.from_)
        is_gone = any(map(is_distinctive, lines)) and all(_is_gone(op.file, n, data) for n in lines)
        return Removal(op.file, tuple(lines)) if is_gone else None
    if isinstance(op, ir.MkOp) and (line := _missing_line(op, parsed(data))):
        return Removal(op.file, (line,))
    return None


def is_file_gone(path: bytes, port: Files) -> bool:
    """Tell whether a port that lacks a file has none of much the same name, and no master."""
    is_renamed = _last_name(path) in map(_last_name, port) or _is_near(path, port)
    return not is_renamed and not includes_another_port(port)


def _last_name(path: bytes) -> bytes:
    """Return a file's name, or for a patch that of the file which it patches."""
    name = path.rpartition(b"/")[2]
    return re.split(rb"(?<!_)_(?!_)|^patch-", name)[-1] if name.startswith(b"patch-") else name


def _is_near(path: bytes, port: Files) -> bool:
    """Tell whether a port has a file of much the same name. Most patches begin alike."""
    stem = path.removeprefix(b"files/patch-")
    return bool(nearest(stem, (other.removeprefix(b"files/patch-") for other in port)))


@lru_cache(maxsize=1)  # an overlay may have hundreds of ops for one list
def _line_set(data: bytes) -> LineSet:
    return LineSet(File(data), (), ())


def _is_gone(path: bytes, line: bytes, data: bytes) -> bool:
    if is_set_of_lines(path):
        merger = SetMerger([line], _line_set(data), 0)
        return isinstance(merger.merge(Change(0, 1, ())), Taken)
    if is_distinctive(line) and fold(line) in fold(data):
        return False
    return not any(are_alike(line, other) for other in data.splitlines())


def _missing_line(op: ir.MkOp, makefile: Makefile) -> bytes | None:
    """Return a line that stands for what an `mk` op takes away, unless the file has one like it."""
    conditions = [fold(line.value) for line in makefile.lines if line.form in (Form.IF, Form.ELIF)]
    match op:
        case ir.VarUnset() | ir.TargetRemove():
            if not nearest(op.name, (line.name for line in makefile.lines if line.name)):
                return op.name + (b"=" if isinstance(op, ir.VarUnset) else b":")
        case ir.TokenRemove():
            lines = (makefile.lines[at] for at in makefile.find(Form.ASSIGNMENT, op.name))
            if not nearest(op.value, (w for line in lines for w in split_value(line.value)[0])):
                return op.name + b"= " + op.value
        case ir.BlockDisable():
            if not any(are_alike(op.condition, other) for other in conditions):
                return b".if " + op.condition
        case ir.TargetRename():
            if makefile.find(Form.RULE, op.new):
                return op.old + b":"
    return None


def has_new_condition(op: ir.Step, port: Files) -> bool:
    """Tell whether a file has, just once, the condition that an op would put in another's place."""
    if not isinstance(op, ir.ReplaceCondition) or op.file not in port:
        return False
    lines = Makefile(port[op.file].data).lines
    conditions = [fold(line.value) for line in lines if line.form in (Form.IF, Form.ELIF)]
    others = (each for each in conditions if each != fold(op.to))
    return conditions.count(fold(op.to)) == 1 and not any(are_alike(op.from_, c) for c in others)


def conflicts_of(op: ir.MkOp | ir.TextOp, data: bytes, why: str) -> Iterator[Judged]:
    """Yield a conflict at each place of a file that a failed op may have meant."""
    file, spans = File(data), list(_subjects(op, data))
    for start, stop in spans:
        text = b"".join(file.lines[start:stop])
        port = in_memory({op.file: NewFile(Kind.FILE, text)})
        apply_steps([cast(ir.Op, op)], port, port)  # if it fails here too, both sides are the same
        span = Change(start, stop, tuple(physical_lines(port.read(op.file))))
        yield Judged("", (), span, Conflict(span, why))
    if spans:
        return
    old, new = (physical_lines(text and text.removesuffix(b"\n") + b"\n") for text in _sides(op))
    span = Merger(old, file, 0).conflict(Change(0, len(old), tuple(new)), why).span
    close = nearest(old[0].strip(), map(bytes.strip, file.lines)) if old else []
    if close and not any(line in file for line in old):
        at = [line.strip() for line in file.lines].index(close[0])
        span = Change(at, min(at + len(old), len(file.lines)), span.new)
    elif not any(line in file for line in old):
        span = Change(at := _default_place(op, data), at, span.new)
    yield Judged("", tuple(old), span, Conflict(span, why))


def _sides(op: ir.MkOp | ir.TextOp) -> tuple[bytes, bytes]:
    """Return the text that an op looks for, and what it makes of that, as far as the op says."""
    match op:
        case ir.ReplaceOnce():
            return op.from_, op.to
        case ir.LineRemove():
            return op.exact, b""
        case ir.LineInsertAfter():
            return op.anchor, op.anchor + b"\n" + op.line
        case ir.BlockDisable():
            return b".if " + op.condition, b".if 0"
        case ir.ReplaceCondition():
            return b".if " + op.from_, b".if " + op.to
        case ir.TargetAppend():
            return op.name + b":", b"\n".join([op.name + b":", *op.recipe])
    return b"", b""


def subject_lines(op: ir.MkOp, data: bytes) -> list[bytes]:
    """Return the lines of the assignments, rules or blocks that an op names."""
    lines = physical_lines(data)
    return [line for start, stop in _subjects(op, data) for line in lines[start:stop]]


def _subjects(op: ir.MkOp | ir.TextOp, data: bytes) -> Iterator[tuple[int, int]]:
    """Yield the range of lines of each assignment, rule, condition or text that an op names."""
    if isinstance(op, ir.TextOp):
        text = _sides(op)[0]
        pattern = (
            re.escape(text) if isinstance(op, ir.ReplaceOnce) else rb"(?m)^%b\r?$" % re.escape(text)
        )
        spans = (found.span() for found in re.finditer(pattern, data))
        yield from {(data.count(b"\n", 0, a), data.count(b"\n", 0, b - 1) + 1): 0 for a, b in spans}
        return
    makefile = Makefile(data)
    name = getattr(op, "name", None) or getattr(op, "old", None)
    condition = fold(getattr(op, "condition", None) or getattr(op, "from_", b""))
    for index, line in enumerate(makefile.lines):
        if line.form in (Form.IF, Form.ELIF) and fold(line.value) == condition:
            yield line.number - 1, makefile.lines[max(index, line.closer)].last_number
        elif line.form is Form.RULE and line.name == name:
            yield line.number - 1, makefile.lines[makefile.recipe_end(index) - 1].last_number
        elif line.form is Form.ASSIGNMENT and line.name == name:
            yield line.number - 1, line.last_number


def _default_place(op: ir.MkOp | ir.TextOp, data: bytes) -> int:
    if isinstance(op, ir.TextOp):
        return 0
    makefile = Makefile(data)
    return data.count(b"\n", 0, makefile.offset(makefile.head_point()))
