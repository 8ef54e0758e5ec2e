"""Text to statements, each a list of tokens. A bad statement is reported and left out."""

import re
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

from protocol.diagnostics import Code, Diagnostic, diagnose, quote, show

_TOKEN = re.compile(
    rb"""[ \t\f]*(?:
        (?P<end>\#.*|$)
      | (?P<more>\\[ \t]*$)
      | "(?P<string>(?:[^"\\]++|\\.)*+)"
      | (?P<open>")
      | (?P<heredoc><<[^\#]*)
      | (?P<word>(?:[^ \t\f\#\\<]++|\\(?![ \t]*$)|<(?!<'))++)
    )""",
    re.VERBOSE,
)
_ESCAPE = re.compile(rb"\\(.)")
_ESCAPES = {b"\\": b"\\", b'"': b'"', b"n": b"\n", b"t": b"\t"}
_OPENER = re.compile(rb"<<'([^'\s]+)'")
_ANOTHER_OPENER = re.compile(rb"[ \t]*mk[ \t]+(?:target|block)[ \t].*<<")
# Curly quotes, in UTF-8 and in Windows-1252.
_CURLY = re.compile(rb"\xe2\x80[\x98\x99\x9c-\x9e]|(?<![\x80-\xff])[\x91-\x94]")
_NO_BREAK_SPACE = re.compile(rb"\xc2\xa0|(?<![\x80-\xff])\xa0")
_STRAIGHT_QUOTES = 'use straight quotes: "..."'


class TokenKind(Enum):
    WORD = "word"
    STRING = "string"
    HEREDOC = "heredoc"


class Token(NamedTuple):
    form: TokenKind
    text: bytes  # of a heredoc: its body, each line with its newline
    line: int
    column: int

    def __str__(self) -> str:
        return quote(self.text) if self.form is TokenKind.WORD else f"a {self.form.value}"


class Lexer:
    """A reader of plain text, which appends its errors to `diagnostics`."""

    def __init__(self, text: bytes, diagnostics: list[Diagnostic]) -> None:
        self._lines = text.split(b"\n")[:-1]
        self.number = 0  # of the line last taken
        self._diagnostics = diagnostics
        self.dropped: list[Token] = []  # the first token of each statement that was left out
        self.comments: dict[int, bytes] = {}  # by line, from the `#` on

    def statements(self) -> Iterator[list[Token]]:
        """Yield the tokens of each statement that has no lexical error."""
        while self.number < len(self._lines):
            errors = len(self._diagnostics)
            tokens: list[Token] = []
            while self._line(tokens) and self.number < len(self._lines):
                pass
            if len(self._diagnostics) > errors:
                self.dropped += tokens[:1]
            elif tokens:
                yield tokens

    def _line(self, tokens: list[Token]) -> bool:
        """Add one physical line's tokens, and return whether the statement continues."""
        line = self._lines[self.number]
        self.number += 1
        column, counted, errors = 1, 0, len(self._diagnostics)
        for found in _TOKEN.finditer(line):
            form = found.lastgroup
            assert form
            start = found.start(form) - 1 if form == "string" else found.start(form)
            column += len(line[counted:start].decode(errors="replace"))
            counted, text = start, found[form]
            if form == "word":
                if not text.isascii() and len(self._diagnostics) == errors:
                    self._check_word(text, column)
                tokens.append(Token(TokenKind.WORD, text, self.number, column))
            elif form == "string":
                text = self._unescape(text, column) if b"\\" in text else text
                tokens.append(Token(TokenKind.STRING, text, self.number, column))
            elif form == "heredoc":
                if comment := line[found.end() :]:
                    self.comments[self.number] = comment
                tokens.append(self._heredoc(text.rstrip(), column))
                return False
            elif form == "open":
                self._unterminated(line[start:], column)
                if opener := _OPENER.search(line, start):
                    self._heredoc(opener[0], column)
                return line.rstrip().endswith(b"\\")
            else:
                if text.startswith(b"#"):
                    self.comments[self.number] = text
                return form == "more"
        return False

    def _check_word(self, word: bytes, column: int) -> None:
        if _CURLY.match(word):
            message = f"{quote(word)} begins with a curly quote"
            self._error(Code.E_PARSE_UNEXPECTED_TOKEN, message, _STRAIGHT_QUOTES, column)
        elif _NO_BREAK_SPACE.search(word):
            message = f"{quote(word)} holds a no-break space"
            self._error(Code.E_PARSE_UNEXPECTED_TOKEN, message, "type a plain space", column)

    def _unterminated(self, rest: bytes, column: int) -> None:
        message = "the string does not end"
        remedy = 'close it with " on this line; \\n is a newline'
        if _CURLY.search(rest):
            message, remedy = "the string ends in a curly quote", _STRAIGHT_QUOTES
        self._error(Code.E_PARSE_UNTERMINATED_STRING, message, remedy, column)

    def _unescape(self, text: bytes, column: int) -> bytes:
        for escape in _ESCAPE.finditer(text):
            if escape[1] not in _ESCAPES:
                self._error(
                    Code.E_PARSE_INVALID_ESCAPE,
                    f"{quote(escape[0])} is not an escape",
                    'write \\\\ for a backslash; the other escapes are \\" \\n and \\t',
                    column + 1 + len(text[: escape.start()].decode(errors="replace")),
                )
                return text
        return _ESCAPE.sub(lambda escape: _ESCAPES[escape[1]], text)

    def _heredoc(self, opener: bytes, column: int) -> Token:
        opened = self.number
        exact = _OPENER.fullmatch(opener)
        word = re.search(rb"[A-Za-z0-9_]+", opener)
        tag = exact[1] if exact else word[0] if word else b"MK"
        if not exact:
            self._error(
                Code.E_PARSE_INVALID_HEREDOC,
                f"{quote(opener)} does not open a heredoc",
                f"end the line with <<'{show(tag)}', in straight single quotes",
                column,
            )
        body = self._body(tag, column)
        return Token(TokenKind.HEREDOC, b"".join(line + b"\n" for line in body), opened, column)

    def _body(self, tag: bytes, column: int) -> list[bytes]:
        start, stop, indented = self.number, len(self._lines), None
        for index in range(start, stop):
            line = self._lines[index]
            if line.rstrip(b" \t") == tag:
                self.number = index + 1
                # Blanks after the tag are an editor's doing, and so are the same ones in the body.
                return [text.removesuffix(line[len(tag) :]) for text in self._lines[start:index]]
            if line.strip() == tag and indented is None:
                indented = index
            if _ANOTHER_OPENER.match(line):  # its end would swallow the ops in between
                stop = index
                break
        remedy = f"put {show(tag)} alone on a line, in the first column"
        if indented is None:
            message = f"the heredoc has no closing {quote(tag)}"
            self._error(Code.E_PARSE_UNTERMINATED_HEREDOC, message, remedy, column)
            self.number = stop
        else:
            self.number = indented + 1
            message = f"the heredoc's closing {quote(tag)} is indented"
            self._error(Code.E_PARSE_UNTERMINATED_HEREDOC, message, remedy, 1)
        return []

    def _error(self, code: Code, message: str, remedy: str, column: int) -> None:
        self._diagnostics.append(diagnose(code, message, remedy).at(None, self.number, column))
