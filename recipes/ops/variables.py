"""Ops on a Makefile's assignments."""

from protocol.diagnostics import Code, Problem, quote
from recipes.makefile import Form, Line, split_value
from recipes.ops.editor import Editor
from recipes.ops.matching import AtLines, Missing
from recipes.overlay import ir

_PICK_ONE = "use `mk eval` to set it after them all, or a `text` op to pick one"


def assign(mk: Editor, op: ir.VarSet) -> bytes:
    """Replace the variable's one assignment, or add one at the head point."""
    line = op.name + b"= " + op.value
    index = _the_assignment(mk, op.name)
    if index is not None:
        return mk.replace(index, index + 1, [line])
    return _insert_once(mk, mk.head_point(), line)


def evaluate(mk: Editor, op: ir.VarEval) -> bytes:
    """Add a `:=` assignment at the tail point."""
    return _insert_once(mk, mk.tail_point(), op.name + b":= " + op.value)


def shell(mk: Editor, op: ir.VarShell) -> bytes:
    """Add a `!=` assignment at the tail point."""
    return _insert_once(mk, mk.tail_point(), op.name + b"!= " + op.value)


def unset(mk: Editor, op: ir.VarUnset) -> bytes:
    index = _the_assignment(mk, op.name)
    if index is None:
        raise _no_assignment(mk, op.name)
    return mk.replace(index, index + 1, [])


def add(mk: Editor, op: ir.TokenAdd) -> bytes:
    """Add words to a variable, unless a top-level assignment has them.

    A lone, simple assignment is extended in place. Any others are left alone, and get a `+=`.
    """
    found = mk.find(Form.ASSIGNMENT, op.name)
    lines = [mk.lines[index] for index in found]
    if any(line.top_level and has_words(line, op.value) for line in lines):
        return mk.unchanged
    if not lines:
        return _insert_once(mk, mk.head_point(), op.name + b"= " + op.value)
    only = lines[0]
    simple = only.top_level and only.number == only.last_number and only.operator != b"!="
    if len(lines) == 1 and simple:
        words, comment = split_value(only.value)
        return mk.replace(found[0], found[0] + 1, [_rewritten(only, [*words, op.value], comment)])
    point = _append_point(mk, found)
    return mk.replace(point, point, [op.name + b"+= " + op.value])


def remove(mk: Editor, op: ir.TokenRemove) -> bytes:
    """Remove a word from the one assignment that has it, and the assignment if it is then empty."""
    values = {
        index: split_value(mk.lines[index].value) for index in mk.find(Form.ASSIGNMENT, op.name)
    }
    if not values:
        raise _no_assignment(mk, op.name)
    holders = [index for index, (words, _) in values.items() if op.value in words]
    index = mk.one(holders, f"assignment to {quote(op.name)} has {quote(op.value)}", _PICK_ONE)
    if index is None:
        present = [word for words, _ in values.values() for word in words]
        raise Missing(f"word {quote(op.value)} in {quote(op.name)}", op.value, present)
    words, comment = values[index]
    words = [word for word in words if word != op.value]
    lines = [_rewritten(mk.lines[index], words, comment)] if words else []
    return mk.replace(index, index + 1, lines)


def bump(mk: Editor, op: ir.Bump) -> bytes:
    """Raise PORTREVISION. Refuse if it is no plain integer, or another file may set it."""
    index = _the_assignment(mk, op.name)
    if any(mk.lines[master].top_level for master in mk.find(Form.ASSIGNMENT, b"MASTERDIR")):
        raise _cannot_bump("the port has a MASTERDIR, whose Makefile may set the revision")
    if index is None:
        if any(mk.lines[at].value.lstrip().startswith(b'"') for at in mk.find(Form.INCLUDE)):
            raise _cannot_bump("there is no PORTREVISION here, and a quoted .include may set it")
        return mk.insert(mk.head_point(), [b"%s= %d" % (op.name, op.by)])
    line = mk.lines[index]
    words, comment = split_value(line.value)
    if not line.top_level:
        raise _cannot_bump("the PORTREVISION on line {} is inside a block", line.number)
    integer = len(words) == 1 and words[0].isdigit() and len(words[0]) < 10
    if line.operator not in (b"=", b"?=") or not integer:
        raise _cannot_bump("line {} does not set an integer with = or ?=", line.number)
    revision = b"%d" % (int(words[0]) + op.by)
    return mk.replace(index, index + 1, [_rewritten(line, [revision], comment)])


def _the_assignment(mk: Editor, name: bytes) -> int | None:
    return mk.one(mk.find(Form.ASSIGNMENT, name), f"assignment to {quote(name)}", _PICK_ONE)


def _insert_once(mk: Editor, point: int, line: bytes) -> bytes:
    return mk.unchanged if mk.holds_anywhere([line]) else mk.insert(point, [line])


def has_words(line: Line, value: bytes) -> bool:
    """Return whether an assignment has the words of `value`, in a row."""
    words, run = split_value(line.value)[0], split_value(value)[0]
    starts = range(len(words) - len(run) + 1) if all(word in words for word in run) else ()
    if any(words[at : at + len(run)] == run for at in starts):
        return True
    # A stray quote pairs up differently inside a line than alone, so try the plain ending too.
    return (b" " + b" ".join(words)).endswith(b" " + b" ".join(run))


def _append_point(mk: Editor, assignments: list[int]) -> int:
    """Return where a `+=` goes: the head point, or below the last assignment to undo it there."""
    head = mk.head_point()
    later = [index for index in assignments if index >= head and _overwrites(mk.lines[index])]
    if not later:
        return head
    block = mk.lines[later[-1]].outermost
    if block is None:
        return later[-1] + 1
    closer = mk.lines[block].closer
    includes = any(line.form is Form.INCLUDE for line in mk.lines[block:closer])
    return (later[-1] if includes else closer) + 1


def _overwrites(line: Line) -> bool:
    value = b" ".join(split_value(line.value)[0])
    keeps = any(b"${" + line.name + after in value for after in (b"}", b":"))
    return line.operator in (b"=", b":=", b"!=") and not keeps


def _rewritten(line: Line, words: list[bytes], comment: bytes) -> bytes:
    return b" ".join([line.name + line.operator, *words, *([comment] if comment else [])])


def _no_assignment(mk: Editor, name: bytes) -> Missing:
    names = [mk.lines[index].name for index in mk.find(Form.ASSIGNMENT)]
    return Missing(f"assignment to {quote(name)}", name, names)


def _cannot_bump(reason: str, line: int = 0) -> Problem:
    remedy = 'state the revision with `mk set PORTREVISION "N"`, or bump the port that sets it'
    code, message = Code.E_APPLY_BUMP_UNSUPPORTED, f"cannot bump: {reason}"
    return AtLines(code, lambda number: message.format(number(line)), remedy)
