"""What an overlay means: the one typed form that is ever executed.

Text is bytes, because an overlay may carry any encoding into a port. An op is checked once,
where it is read (`invalid_fields`), and trusted after that.
"""

import posixpath
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, TypeAlias, get_args

import msgspec

from protocol import limits
from protocol.diagnostics import quote
from protocol.objects import is_entry_name
from recipes.makefile import Form, Makefile, fold

ANY = "@any"

OnMissing: TypeAlias = Literal["error", "warn", "noop"]
OverlayType: TypeAlias = Literal["port", "mask", "dport", "lock"]
OVERLAY_TYPES: tuple[OverlayType, ...] = get_args(OverlayType)


class BaseOp(
    msgspec.Struct, frozen=True, kw_only=True, tag_field="kind", forbid_unknown_fields=True
):
    """The fields of every op. `target` is the branch that it applies on, or `@any`."""

    id: str = ""
    target: str = ANY
    on_missing: OnMissing = "error"

    @property
    def kind(self) -> str:
        return str(self.__struct_config__.tag)


class MkOp(BaseOp, frozen=True, kw_only=True):
    """An op that edits a Makefile."""

    file: bytes = b"Makefile"


class VarSet(MkOp, frozen=True, tag="mk.var.set"):
    name: bytes
    value: bytes


class VarEval(MkOp, frozen=True, tag="mk.var.eval"):
    name: bytes
    value: bytes


class VarShell(MkOp, frozen=True, tag="mk.var.shell"):
    name: bytes
    value: bytes


class VarUnset(MkOp, frozen=True, tag="mk.var.unset"):
    name: bytes


class TokenAdd(MkOp, frozen=True, tag="mk.var.token_add"):
    name: bytes
    value: bytes


class TokenRemove(MkOp, frozen=True, tag="mk.var.token_remove"):
    name: bytes
    value: bytes


class Bump(MkOp, frozen=True, tag="mk.var.bump"):
    name: bytes = b"PORTREVISION"
    by: int = 1


class BlockDisable(MkOp, frozen=True, tag="mk.block.disable"):
    condition: bytes
    contains: bytes | None = None


class ReplaceCondition(MkOp, frozen=True, tag="mk.block.replace_condition"):
    from_: bytes = msgspec.field(name="from")
    to: bytes
    contains: bytes | None = None


class BlockSet(MkOp, frozen=True, tag="mk.block.set"):
    condition: bytes
    recipe: tuple[bytes, ...]
    contains: bytes | None = None


class IncludeEnsure(MkOp, frozen=True, tag="mk.include.ensure"):
    name: bytes


class TargetSet(MkOp, frozen=True, tag="mk.target.set"):
    name: bytes
    recipe: tuple[bytes, ...]


class TargetAppend(MkOp, frozen=True, tag="mk.target.append"):
    name: bytes
    recipe: tuple[bytes, ...]


class TargetRemove(MkOp, frozen=True, tag="mk.target.remove"):
    name: bytes


class TargetRename(MkOp, frozen=True, tag="mk.target.rename"):
    old: bytes
    new: bytes


class FileCopy(BaseOp, frozen=True, tag="file.copy"):
    src: bytes
    dst: bytes


class FileMaterialize(BaseOp, frozen=True, tag="file.materialize"):
    src: bytes
    dst: bytes


class FileRemove(BaseOp, frozen=True, tag="file.remove"):
    path: bytes


class TextOp(BaseOp, frozen=True):
    """An op that edits any file as plain text."""

    file: bytes


class LineRemove(TextOp, frozen=True, tag="text.line_remove"):
    exact: bytes


class LineInsertAfter(TextOp, frozen=True, tag="text.line_insert_after"):
    anchor: bytes
    line: bytes


class ReplaceOnce(TextOp, frozen=True, tag="text.replace_once"):
    from_: bytes = msgspec.field(name="from")
    to: bytes


class PatchApply(BaseOp, frozen=True, tag="patch.apply"):
    path: bytes


class Purge(BaseOp, frozen=True, tag="legacy.purge"):
    """A line of `diffs/REMOVE`, which removes a file or a whole directory if it is there.

    Users cannot write it as an op.
    """

    path: bytes


Op: TypeAlias = (
    VarSet
    | VarEval
    | VarShell
    | VarUnset
    | TokenAdd
    | TokenRemove
    | Bump
    | BlockDisable
    | ReplaceCondition
    | BlockSet
    | IncludeEnsure
    | TargetSet
    | TargetAppend
    | TargetRemove
    | TargetRename
    | FileCopy
    | FileMaterialize
    | FileRemove
    | LineRemove
    | LineInsertAfter
    | ReplaceOnce
    | PatchApply
)
Step: TypeAlias = Op | Purge


