"""Translating a `Makefile.DragonFly`, the *fragment*, into statements of `overlay.dops`.

The framework reads that file at the port's *entrance*: its first include of the framework. An `mk`
op has a place of its own, and is chosen where that should come to the same. Any other text is put
just above the entrance.
"""

from collections.abc import Iterator, Mapping

from recipes.check.lints import SYSTEM_FLAGS
from recipes.compose.port import MAKEFILE
from recipes.makefile import Form, Line, Makefile, fold, split_value
from recipes.overlay import ir
from recipes.overlay.dsl.printer import comments, statement_of


class Untranslatable(Exception):
    """The fragment has no form as ops. The message says why."""


def _entrances(makefile: Makefile) -> list[int]:
    """Return the indexes of the lines that include the framework."""
    includes = makefile.find(Form.INCLUDE)
    return [at for at in includes if fold(makefile.lines[at].value).startswith(b"<bsd.port.")]


class Translator:
    """A translator of one port's fragment.

    `makefiles` are the port's, by name. With `literal`, only rules become `mk` ops.
    """

    def __init__(self, makefiles: Mapping[bytes, bytes], literal: bool) -> None:
        self._literal = literal
        self._port = Makefile(makefiles.get(MAKEFILE, b""))
        self._include: tuple[bytes, bytes] | None = None
        for name in sorted(makefiles, reverse=True):  # the Makefile itself comes last, and wins
            makefile = Makefile(makefiles[name])
            for at in _entrances(makefile)[:1]:
                self._include = name, makefile.lines[at].text.rstrip()
        self._entrance = [*_entrances(self._port), len(self._port.lines)][0]
        self._enters_last = self._entrance >= [0, *self._port.find(Form.INCLUDE)][-1]
        self._copied: set[bytes] = set()  # variables whose order must now be kept
        self._blocks: set[bytes] = set()

    def statements(self, text: bytes) -> Iterator[bytes]:
        """Yield the statements and comments for a fragment's text."""
        fragment, index = Makefile(text.removesuffix(b"\n") + b"\n"), 0
        if fragment.imbalance:
            raise Untranslatable(f"line {fragment.imbalance[0]}: {fragment.imbalance[1]}")
        while index < len(fragment.lines):
            line, stop = fragment.lines[index], index + 1
            if line.form is Form.RULE:
                stop = fragment.recipe_end(index)
            elif line.form in (Form.IF, Form.FOR):
                stop = line.closer + 1
            body, index = fragment.text(index, stop).rstrip(b"\n"), stop
            if body.lstrip().startswith(b"#"):
                yield from comments(body.split(b"\n"))
            elif body.strip():
                if (op := self._op(line, body)) and line.form is Form.ASSIGNMENT:
                    yield from comments([split_value(line.value)[1]])
                yield statement_of(op or self._copy(line, body))

    def _op(self, line: Line, body: bytes) -> ir.Op | None:
        """Return the `mk` op for the rule, block or assignment that `line` begins, if any."""
        inner = tuple(body[len(line.text) :].split(b"\n"))
        if line.form is Form.RULE and not line.value.strip() and len(body) > len(line.text):
            is_new = not self._port.find(Form.RULE, line.name)
            return ir.TargetSet(name=line.name, recipe=inner) if is_new else None
        if self._literal or line.name in self._copied:
            return None
        if line.name == b"if" and line.form is Form.IF and self._enters_last:
            condition = fold(line.value)
            known = (fold(self._port.lines[at].value) for at in self._port.find(Form.IF))
            if condition not in {*known, *self._blocks}:
                self._blocks.add(condition)
                return ir.BlockSet(condition=condition, recipe=inner[:-1])
        return self._assignment(line) if line.form is Form.ASSIGNMENT else None

    def _assignment(self, line: Line) -> ir.Op | None:
        name, value = line.name, b" ".join(split_value(line.value)[0])
        found = self._port.find(Form.ASSIGNMENT, name)
        are_plain = all(at < self._entrance and self._port.lines[at].top_level for at in found)
        if line.operator == b"=" and are_plain and len(found) <= 1:
            return ir.VarSet(name=name, value=value)
        if line.operator == b"+=" and value and (found or name not in SYSTEM_FLAGS):
            return ir.TokenAdd(name=name, value=value)
        if line.operator in (b":=", b"!=") and self._enters_last:
            self._copied.add(name)
            return (ir.VarEval if line.operator == b":=" else ir.VarShell)(name=name, value=value)
        return None

    def _copy(self, line: Line, body: bytes) -> ir.Op:
        """Return an op that puts `body` just above the entrance, as it is written."""
        if self._include is None:
            raise Untranslatable("no Makefile of this port includes the framework")
        self._copied.add(line.name)
        file, include = self._include
        return ir.ReplaceOnce(file=file, from_=include, to=body + b"\n" + include)
