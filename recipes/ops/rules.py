"""Ops on a Makefile's rules, which the language calls targets."""

from protocol.diagnostics import quote
from recipes.makefile import Form, fold
from recipes.ops.editor import Editor
from recipes.ops.matching import Missing
from recipes.overlay import ir


def set_rule(mk: Editor, op: ir.TargetSet) -> bytes:
    """Replace a rule and its recipe, or add the rule if there is none."""
    lines = [op.name + b":", *op.recipe]
    rule = _find(mk, op.name)
    if rule is None:
        return mk.insert_paragraph(lines)
    return mk.replace(rule, mk.recipe_end(rule), lines)


def append(mk: Editor, op: ir.TargetAppend) -> bytes:
    """Add lines to a rule's recipe, unless it already ends with them."""
    rule = _require(mk, op.name)
    end = mk.recipe_end(rule)
    if any(mk.holds(op.recipe, start, end) for start in range(rule + 1, end + 1)):
        return mk.unchanged
    return mk.insert(end, op.recipe)


def remove(mk: Editor, op: ir.TargetRemove) -> bytes:
    rule = _require(mk, op.name)
    return mk.replace(rule, mk.recipe_end(rule), [])


def rename(mk: Editor, op: ir.TargetRename) -> bytes:
    rule = _require(mk, op.old)
    line = mk.lines[rule]
    names = line.text[: -len(line.value) - 1]
    indent = names[: len(names) - len(names.lstrip())]
    rest = line.text[len(names.rstrip(b" \t")) :].removesuffix(b"\n").removesuffix(b"\r")
    return mk.replace(rule, rule + 1, [indent + op.new + rest])


def _find(mk: Editor, name: bytes) -> int | None:
    remedy = "use a `text` op or a patch to pick one"
    return mk.one(mk.find(Form.RULE, fold(name)), f"rule for {quote(name)}", remedy)


def _require(mk: Editor, name: bytes) -> int:
    rule = _find(mk, name)
    if rule is None:
        names = [mk.lines[index].name for index in mk.find(Form.RULE)]
        raise Missing(f"rule for {quote(name)}", name, names)
    return rule
