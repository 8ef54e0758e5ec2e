"""Ops on a Makefile's conditionals and includes."""

from protocol.diagnostics import quote
from recipes.makefile import Form, fold, fold_condition
from recipes.ops.editor import Editor
from recipes.ops.matching import Missing
from recipes.overlay import ir


def disable(mk: Editor, op: ir.BlockDisable) -> bytes:
    """Replace the condition of an `.if` or `.elif` by 0."""
    return _recondition(mk, op.condition, b"0", op.contains)


def replace_condition(mk: Editor, op: ir.ReplaceCondition) -> bytes:
    return _recondition(mk, op.from_, op.to, op.contains)


def set_block(mk: Editor, op: ir.BlockSet) -> bytes:
    """Replace the whole `.if` block on the op's condition, or add one if there is none."""
    block = [b".if " + op.condition, *op.recipe, b".endif"]
    index = _the_block(mk, _conditions(mk, b"if"), op.condition, op.contains)
    if index is None:
        return mk.insert_paragraph(block)
    return mk.replace(index, mk.lines[index].closer + 1, block)


def ensure_include(mk: Editor, op: ir.IncludeEnsure) -> bytes:
    """Add an `.include` at the tail point, unless the file has it in either kind of quotes."""
    forms = (b"<" + op.name + b">", b'"' + op.name + b'"')
    if any(fold(mk.lines[index].value).startswith(forms) for index in mk.find(Form.INCLUDE)):
        return mk.unchanged
    return mk.insert(mk.tail_point(), [b".include " + forms[0]])


def _recondition(mk: Editor, old: bytes, new: bytes, contains: bytes | None) -> bytes:
    conditions = _conditions(mk, b"if", b"elif")
    index = _the_block(mk, conditions, old, contains)
    if index is not None:
        return mk.replace(index, index + 1, [b"." + mk.lines[index].name + b" " + new])
    subject = f"`.if` or `.elif` on {quote(old)}"
    if contains and fold(old) in conditions.values():
        raise Missing(f"{subject} that contains {quote(contains)}")
    raise Missing(subject, old, conditions.values())


def _conditions(mk: Editor, *keywords: bytes) -> dict[int, bytes]:
    forms = (Form.IF, Form.ELIF)
    return {
        index: fold_condition(line.value)
        for index, line in enumerate(mk.lines)
        if line.name in keywords and line.form in forms
    }


def _the_block(
    mk: Editor, conditions: dict[int, bytes], condition: bytes, contains: bytes | None
) -> int | None:
    """Return the index of the one block that matches, or None. Several are an error."""
    wanted = fold(condition)
    matches = [
        index
        for index, found in conditions.items()
        if found == wanted
        and (contains or b"") in mk.text(index, mk.lines[index].closer + 1).replace(b"\r\n", b"\n")
    ]
    remedy = 'add `contains "..."`, with text that only the wanted block has'
    return mk.one(matches, f"block on {quote(condition)}", remedy)
