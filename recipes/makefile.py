"""A lossless model of a BSD Makefile. Nothing is evaluated and no include is followed.

The texts of its logical lines, joined, are the file, whatever the file holds.
"""

import re
from bisect import bisect_right
from enum import Enum, auto
from functools import lru_cache
from itertools import starmap
from operator import attrgetter
from typing import TypeAlias

import msgspec

from recipes.overlap import common_start


class Form(Enum):
    """The kinds of logical line. `RECIPE` is a rule's command, and `RAW` is anything else."""

    RAW = auto()
    ASSIGNMENT = auto()
    RULE = auto()
    RECIPE = auto()
    IF = auto()
    ELIF = auto()
    ELSE = auto()
    ENDIF = auto()
    FOR = auto()
    ENDFOR = auto()
    INCLUDE = auto()


class Line(msgspec.Struct, gc=False):
    """A logical line: physical ones joined at a trailing backslash."""

    form: Form
    text: bytes
    name: bytes = b""  # an assignment's variable, a rule's names, a directive's keyword
    operator: bytes = b""  # an assignment's
    value: bytes = b""  # all that follows the operator or keyword, as written
    number: int = 0  # of its first physical line
    offset: int = 0  # of its first byte
    outermost: int | None = None  # the index of the line that opens its outermost block
    closer: int = 0  # for a line that opens or divides a block, the index of its last line

    @property
    def last_number(self) -> int:
        return self.number + self.text.count(b"\n", 0, -1)

    @property
    def top_level(self) -> bool:
        return self.outermost is None


_Parts: TypeAlias = tuple[Form, bytes, bytes, bytes, bytes]  # the first fields of a Line

# As in make, a backslash escapes the next byte, so two at the end of a line do not continue it.
_LOGICAL_LINE = re.compile(rb"(?:[^\\\n]++|\\\r\n|\\.?)*+\n?", re.DOTALL)
_COLON = ord(":")
_DIRECTIVE = re.compile(rb"\.[ \t]*([a-z]+)(?![\w.-])")
_DIRECTIVES = {
    **{b"if" + test: Form.IF for test in (b"", b"def", b"ndef", b"make", b"nmake")},
    **{b"elif" + test: Form.ELIF for test in (b"", b"def", b"ndef", b"make", b"nmake")},
    b"else": Form.ELSE,
    b"endif": Form.ENDIF,
    b"for": Form.FOR,
    b"endfor": Form.ENDFOR,
    b"include": Form.INCLUDE,
}
_OPENS = {Form.ELIF: Form.IF, Form.ELSE: Form.IF, Form.ENDIF: Form.IF, Form.ENDFOR: Form.FOR}
_SIMPLE_ASSIGNMENT = re.compile(rb" *(\w+)[ \t]*([+?:!]?=)")
_STRUCTURE = re.compile(rb"\$[{(]|[{}()]|\\.|[+?:!]?=|[:#]", re.DOTALL)
_CONTINUATION = re.compile(rb"(\\\\)|\\\r?\n[ \t]*")
_BEFORE_COMMENT = re.compile(rb"(?:[^\\#\[]++|\\.?|\[#?)*+", re.DOTALL)
_WORD = re.compile(rb"""(?:"[^"]*+"|'[^']*+'|\S)++""")
_SPACING = re.compile(rb"""\\.|"[^"]*+"|'[^']*+'|\$[{(]|[})]|\s+""")


