"""The `mk` ops for a change to a Makefile. They outlast upstream's edits better than text does.

Such an op chooses its own place and spacing, so its result is seldom the user's to the byte.
They are offered only if it means the same, and whoever takes them must have bmake confirm that.
"""

import re
from collections.abc import Iterator

from msgspec.structs import replace

from recipes.check.lints import SYSTEM_FLAGS
from recipes.compose.port import MAKEFILE
from recipes.makefile import Form, Line, Makefile, evenly_spaced, fold, split_value
from recipes.migrate.derive import applied_to, edit_ops, gist
from recipes.overlay import ir
from recipes.patch.changes import Change, applied, changes, line_by_line
from recipes.repair.saving.meaning import unlike_names

_PLAIN_WORD = re.compile(rb"\w[\w:,.+-]*")  # such as a USES; a flag may need the word after it


def structured_ops(old: bytes, new: bytes) -> list[ir.Op] | None:
    """Return `mk` ops for what they can do, after `text` ops for the rest, or else None."""
    before, after = Makefile(old), Makefile(new)
    if before.imbalance or after.imbalance:
        return None
    lines = [line.text for line in before.lines]
    made = line_by_line(changes(lines, [line.text for line in after.lines]))
    # For each change, the ops that may make it, the best first.
    ways = {change: list(_ways_for(before, change)) for change in made}
    while ops := [op for some in ways.values() if some for op in some[0]]:
        edited = b"".join(applied(lines, (change for change in made if not ways[change])))
        data: bytes | None = edited
        for op in ops:
            data = data and applied_to(op, MAKEFILE, data)
        if data is None:
            return None
        if not (unlike := unlike_names(data, new)):
            first = edit_ops(MAKEFILE, old, edited, respace=False)
            return None if first is None else [*first, *ops]
        wrong = [c for c in made if ways[c] and not unlike.isdisjoint(_names(before, c))]
        if not wrong:
            return None
        for change in wrong:
            del ways[change][0]
    return None


def _names(makefile: Makefile, change: Change) -> set[bytes]:
    """Return the variables and rules that a change sets."""
    lines = [*makefile.lines[change.start : change.stop], *Makefile(b"".join(change.new)).lines]
    return {line.name for line in lines if line.form in (Form.ASSIGNMENT, Form.RULE)}


def _ways_for(makefile: Makefile, change: Change) -> Iterator[list[ir.Op]]:
    for evaluates in (False, True):
        if ops := _ops_for(makefile, change, evaluates):
            yield ops


def _ops_for(makefile: Makefile, change: Change, evaluates: bool) -> list[ir.Op] | None:
    """Return the ops for one change of logical lines, or None if `mk` ops cannot make all of it.

    With `evaluates`, `mk eval` is used in place of `mk set` for a new line.
    """
    removed = [line for line in makefile.lines[change.start : change.stop] if line.text.strip()]
    added = Makefile(b"".join(change.new))
    lines = [line for line in added.lines if line.text.strip()]
    if added.imbalance or not (removed or lines):
        return None
    if len(removed) == len(lines) == 1 and removed[0].name == lines[0].name:
        return None if evaluates else list(_reworded(makefile, removed[0], lines[0]))
    found = [_unset(makefile, line) for line in removed]
    found += _statements(makefile, added, change.start, evaluates)
    return None if None in found else [op for op in found if op]


def _is_only(makefile: Makefile, line: Line) -> bool:
    return line.form is Form.ASSIGNMENT and len(makefile.find(Form.ASSIGNMENT, line.name)) == 1


def _unset(makefile: Makefile, line: Line) -> ir.Op | None:
    return ir.VarUnset(name=line.name) if _is_only(makefile, line) else None


def _reworded(makefile: Makefile, old: Line, new: Line) -> Iterator[ir.Op]:
    """Yield the ops that turn one assignment into another, if there are any."""
    (had, remark), (has, comment) = split_value(old.value), split_value(new.value)
    if not (
        old.form is new.form is Form.ASSIGNMENT
        and (old.operator, remark) == (new.operator, comment)
    ):
        return
    kept = [word for word in had if word in has]
    if not kept or (old.name.endswith((b"COMMENT", b"_DESC")) and has[: len(kept)] != kept):
        if _is_only(makefile, old) and old.top_level and old.operator == b"=" and not comment:
            yield ir.VarSet(name=old.name, value=_value(new))
    elif has[: len(kept)] == kept:
        yield from (
            ir.TokenRemove(name=old.name, value=w) for w in dict.fromkeys(had) if w not in has
        )
        yield from _additions(old.name, has[len(kept) :])


