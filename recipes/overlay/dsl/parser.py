"""Compiling statements to the IR. One run reports all of a file's errors, and never raises."""

from typing import Any, NamedTuple, get_args

from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, nearest, quote, show
from protocol.labels import is_branch, spell_branch
from protocol.objects import is_entry_name
from protocol.typed_files import plain_text
from recipes.overlay import ir
from recipes.overlay.dsl.grammar import STATEMENTS, Field, Statement
from recipes.overlay.dsl.lexer import Lexer, Token, TokenKind


class Parsed(NamedTuple):
    """The valid statements of a file as an overlay, and the diagnostics for the others."""

    overlay: ir.Overlay
    positions: list[ir.Position]  # one for each op
    diagnostics: list[Diagnostic]


class _BadStatement(Exception):
    def __init__(self, token: Token, code: Code, message: str, remedy: str) -> None:
        self.diagnostic = diagnose(code, message, remedy).at(None, token.line, token.column)


def parse(data: bytes, origin: bytes | None = None) -> Parsed:
    """Parse an `overlay.dops`. `origin` is that of the file's directory, where it is known."""
    compiler = _Compiler(origin)
    diagnostics = compiler.diagnostics
    try:
        lexer = Lexer(plain_text(data), diagnostics)
    except Problem as problem:
        return Parsed(ir.Overlay(), [], [problem.diagnostic.at(None, 1, 1)])
    first_words = set()
    for tokens in lexer.statements():
        first_words.add(tokens[0].text.lower())
        try:
            compiler.add(tokens)
        except _BadStatement as refusal:
            diagnostics.append(refusal.diagnostic)
    if b"port" not in first_words | {token.text.lower() for token in lexer.dropped}:
        remedy = f"begin the file with `port {show(origin or b'<category/name>')}`"
        missing = diagnose(Code.E_SEM_MISSING_PORT, "there is no `port` statement", remedy)
        diagnostics.insert(0, missing.at(None, 1, 1))
    overlay = ir.Overlay(**compiler.header, ops=tuple(compiler.ops))
    return Parsed(overlay, compiler.positions, diagnostics)


def selector_error(text: str) -> tuple[str, str] | None:
    """Return a message and a remedy if `text` is neither `@any` nor a branch."""
    if text == ir.ANY or is_branch(text):
        return None
    meant = ir.ANY if text.lower().lstrip("@") == "any" else spell_branch(text)
    choices = meant or "@any, @main, or a quarter such as @2025Q2"
    return f"`{show(text)}` is not a target", f"write {choices}"


class _Compiler:
    def __init__(self, origin: bytes | None) -> None:
        self._origin = origin
        self._scope = [ir.ANY]
        self._declared: dict[str, int] = {}
        self.header: dict[str, Any] = {}
        self.ops: list[ir.Op] = []
        self.positions: list[ir.Position] = []
        self.diagnostics: list[Diagnostic] = []

    def add(self, tokens: list[Token]) -> None:
        statement = _recognise(tokens)
        if statement.head == (b"target",) and len(tokens) > 1:
            self._scope = _selectors(tokens[1:])
        elif statement.op is None:
            (value,) = _fields(statement, tokens).values()
            self._declare(tokens[0], value)
        else:
            self._emit(statement, tokens)

    def _declare(self, keyword: Token, value: Token) -> None:
        name = keyword.text.decode()
        if first := self._declared.get(name):
            message = f"`{name}` was already given on line {first}"
            remedy = "keep one of them"
            raise _BadStatement(keyword, Code.E_SEM_DUPLICATE_DIRECTIVE, message, remedy)
        self._declared[name] = keyword.line
        self.header[name] = _one_of(value, ir.OVERLAY_TYPES) if name == "type" else value.text
        if name == "port":
            self._check_origin(value)

    def _check_origin(self, value: Token) -> None:
        names = value.text.split(b"/")
        remedy = f"write `port {show(self._origin or b'<category/name>')}`"
        if len(names) != 2 or not all(map(is_entry_name, names)):
            raise _bad_value(value, f"{quote(value.text)} is not an origin", remedy)
        if self._origin not in (None, value.text):
            message = f"`port` says {quote(value.text)}, which is not this directory's origin"
            raise _BadStatement(value, Code.W_SEM_PORT_MISMATCH, message, remedy)

    def _emit(self, statement: Statement, tokens: list[Token]) -> None:
        assert statement.op
        fields = _fields(statement, tokens)
        values: dict[str, Any] = {name: _value(name, token) for name, token in fields.items()}
        kind = str(statement.op.__struct_config__.tag)
        for branch in self._scope:
            op = statement.op(id=ir.op_id(len(self.ops) + 1, kind), target=branch, **values)
            for name, message in ir.invalid_fields(op):
                raise _bad_value(fields[name], message, _usage(statement))
            self.ops.append(op)
            self.positions.append(ir.Position(tokens[0].line, tokens[0].column))


