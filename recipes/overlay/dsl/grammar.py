"""The statements, written as the manual shows them. The parser and its errors both read this."""

import re
from typing import NamedTuple

from recipes.overlay import ir

_MISSING = " [on-missing <on_missing>]"
_CONTAINS = ' [contains "<contains>"]'
_BODY = " <<'TAG'"

# A bare word stands for itself, <field> is a word or a string, and "<field>" is a string.
OPS: dict[str, type[ir.Op]] = {
    'mk set <name> "<value>"' + _MISSING: ir.VarSet,
    'mk eval <name> "<value>"': ir.VarEval,
    'mk shell <name> "<value>"': ir.VarShell,
    "mk unset <name>" + _MISSING: ir.VarUnset,
    "mk add <name> <value>" + _MISSING: ir.TokenAdd,
    "mk remove <name> <value>" + _MISSING: ir.TokenRemove,
    "mk bump <name> [by <by>]": ir.Bump,
    'mk disable-if condition "<condition>"' + _CONTAINS + _MISSING: ir.BlockDisable,
    'mk replace-if from "<from>" to "<to>"' + _CONTAINS + _MISSING: ir.ReplaceCondition,
    'mk block set condition "<condition>"' + _CONTAINS + _BODY: ir.BlockSet,
    "mk ensure-include <name>": ir.IncludeEnsure,
    "mk target set <name>" + _BODY: ir.TargetSet,
    "mk target append <name>" + _BODY: ir.TargetAppend,
    "mk target remove <name>" + _MISSING: ir.TargetRemove,
    "mk target rename <old> -> <new>" + _MISSING: ir.TargetRename,
    "file copy <src> -> <dst>": ir.FileCopy,
    "file materialize <src> -> <dst>": ir.FileMaterialize,
    "file remove <path>" + _MISSING: ir.FileRemove,
    'text line-remove file <file> exact "<exact>"' + _MISSING: ir.LineRemove,
    'text line-insert-after file <file> anchor "<anchor>" line "<line>"'
    + _MISSING: ir.LineInsertAfter,
    'text replace-once file <file> from "<from>" to "<to>"' + _MISSING: ir.ReplaceOnce,
    "patch apply <path>": ir.PatchApply,
}
DIRECTIVES = (
    "port <origin>",
    "type <type>",
    'reason "<text>"',
    'maintainer "<text>"',
    "target <selectors>",
)


class Field(NamedTuple):
    """A place in a statement for a value, which must be in double quotes if it is `quoted`."""

    name: str
    quoted: bool


class Statement(NamedTuple):
    """The syntax of one statement. `op` is what it makes, or None for a directive."""

    usage: str
    head: tuple[bytes, ...]  # the keywords before the first field
    body: tuple[bytes | Field, ...]
    options: dict[bytes, Field]  # by keyword, in any order
    heredoc: bool
    op: type[ir.Op] | None


def _field(text: str) -> Field:
    name = text.strip('"<>')
    return Field("from_" if name == "from" else name, text.startswith('"'))


def _compile(usage: str) -> Statement:
    options = {key.encode(): _field(text) for key, text in re.findall(r"\[(\S+) (\S+)\]", usage)}
    required = re.sub(r" \[.*?\]", "", usage).removesuffix(_BODY).split()
    parts = [_field(text) if "<" in text else text.encode() for text in required]
    head = next(index for index, part in enumerate(parts) if isinstance(part, Field))
    return Statement(
        usage.replace("<on_missing>", "error|warn|noop"),
        tuple(word.encode() for word in required[:head]),
        tuple(parts[head:]),
        options,
        usage.endswith(_BODY),
        OPS.get(usage),
    )


STATEMENTS = {statement.head: statement for statement in map(_compile, [*DIRECTIVES, *OPS])}
