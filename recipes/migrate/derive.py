"""The ops that turn one version of a file into another. Each is tried before it is offered."""

from collections.abc import Callable, Iterator

from protocol.messages import NewFile
from protocol.objects import Kind
from recipes.compose.port import MAKEFILE
from recipes.makefile import Form, Line, Makefile, evenly_spaced, split_value
from recipes.ops import Folder, apply_steps
from recipes.overlay import ir
from recipes.patch.changes import changes, line_by_line
from recipes.patch.model import physical_lines

_MOST_OPS = 10  # with more, a patch reads better
_MOST_LINES = 6  # likewise, of one change
_MOST_CONTEXT = 3


def gist(makefile: bytes) -> list[bytes]:
    """Return a Makefile's lines, without blank ones and with assignments evenly spaced."""
    return [
        b" ".join([line.name, line.operator, evenly_spaced(line.value)])
        if line.form is Form.ASSIGNMENT
        else line.text
        for line in Makefile(makefile).lines
        if line.text.strip()
    ]


def edit_ops(path: bytes, old: bytes, new: bytes, respace: bool) -> list[ir.Op] | None:
    """Return ops that turn `old` into `new`, or None if a patch would do better.

    With `respace`, a Makefile need only come out with the same `gist`.
    """
    is_makefile = path == MAKEFILE
    before, after = (
        [line.text for line in Makefile(data).lines]
        if is_makefile and respace
        else physical_lines(data)
        for data in (old, new)
    )
    normalize: Callable[[bytes], object] = gist if respace and is_makefile else bytes
    ops: list[ir.Op] = []
    current, growth = old, 0
    for change in line_by_line(changes(before, after)):
        above, below = after[: change.start + growth], before[change.stop :]
        removed, added = before[change.start : change.stop], list(change.new)
        growth += change.growth
        if (goal := normalize(b"".join([*above, *added, *below]))) == normalize(current):
            continue
        if len(ops) == _MOST_OPS or max(len(removed), len(added)) > _MOST_LINES:
            return None
        mk = _mk_ops(removed, added) if is_makefile else iter(())
        for op in (*mk, *_text_ops(path, above, removed, added, below)):
            if (result := applied_to(op, path, current)) is not None and normalize(result) == goal:
                ops.append(op)
                current = result
                break
        else:
            return None
    return ops


def _assignment(lines: list[bytes]) -> Line | None:
    line = Makefile(lines[0]).lines[0] if len(lines) == 1 else None
    return line if line and line.form is Form.ASSIGNMENT else None


def _mk_ops(removed: list[bytes], added: list[bytes]) -> Iterator[ir.Op]:
    """Yield the `mk` ops that may turn the `removed` lines into the `added` ones, best first."""
    old, new = _assignment(removed), _assignment(added)
    had, has = (split_value(line.value)[0] if line else [] for line in (old, new))
    if old and not added:
        yield ir.VarUnset(name=old.name)
    if old and len(dropped := set(had) - set(has)) == 1:
        yield ir.TokenRemove(name=old.name, value=dropped.pop())
    if new and has[: len(had)] == had and (old or new.operator == b"+="):
        yield ir.TokenAdd(name=new.name, value=b" ".join(has[len(had) :]))
    if new:
        yield ir.VarSet(name=new.name, value=evenly_spaced(new.value))


def _text_ops(
    path: bytes, above: list[bytes], removed: list[bytes], added: list[bytes], below: list[bytes]
) -> Iterator[ir.Op]:
    """Yield the `text` ops that may make one change, with ever more lines of context."""
    old, new = b"".join(removed), b"".join(added)
    if old.count(b"\n") == 1 and not new:
        yield ir.LineRemove(file=path, exact=old.rstrip(b"\r\n"))
    if above and not old and (anchor := physical_lines(above[-1])[-1].rstrip(b"\r\n")):
        yield ir.LineInsertAfter(file=path, anchor=anchor, line=new.removesuffix(b"\n"))
    for reach in range(_MOST_CONTEXT + 1):
        for up, down in ((reach, 0), (0, reach), (reach, reach)):
            head, tail = b"".join(above[len(above) - up :]), b"".join(below[:down])
            from_, to = head + old + tail, head + new + tail
            if from_.endswith(b"\n") and to.endswith(b"\n"):
                yield ir.ReplaceOnce(file=path, from_=from_[:-1], to=to[:-1])
            yield ir.ReplaceOnce(file=path, from_=from_, to=to)


def applied_to(op: ir.Op, path: bytes, data: bytes) -> bytes | None:
    """Return what an op makes of a file, or None if it is invalid or does not apply cleanly."""
    if any(ir.invalid_fields(op)) or b"\0" in data:
        return None
    port = Folder("the port", {}, lambda node: b"")
    port.place(path, NewFile(Kind.FILE, data))
    return None if apply_steps([op], port, port) else port.read(path)