class Makefile:
    """A Makefile's logical lines, and how its blocks nest.

    `earlier` is another version of the file, whose lines above the first change are reused. Each op
    parses its file again, and most add their lines just below those of the op before.
    """

    def __init__(self, data: bytes, earlier: "Makefile | None" = None) -> None:
        self._data = data
        self.imbalance: tuple[int, str] | None = None  # the first such line, and what is wrong
        self.lines: list[Line] = []
        number, offset = 1, 0
        if earlier and earlier.lines and not earlier.imbalance:
            shared = common_start(data, earlier._data)
            changed = bisect_right(earlier.lines, shared, key=attrgetter("offset")) - 1
            first = earlier.lines[kept := earlier._hoist(changed)]
            self.lines, number, offset = earlier.lines[:kept], first.number, first.offset
        start = len(self.lines)
        self.lines += starmap(Line, map(_classify, _LOGICAL_LINE.findall(data, offset)[:-1]))
        self._nest(start, number, offset)

    def __bytes__(self) -> bytes:
        return b"".join([line.text for line in self.lines])

    def offset(self, index: int) -> int:
        """Return where a line begins, or the file's size for the index after the last."""
        return self.lines[index].offset if index < len(self.lines) else len(self._data)

    def text(self, start: int, stop: int) -> bytes:
        """Return the bytes of the lines from index `start` up to `stop`."""
        return self._data[self.offset(start) : self.offset(stop)]

    def find(self, form: Form, name: bytes | None = None) -> list[int]:
        """Return the index of each line of this form, and of this name if one is given."""
        if name is None:
            return [index for index, line in enumerate(self.lines) if line.form is form]
        lines = enumerate(self.lines)
        return [index for index, line in lines if line.name == name and line.form is form]

    def head_point(self) -> int:
        """Return the top-level index before the first line that may read a variable at once.

        That is a rule, an include, or an assignment that has a colon in its variable's name.
        """
        assignment, readers = Form.ASSIGNMENT, (Form.RULE, Form.INCLUDE)  # an enum is slow to read
        for index, line in enumerate(self.lines):
            if _COLON in line.name if line.form is assignment else line.form in readers:
                return self._hoist(index)
        return len(self.lines)

    def tail_point(self) -> int:
        """Return the top-level index before the last include, or the end if there is none."""
        includes = self.find(Form.INCLUDE)
        return self._hoist(includes[-1]) if includes else len(self.lines)

    def recipe_end(self, rule: int) -> int:
        """Return the index after a rule's last recipe line, or after the block that holds it."""
        end = index = rule + 1
        while index < len(self.lines):
            line = self.lines[index]
            if line.form is Form.RECIPE:
                end = index + 1
            elif line.form in (Form.IF, Form.FOR):
                forms = {inner.form for inner in self.lines[index : line.closer]}
                if Form.RECIPE not in forms or forms & {Form.ASSIGNMENT, Form.RULE, Form.INCLUDE}:
                    break
                index = line.closer
                end = index + 1
            elif line.form is not Form.RAW or line.text.strip()[:1] not in b"#":
                break
            index += 1
        return end

    def arm_of(self, index: int) -> Line | None:
        """Return the nearest `.if`, `.elif`, `.else` or `.for` that a line is under, if any."""
        above = self.lines[self._hoist(index) : index]
        return next((line for line in reversed(above) if line.closer > index), None)

    def _hoist(self, index: int) -> int:
        """Return the index at which a line's outermost block opens, or its own at the top level."""
        outermost = self.lines[index].outermost
        return index if outermost is None else outermost

    def _nest(self, start: int, number: int, offset: int) -> None:
        """Set the position and the block of each line from `start` on, where no block is open."""
        blocks: list[list[int]] = []  # of each open block, the lines that open and divide it
        for index, line in enumerate(self.lines[start:], start):
            line.number, line.offset = number, offset
            number += line.text.count(b"\n")
            offset += len(line.text)
            if blocks:
                line.outermost = blocks[0][0]
            if line.name not in _DIRECTIVES:
                continue
            if line.form is Form.IF or line.form is Form.FOR:
                blocks.append([index])
            elif opener := _OPENS.get(line.form):
                if not blocks or self.lines[blocks[-1][0]].form is not opener:
                    self._unbalanced(line, f"has no open `.{opener.name.lower()}`")
                elif line.form in (Form.ELIF, Form.ELSE):
                    blocks[-1].append(index)
                else:
                    for part in blocks.pop():
                        self.lines[part].closer = index
        if blocks:
            self._unbalanced(self.lines[blocks[-1][0]], "is never closed")

    def _unbalanced(self, line: Line, reason: str) -> None:
        self.imbalance = self.imbalance or (line.number, f"`.{line.name.decode()}` {reason}")


@lru_cache(maxsize=1 << 13)  # each op parses its file again, and ports share many lines
def _classify(text: bytes) -> _Parts:
    if found := _SIMPLE_ASSIGNMENT.match(text):
        return Form.ASSIGNMENT, text, found[1], found[2], text[found.end() :]
    if text.startswith(b"\t"):
        return Form.RECIPE, text, b"", b"", b""
    if text.startswith(b"."):
        found = _DIRECTIVE.match(text)
        if found and (form := _DIRECTIVES.get(found[1])):
            return form, text, found[1], b"", text[found.end() :]
    elif text.lstrip()[:1] not in b"#.":
        return _assignment_or_rule(text)
    return Form.RAW, text, b"", b"", b""


def _assignment_or_rule(text: bytes) -> _Parts:
    """Classify a line by its first `=` or `:` outside any `${...}`."""
    depth, blank = 0, False
    for mark in _STRUCTURE.finditer(text):
        token = mark[0]
        if token in (b"${", b"$(") or (depth and token in b"{("):
            blank |= not depth and len(text[: mark.end()].split(None, 1)) > 1
            depth += 1
        elif depth:
            depth -= token in b"})"
        elif token == b"#":
            break
        elif token == b":":
            return Form.RULE, text, fold(text[: mark.start()]), b"", text[mark.end() :]
        elif token.endswith(b"=") and not token.startswith(b"\\"):
            name = fold(text[: mark.start()])
            if name and not blank and b" " not in re.sub(rb"\$[{(].*[})]", b"", name):
                return Form.ASSIGNMENT, text, name, token, text[mark.end() :]
            break
    return Form.RAW, text, b"", b"", b""


def _joined(text: bytes) -> bytes:
    return _CONTINUATION.sub(lambda found: found[1] or b" ", text)


def fold(text: bytes) -> bytes:
    """Return `text` with its continuations joined, and each run of whitespace as one space."""
    return b" ".join(_joined(text).split())


@lru_cache(maxsize=1 << 13)  # comparing two versions of a file meets most values many times
def evenly_spaced(text: bytes) -> bytes:
    """Fold `text`, but keep the blanks that are quoted, escaped, or inside an expression."""
    depth = 0

    def respaced(found: re.Match[bytes]) -> bytes:
        nonlocal depth
        if found[0] in (b"${", b"$("):
            depth += 1
        elif found[0] in (b"}", b")"):
            depth = max(0, depth - 1)
        return b" " if found[0].isspace() and not depth else found[0]

    return _SPACING.sub(respaced, _joined(text).strip())


# Conditions are short, and each op on a block looks at every one of them.
fold_condition = lru_cache(maxsize=1 << 12)(fold)


def split_value(value: bytes) -> tuple[list[bytes], bytes]:
    """Return a value's words, and its comment."""
    joined = _joined(value)
    code = _BEFORE_COMMENT.match(joined)
    assert code
    return _WORD.findall(code[0]), joined[code.end() :].rstrip(b"\r\n")