def _value(line: Line) -> bytes:
    """Return an assignment's value as an op states it, on one line."""
    return line.value.strip() if line.number == line.last_number else evenly_spaced(line.value)


def _additions(name: bytes, words: list[bytes]) -> list[ir.Op]:
    values = words if all(map(_PLAIN_WORD.fullmatch, words)) else [b" ".join(words)]
    return [ir.TokenAdd(name=name, value=value) for value in values]


def _statements(
    makefile: Makefile, added: Makefile, at: int, evaluates: bool
) -> Iterator[ir.Op | None]:
    """Yield the ops for the lines that are added at `at`, and None for each that has no op."""
    is_top_level = at >= len(makefile.lines) or makefile.lines[at].top_level
    includes = [index for index in makefile.find(Form.INCLUDE) if index >= at]
    is_in_the_tail = is_top_level and includes == [makefile.tail_point()]
    index = 0
    while index < len(added.lines):
        line, stop = added.lines[index], index + 1
        if line.form is Form.RULE:
            stop = added.recipe_end(index)
        elif line.form is Form.IF:
            stop = line.closer + 1
        body, index = tuple(added.text(index + 1, stop).splitlines()), stop
        if line.form is Form.RULE and is_top_level and body and not line.value.strip():
            is_new = not makefile.find(Form.RULE, line.name)
            yield ir.TargetSet(name=line.name, recipe=body) if is_new else None
        elif line.form is Form.IF and line.name == b"if" and is_in_the_tail:
            known = (fold(makefile.lines[n].value) for n in makefile.find(Form.IF))
            block = ir.BlockSet(condition=fold(line.value), recipe=body[:-1])
            yield block if block.condition not in known else None
        elif line.form is Form.ASSIGNMENT and is_top_level:
            yield from _assignment(makefile, line, evaluates)
        elif line.text.strip():
            yield None


def _assignment(makefile: Makefile, line: Line, evaluates: bool) -> Iterator[ir.Op | None]:
    (words, comment), others = split_value(line.value), makefile.find(Form.ASSIGNMENT, line.name)
    if comment or (line.operator == b"+=" and not words):
        yield None
    elif line.operator in (b":=", b"!=") or (evaluates and line.operator == b"="):
        yield (ir.VarShell if line.operator == b"!=" else ir.VarEval)(line.name, _value(line))
    elif line.operator == b"=" and not others:
        yield ir.VarSet(name=line.name, value=_value(line))
    elif line.operator == b"+=" and (others or line.name not in SYSTEM_FLAGS):
        yield from _additions(line.name, words)
    else:
        yield None


def restated(op: ir.Step, path: bytes, old: bytes, new: bytes) -> ir.Op | None:
    """Return an op with the value or the body that turns `old` into `new`, if there is one."""
    made = changes(old.splitlines(), new.splitlines())
    added = [line for change in made for line in change.new]
    makefile, drafts = Makefile(new), list[ir.Op]()
    if isinstance(op, ir.VarSet | ir.VarEval | ir.VarShell):
        lines = (makefile.lines[at] for at in makefile.find(Form.ASSIGNMENT, op.name))
        drafts = [replace(op, value=_value(line)) for line in lines]
    elif isinstance(op, ir.Bump):
        rise = _number(makefile, op.name) - _number(Makefile(old), op.name)
        drafts = [replace(op, by=rise)] if rise > 0 else []
    elif isinstance(op, ir.TargetSet | ir.BlockSet):
        is_rule = isinstance(op, ir.TargetSet)
        for at in makefile.find(Form.RULE if is_rule else Form.IF):
            stop = makefile.recipe_end(at) if is_rule else makefile.lines[at].closer
            drafts.append(replace(op, recipe=tuple(makefile.text(at + 1, stop).splitlines())))
    elif isinstance(op, ir.TargetAppend):
        drafts = [replace(op, recipe=tuple(added))]
    elif isinstance(op, ir.ReplaceOnce) and old.count(op.from_) == 1:
        head, _, tail = old.partition(op.from_)
        drafts = [replace(op, to=new[len(head) : len(new) - len(tail)])]
    normalize = gist if isinstance(op, ir.MkOp) else bytes
    results = ((draft, applied_to(draft, path, old)) for draft in drafts)
    return next(
        (draft for draft, data in results if data and normalize(data) == normalize(new)), None
    )


def _number(makefile: Makefile, name: bytes) -> int:
    """Return the first number that is assigned to a variable, or else 0."""
    values = (fold(makefile.lines[at].value) for at in makefile.find(Form.ASSIGNMENT, name))
    return next((int(value) for value in values if value.isdigit()), 0)
