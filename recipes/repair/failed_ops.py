"""What can be told of an op that fails: that upstream has taken it, or where it would have gone."""

import re
from collections.abc import Iterator, Sequence
from typing import cast

from protocol.diagnostics import nearest
from protocol.messages import NewFile
from protocol.objects import Kind
from recipes.makefile import Form, Makefile, fold, split_value
from recipes.ops import apply_steps
from recipes.overlay import ir
from recipes.patch.align import are_alike, is_telling
from recipes.patch.changes import Change
from recipes.patch.line_sets import SetMerger, is_set_of_lines
from recipes.patch.merge import Conflict, Merger, Taken
from recipes.patch.model import physical_lines
from recipes.patch.search import File
from recipes.repair.hunks import Judged
from recipes.repair.loaded import Files, in_memory

_PLIST_PREFIXES = re.compile(rb"^(?:%%\w+%%(?!/)|@\S+ )+")
_BORROWS = re.compile(rb'(?m)^\.\s*s?include\s+"[^"]*(?:MASTERDIR|\.\.|:H|PORTSDIR)')


def is_taken(op: ir.Step, port: Files) -> bool:
    """Tell whether an op's subject is missing because upstream has done what the op does.

    Any sign that the subject has only been reworded or moved is enough to say no.
    """
    if isinstance(op, ir.FileRemove):
        return _last_name(op.path) not in map(_last_name, port) and not _is_near(op.path, port)
    if not isinstance(op, ir.MkOp | ir.TextOp) or op.file not in port:
        return False
    data = port[op.file].data
    if isinstance(op, ir.LineRemove) or (isinstance(op, ir.ReplaceOnce) and not op.to):
        lines = physical_lines(op.exact if isinstance(op, ir.LineRemove) else op.from_)
        is_gone = all(_is_gone(op.file, line, data) for line in lines)
        return is_gone and any(map(is_telling, lines)) and not moved_to(op.file, lines, port)
    makefiles = b"".join(file.data for path, file in port.items() if b"Makefile" in path)
    return isinstance(op, ir.MkOp) and not _BORROWS.search(data) and _is_done(op, data, makefiles)


def moved_to(path: bytes, lines: Sequence[bytes], port: Files) -> bytes | None:
    """Return another makefile or packing list of the port that has what these lines say."""
    sayings = [fold(line) for line in lines if is_telling(line)]
    if is_set_of_lines(path):  # an entry may be in PLIST_FILES, without its option's prefix
        sayings = [_PLIST_PREFIXES.sub(b"", fold(line)) for line in lines if line.strip()]
    for other in sorted(port.keys() - {path}):
        if other.startswith((b"Makefile", b"pkg-plist")):
            text = fold(port[other].data)
            if any(saying and _mentions(text, saying) for saying in sayings):
                return other
    return None


def _last_name(path: bytes) -> bytes:
    """Return a file's name, or for a patch that of the file which it patches."""
    name = path.rpartition(b"/")[2]
    return re.split(rb"(?<!_)_(?!_)|^patch-", name)[-1] if name.startswith(b"patch-") else name


def _is_near(path: bytes, port: Files) -> bool:
    """Tell whether a port has a file of much the same name. Most patches begin alike."""
    stem = path.removeprefix(b"files/patch-")
    return bool(nearest(stem, (other.removeprefix(b"files/patch-") for other in port)))


def _is_gone(path: bytes, line: bytes, data: bytes) -> bool:
    if is_set_of_lines(path):
        return isinstance(SetMerger([line], File(data), 0, {line}).merge(Change(0, 1, ())), Taken)
    if is_telling(line) and fold(line) in fold(data):
        return False
    return not any(are_alike(line, other) for other in data.splitlines())


def _is_done(op: ir.MkOp, data: bytes, makefiles: bytes) -> bool:
    """Tell whether no makefile of the port has an `mk` op's subject, or anything like it."""
    makefile = Makefile(data)
    conditions = [fold(line.value) for line in makefile.lines if line.form in (Form.IF, Form.ELIF)]
    match op:
        case ir.VarUnset() | ir.TargetRemove():
            names = (line.name for line in makefile.lines if line.name)
            return not _mentions(makefiles, op.name) and not nearest(op.name, names)
        case ir.TokenRemove():
            lines = (makefile.lines[at] for at in makefile.find(Form.ASSIGNMENT, op.name))
            words = [word for line in lines for word in split_value(line.value)[0]]
            stems = re.split(rb"[:<>=]", op.value)
            stems = [stems[0], *(stem for stem in stems if b"/" in stem)]  # a dependency's origin
            return not any(_mentions(makefiles, s) for s in stems) and not nearest(op.value, words)
        case ir.BlockDisable():
            is_near = any(are_alike(op.condition, other) for other in conditions)
            return not is_near and fold(op.condition) not in fold(makefiles)
        case ir.ReplaceCondition():
            return conditions.count(fold(op.to)) == 1 and fold(op.from_) not in conditions
        case ir.TargetRename():
            return bool(makefile.find(Form.RULE, op.new)) and not _mentions(makefiles, op.old)
    return False


def _mentions(text: bytes, word: bytes) -> bool:
    return re.search(rb"(?<![\w-])%b(?![\w-])" % re.escape(word), text) is not None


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
