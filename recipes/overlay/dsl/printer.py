"""IR back to statements, by the same grammar that reads them."""

import re
from collections.abc import Iterable
from itertools import count

from recipes.overlay import ir
from recipes.overlay.dsl.grammar import STATEMENTS, Field

_BY_OP = {statement.op: statement for statement in STATEMENTS.values()}
_WORD = re.compile(rb"[\w./+@=:,%-]+")
_ESCAPES = {b"\\": b"\\\\", b'"': b'\\"', b"\n": b"\\n", b"\t": b"\\t"}
_DEFAULTS = (None, "error")


def string(text: bytes) -> bytes:
    """Return `text` as a quoted string."""
    return b'"%b"' % re.sub(rb'[\\"\n\t]', lambda found: _ESCAPES[found[0]], text)


def word(text: bytes) -> bytes:
    """Return `text` as a bare word if it can be one, and otherwise as a quoted string."""
    return text if _WORD.fullmatch(text) else string(text)


def comments(lines: Iterable[bytes]) -> list[bytes]:
    """Return each of these lines that has some text as a comment."""
    return [b"# %b\n" % text for line in lines if (text := line.strip(b"# \t\r"))]


def statement_of(op: ir.Op) -> bytes:
    """Return an op's statement, with its newline.

    No statement can express an `mk` op on a file other than the Makefile.
    """
    statement = _BY_OP[type(op)]

    def token(part: bytes | Field) -> bytes:
        if isinstance(part, bytes):
            return part
        value = getattr(op, part.name)
        text = value if isinstance(value, bytes) else str(value).encode()
        return string(text) if part.quoted else word(text)

    words = [*statement.head, *map(token, statement.body)]
    for key, field in statement.options.items():
        if getattr(op, field.name) not in _DEFAULTS:
            words += [key, token(field)]
    if not statement.heredoc:
        return b" ".join(words) + b"\n"
    body: tuple[bytes, ...] = getattr(op, "recipe")  # noqa: B009
    tags = (b"MK%d" % number if number else b"MK" for number in count())
    tag = next(tag for tag in tags if tag not in map(bytes.strip, body))
    return b"\n".join([b" ".join([*words, b"<<'%b'" % tag]), *body, tag, b""])
