"""Silences: comments such as `# dports: ignore W_LINT_TOO_LATE`, each for one code on one op.

A silence stands at the end of the op's first line, or among the comments right above the op.
"""

import re
from collections.abc import Iterator

import msgspec

from protocol.diagnostics import Code, Diagnostic, diagnose, did_you_mean, has_level, show
from recipes.overlay.dsl.lexer import Lexer

_SILENCE = re.compile(rb"(?i)\s*#\s*dports\s*:\s*ignore\b")
_CODES = re.compile(rb"(?i)\b[EW]_\w+")


class Silence(msgspec.Struct, frozen=True, array_like=True):
    """One code that a comment names. `code` is empty if it names none."""

    code: str
    line: int
    op_line: int | None  # None if no statement follows it

    def complaint(self, has_failed: bool) -> Diagnostic | None:
        """Return the warning for an idle silence, unless its port's failure may be why."""
        if self.code not in set(Code) or not has_level(self.code):
            codes = (code.encode() for code in Code if has_level(code))
            message = (
                f"`{self.code}` is no warning that can be silenced"
                if self.code
                else "it names no code"
            )
            remedy = f"{did_you_mean(self.code.encode(), codes)}write `# dports: ignore W_LINT_...`"
        elif self.op_line is None:
            message, remedy = "no op is right below this comment", "put it right above its op"
        elif has_failed:
            return None
        else:
            message, remedy = f"the op has no {self.code} to silence", "delete the comment"
        return diagnose(Code.W_LINT_UNUSED_SILENCE, message, remedy)


def is_silence(comment: bytes) -> bool:
    return _SILENCE.match(comment.replace(b"\xc2\xa0", b" ")) is not None


def silences(text: bytes) -> Iterator[Silence]:
    """Yield the silences in the plain text of an `overlay.dops`."""
    lexer, owners = Lexer(text, []), dict[int, int]()
    for tokens in lexer.statements():
        top = line = tokens[0].line
        while top - 1 in lexer.comments and top - 1 not in owners:
            top -= 1
        owners |= dict.fromkeys(range(top, lexer.number + 1), line)
    for line, comment in lexer.comments.items():
        if is_silence(comment):
            for code in _CODES.findall(comment) or [b""]:
                yield Silence(show(code), line, owners.get(line))