class Overlay(msgspec.Struct, frozen=True):
    """An overlay's settings, and its ops for all branches."""

    port: bytes = b""
    type: OverlayType = "port"
    reason: bytes = b""
    maintainer: bytes = b""
    ops: tuple[Op, ...] = ()


class Position(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """Where an op was written. It stays beside the IR, so that moving a line changes nothing."""

    line: int | None = None
    column: int | None = None


def op_id(number: int, kind: str) -> str:
    return f"op-{number:04}-{kind.replace('.', '-')}"


def overlay_source(step: Step) -> bytes | None:
    """Return the file of the overlay directory that `step` reads, if any."""
    if isinstance(step, FileMaterialize):
        return step.src
    return step.path if isinstance(step, PatchApply) else None


def _reads_back(name: bytes, ending: bytes, form: Form) -> bool:
    """Return whether a line that an op writes with `name` would parse back to that name."""
    line, *more = Makefile(name + ending).lines
    return not more and line.form is form and bool(name) and line.name == fold(name)


_Shape: TypeAlias = tuple[Callable[[bytes], object], str]
_VARIABLE: _Shape = (lambda name: _reads_back(name, b"=", Form.ASSIGNMENT), "a variable's name")
_RULE: _Shape = (lambda name: _reads_back(name, b":", Form.RULE), "a rule's name")
_INCLUDE: _Shape = (re.compile(rb'[^\s<>"#]+').fullmatch, "a bare name, with no brackets or quotes")
_CONDITION: _Shape = (bytes.strip, "a condition")
_SOME_TEXT: _Shape = (len, "some text to look for")
_ONE_LINE: _Shape = (lambda text: b"\n" not in text, "one line")


def invalid_fields(op: Op) -> Iterator[tuple[str, str]]:
    """Yield each field whose value could never work, and why."""
    shapes = {}
    match op:
        case VarSet() | VarEval() | VarShell() | VarUnset() | TokenAdd() | TokenRemove():
            shapes = {"name": _VARIABLE}
        case Bump():
            shapes = {"name": (b"PORTREVISION".__eq__, "PORTREVISION")}
            if not 1 <= op.by <= 99:
                yield "by", f"`by` is {op.by}, and must be from 1 to 99"
        case BlockDisable() | BlockSet():
            shapes = {"condition": _CONDITION}
        case ReplaceCondition():
            shapes = {"from_": _CONDITION, "to": _CONDITION}
        case IncludeEnsure():
            shapes = {"name": _INCLUDE}
        case TargetSet() | TargetAppend() | TargetRemove():
            shapes = {"name": _RULE}
        case TargetRename():
            shapes = {"old": _RULE, "new": _RULE}
        case LineRemove():
            shapes = {"exact": _ONE_LINE}
        case LineInsertAfter():
            shapes = {"anchor": _ONE_LINE}
        case ReplaceOnce():
            shapes = {"from_": _SOME_TEXT}
    for field, (fits, meaning) in shapes.items():
        if not fits(value := getattr(op, field)):
            yield field, f"{quote(value)} is not {meaning}"


def patterns(step: Step) -> list[bytes]:
    """Return the step's paths that seem meant to match several files."""
    paths = (getattr(step, field, b"") for field in ("src", "dst", "path", "file"))
    return [path for path in paths if re.search(rb"[*?]|\[.+\]|\{.*,.*\}", path)]


def no_patterns(path: bytes) -> tuple[str, str]:
    """Return the message and the remedy for a path that `patterns` found."""
    message = f"{quote(path)} is taken as one name: paths have no wildcards"
    return message, "write an op for each file"


DEEPEST = limits.DEPTH - 2  # a port is two levels down
_LONGEST_NAME = 255
_LONGEST_PATH = 768  # leaves room for the output's own path within a BSD's 1024


def clean_path(path: bytes) -> bytes | None:
    """Normalize a relative path. Return None if it leaves its root, or is too long or too deep."""
    path = posixpath.normpath(path)
    names = path.split(b"/")
    fits = len(path) <= _LONGEST_PATH and max(map(len, names)) <= _LONGEST_NAME
    fits &= len(names) <= DEEPEST
    return path if fits and all(map(is_entry_name, names)) else None


def overlay_files(steps: Iterable[Step]) -> set[bytes]:
    """Return the normalized paths of the overlay's files that these steps read."""
    sources = filter(None, map(overlay_source, steps))
    return set(filter(None, map(clean_path, sources)))
