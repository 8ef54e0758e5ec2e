"""The text of an overlay's ops as a list of statements to edit. All else in it is left as it is."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from protocol.diagnostics import Code, Problem, show
from recipes.overlay import dsl, ir
from recipes.overlay.dsl.lexer import Lexer
from recipes.overlay.dsl.printer import statement_of
from recipes.overlay.dsl.silences import is_silence
from recipes.overlay.manifest import ops_to_toml, read_manifest
from recipes.patch.model import physical_lines

Scope = tuple[str, ...]
EVERY: Scope = (ir.ANY,)


@dataclass(eq=False)
class Passage:
    """One statement with the lines above it, or else the lines at the end of the file."""

    line: int  # where the statement began; 0 for a new one
    above: bytes  # blank lines, and the comments that stand apart
    comments: bytes  # those right above it
    text: bytes
    scope: Scope  # of an op, or that a `target` opens; empty for any other statement
    op: ir.Op | None = None
    remarks: bytes = b""  # the comments at the ends of its lines, each as a line of its own
    is_deleted: bool = False  # and no other statement has taken its place


class OpsText:
    """An `overlay.dops` as plain text, to be changed through `passages` and then printed."""

    def __init__(self, text: bytes) -> None:
        self.passages = self._read(text)
        self._last_scope = [EVERY, *(each.scope for each in self.passages if each.scope)][-1]

    def at(self, line: int | None) -> Passage:
        return next(each for each in self.passages if each.line == line and each.op)

    def insert_after(self, passage: Passage, ops: Iterable[ir.Op], scope: Scope) -> list[Passage]:
        new = [Passage(0, b"", b"", self._written(op), scope, op) for op in ops]
        at = self.passages.index(passage) + 1
        self.passages[at:at] = new
        return new

    def append(self, ops: Iterable[ir.Op], scope: Scope) -> None:
        self.insert_after(self.passages[-1], ops, scope)

    def replace(self, passage: Passage, ops: Sequence[ir.Op]) -> None:
        """Put these ops in a statement's place. Its comments stay."""
        if ops and passage.op and _bare(ops[0]) == _bare(passage.op):
            self.insert_after(passage, ops[1:], passage.scope)
            return
        self.insert_after(passage, ops, passage.scope)
        comments = physical_lines(passage.comments + passage.remarks)
        passage.comments = b"".join(line for line in comments if ops or not is_silence(line))
        passage.text, passage.op, passage.scope = b"", None, ()
        passage.is_deleted = not ops

    def hoist(self, passage: Passage, above: Passage) -> None:
        """Move a statement, with its comments, above another."""
        self.passages.remove(passage)
        self.passages.insert(self.passages.index(above), passage)
        passage.above, above.above = above.above + passage.above.lstrip(b"\n"), b""

    def __bytes__(self) -> bytes:
        pieces, scope = [], EVERY
        for each in self._set_apart():
            is_moved = each.op is not None and each.scope != scope
            scope = each.scope or scope
            pieces += [each.above, _target(scope) if is_moved else b"", each.comments, each.text]
        # Whatever someone adds at the end is to have the scope that it would have had.
        return b"".join([*pieces, _target(self._last_scope) if scope != self._last_scope else b""])

    def _set_apart(self) -> list[Passage]:
        """Return the passages, with a blank line below the comments of a deleted statement."""
        is_open = False  # whether the text so far ends in such comments
        for each in self.passages:
            if each.above or each.comments or each.text or each.op:
                if is_open and not each.above.startswith(b"\n"):
                    each.above = b"\n" + each.above
                is_open = each.is_deleted and bool(each.comments)
        return self.passages

    def _written(self, op: ir.Op) -> bytes:
        return statement_of(op)

    def _read(self, text: bytes) -> list[Passage]:
        lines, parsed, lexer = physical_lines(text), dsl.parse(text), Lexer(text, [])
        ops = {at.line: op for at, op in zip(parsed.positions, parsed.overlay.ops, strict=True)}
        passages, done, scope = [], 0, EVERY
        for tokens in lexer.statements():
            line, is_target = tokens[0].line, tokens[0].text == b"target"
            if is_target:
                scope = tuple(show(b"".join(token.text for token in tokens[1:])).split(","))
            own = range(line, lexer.number + 1)
            passage = _passage(lines, done, line, lexer.number)
            passage.op, passage.scope = ops.get(line), scope if is_target or line in ops else ()
            passage.remarks = b"".join(
                lexer.comments[n] + b"\n" for n in own if n in lexer.comments
            )
            passages.append(passage)
            done = lexer.number
        return [*passages, Passage(0, b"".join(lines[done:]), b"", b"", ())]


class TomlOpsText(OpsText):
    """The same for the `[[ops]]` of an `overlay.toml`, each of which states its own scope."""

    def __bytes__(self) -> bytes:
        pieces = []
        for each in self._set_apart():
            text = each.text
            if each.op and (not each.line or each.scope != (each.op.target,)):
                ops = (replace(each.op, target=branch) for branch in each.scope)
                text = (b"" if each.line else b"\n") + ops_to_toml(ops).encode()
            pieces += [each.above, each.comments, text]
        return b"".join(pieces)

    def _written(self, op: ir.Op) -> bytes:
        return b""  # it is written once its scope is settled

    def _read(self, text: bytes) -> list[Passage]:
        lines, manifest = physical_lines(text), read_manifest(text)
        passages, done = [], 0
        for position, op in zip(manifest.positions, manifest.overlay.ops, strict=True):
            line = position.line or 0
            if not lines[line - 1].lstrip().startswith(b"[["):
                message = "the ops of overlay.toml are written inline, and cannot be edited"
                raise Problem(Code.E_MIGRATE, message, "write them as [[ops]] tables")
            others = (n for n in range(line, len(lines)) if _OTHER_TABLE.match(lines[n]))
            stop = next(others, len(lines))
            while lines[stop - 1].strip()[:1] in b"#":
                stop -= 1
            passages.append(passage := _passage(lines, done, line, stop))
            passage.op, passage.scope, done = op, (op.target,), stop
        return [*passages, Passage(0, b"".join(lines[done:]), b"", b"", ())]


_OTHER_TABLE = re.compile(rb"\s*\[(?!ops\.)\[?\s*[\w.]+\s*\]")


def _passage(lines: list[bytes], done: int, first: int, last: int) -> Passage:
    """Return the statement on lines `first` to `last`, with what lies between it and `done`."""
    top = first - 1
    while top > done and lines[top - 1].lstrip().startswith(b"#"):
        top -= 1
    pieces = lines[done:top], lines[top : first - 1], lines[first - 1 : last]
    above, comments, text = map(b"".join, pieces)
    return Passage(first, above, comments, text, ())


def _bare(op: ir.Op) -> ir.Op:
    return replace(op, id="", target=ir.ANY, on_missing="error")


def _target(scope: Scope) -> bytes:
    return b"target %b\n" % ",".join(scope).encode()