def _bad_value(token: Token, message: str, remedy: str) -> _BadStatement:
    return _BadStatement(token, Code.E_SEM_INVALID_VALUE, message, remedy)


def _usage(statement: Statement) -> str:
    return f"the form is: {statement.usage}"


def _recognise(tokens: list[Token]) -> Statement:
    """Return the statement that the first tokens name, or raise with the best suggestion."""
    words = tuple(token.text if token.form is TokenKind.WORD else b"" for token in tokens[:4])
    for length in range(1, len(words) + 1):
        if statement := STATEMENTS.get(words[:length]):
            return statement
    heads, depth = list(STATEMENTS), 0
    while narrower := [head for head in heads if head[: depth + 1] == words[: depth + 1]]:
        heads, depth = narrower, depth + 1
    choices = list(dict.fromkeys(head[depth] for head in heads))
    listed = ", ".join(map(quote, choices))
    remedy = f"write one of {listed}" if len(choices) > 1 else f"write {listed}"
    if len(heads) == 1:
        remedy = _usage(STATEMENTS[heads[0]])
    if depth == len(tokens):
        message = f"the statement stops after {tokens[-1]}"
        raise _BadStatement(tokens[-1], Code.E_PARSE_EXPECTED_TOKEN, message, remedy)
    token = tokens[depth]
    message = f"{token} cannot follow {tokens[depth - 1]}" if depth else f"{token} is no statement"
    lowered = tuple(word.lower() for word in words)
    if meant := [head for head in heads if head == lowered[: len(head)]]:
        message += ": keywords are lower case"
        remedy = _usage(STATEMENTS[meant[0]])
    elif len(heads) > 1 and (close := nearest(token.text, choices)):
        remedy = f"did you mean {quote(close[0])}?"
    raise _BadStatement(token, Code.E_PARSE_UNEXPECTED_TOKEN, message, remedy)


def _fields(statement: Statement, tokens: list[Token]) -> dict[str, Token]:
    """Match the tokens against a statement's syntax, and return the token of each field."""
    fields: dict[str, Token] = {}
    rest = tokens[len(statement.head) :][::-1]

    def take(wanted: str, *forms: TokenKind, text: bytes | None = None) -> Token:
        if rest and rest[-1].form in forms and text in (None, rest[-1].text):
            return rest.pop()
        token, found = (rest[-1], rest[-1]) if rest else (tokens[-1], "the end of the line")
        message = f"expected {wanted}, found {found}"
        raise _BadStatement(token, Code.E_PARSE_EXPECTED_TOKEN, message, _usage(statement))

    def fill(field: Field) -> None:
        name = field.name.rstrip("_")
        if field.quoted:
            fields[field.name] = take(f"<{name}> in double quotes", TokenKind.STRING)
        else:
            fields[field.name] = take(f"<{name}>", TokenKind.WORD, TokenKind.STRING)

    for part in statement.body:
        if isinstance(part, Field):
            fill(part)
        else:
            take(quote(part), TokenKind.WORD, text=part)
    options = dict(statement.options)
    while rest and rest[-1].form is TokenKind.WORD and rest[-1].text in options:
        fill(options.pop(rest.pop().text))
    if statement.heredoc:
        fields["recipe"] = take("a heredoc", TokenKind.HEREDOC)
    if rest:
        remedy = f"{_usage(statement)} (a value with blanks goes in double quotes)"
        message = f"expected the end of the line, found {rest[-1]}"
        raise _BadStatement(rest[-1], Code.E_PARSE_EXPECTED_NEWLINE, message, remedy)
    return fields


def _value(name: str, token: Token) -> object:
    if name == "recipe":
        return tuple(token.text.split(b"\n")[:-1])
    if name == "on_missing":
        return _one_of(token, get_args(ir.OnMissing))
    if name != "by":
        return token.text
    if not token.text.isdigit() or len(token.text) > 9:
        message = f"{quote(token.text)} is not a small number"
        raise _bad_value(token, message, "write one from 1 to 99")
    return int(token.text)


def _one_of(token: Token, choices: tuple[str, ...]) -> str:
    if (text := show(token.text)) in choices:
        return text
    remedy = f"write one of {', '.join(choices)}, in lower case"
    raise _bad_value(token, f"{quote(token.text)} is not allowed", remedy)


def _selectors(tokens: list[Token]) -> list[str]:
    """Return the scopes that a `target` statement lists."""
    scope = [part.strip() for part in show(b" ".join(token.text for token in tokens)).split(",")]
    if any(" " in selector for selector in scope):
        error = "the targets have no comma between them", "write `target @a,@b`"
    elif invalid := next(filter(None, map(selector_error, scope)), None):
        error = invalid
    elif len(set(scope)) < len(scope):
        error = "a target is named twice", "name each once"
    elif ir.ANY in scope and len(scope) > 1:
        error = "@any already covers every target", "write `target @any` alone"
    else:
        return scope
    raise _BadStatement(tokens[0], Code.E_SEM_INVALID_TARGET_SCOPE, *error)
