"""Writing to the terminal. Results go to stdout; diagnostics and progress go to stderr."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TextIO

import click
import msgspec

from protocol.diagnostics import USER_ERRORS, Code, Diagnostic, Problem, as_problem, show

_CONTROL = re.compile(rb"(\x1b\[(?:[01]|3[1236])m)|[\x00-\x08\x0b-\x1f\x7f]|\xc2[\x80-\x9f]")
_DIFF_LINE = re.compile(rb"(?m)^(?:(diff .*|--- .*\n\+\+\+ .*)|(@@ .*)|(-.*)|(\+.*))")
_DIFF_COLOURS = (b"0", b"1", b"36", b"31", b"32")  # by the group that matches


def exit_status(problem: Problem) -> int:
    """Return the exit status for a refused request: 2 if a recipe is to blame, and otherwise 1."""
    return 2 if problem.diagnostic.code in (Code.E_RECIPE_CRASHED, Code.E_CYCLE) else 1


def _colours(stream: TextIO) -> bool:
    return stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def paint(text: str, colour: str, stream: TextIO) -> str:
    """Return the text in bold colour, if `stream` shows colours."""
    return click.style(text, fg=colour, bold=True) if _colours(stream) else text


def write(stream: TextIO, text: str | bytes) -> None:
    """Write text as UTF-8 whatever the locale, so that no port's name can break a report.

    Control characters are escaped only on a terminal.
    """
    data = text if isinstance(text, bytes) else text.encode(errors="surrogateescape")
    stream.flush()
    stream.buffer.write(_escape_controls(data, stream) if stream.isatty() else data)
    stream.buffer.flush()


def print_lines(lines: Iterable[str], stream: TextIO | None = None) -> None:
    """Print lines, by default to stdout.

    Control characters are escaped even in a pipe, since a log is shown on a terminal later.
    """
    stream, text = stream or sys.stdout, "".join(f"{line}\n" for line in lines)
    write(stream, _escape_controls(text.encode(errors="surrogateescape"), stream))


def print_diff(text: bytes) -> None:
    """Write a unified diff to stdout, in colour if that is a terminal."""
    if _colours(sys.stdout):
        text = _DIFF_LINE.sub(
            lambda found: b"\x1b[%bm%b\x1b[0m" % (_DIFF_COLOURS[found.lastindex or 0], found[0]),
            text,
        )
    write(sys.stdout, text)


def fitted(line: str) -> str:
    """Return a line cut to the width of stderr, if that is a terminal."""
    try:
        width = os.get_terminal_size(sys.stderr.fileno()).columns or 80
    except (OSError, ValueError):
        return line
    line = line.replace("\t", " ")
    return line if len(line) <= width else f"{line[: width - 3]}..."


def print_note(text: str) -> None:
    """Print one line to stderr."""
    print_lines([text], sys.stderr)


def _escape_controls(data: bytes, stream: TextIO) -> bytes:
    """Escape the control characters, except for tabs, newlines and our own colours."""

    def escape(found: re.Match[bytes]) -> bytes:
        return found[0] if found[1] and _colours(stream) else show(found[0]).encode()

    return _CONTROL.sub(escape, data)


def print_json(value: object, one_line: bool = False) -> None:
    text = msgspec.json.encode(value)
    write(sys.stdout, (text if one_line else msgspec.json.format(text)) + b"\n")


def print_result(as_json: bool, value: object, lines: Iterable[str]) -> None:
    """Print a command's result: `value` if JSON was asked for, and otherwise `lines`."""
    if as_json:
        print_json(value)
    else:
        print_lines(lines)


def diagnostic_lines(found: Diagnostic) -> list[str]:
    tag = f"{found.severity}[{found.code}]"
    painted = paint(tag, "red" if found.is_error else "yellow", sys.stderr)
    return [str(found).replace(tag, painted, 1), f"    remedy: {found.remedy}"]


def print_diagnostics(diagnostics: Iterable[Diagnostic]) -> None:
    print_lines((line for found in diagnostics for line in diagnostic_lines(found)), sys.stderr)


def refusal(diagnostics: list[Diagnostic]) -> object:
    """Return what `--json` prints for a request that was refused."""
    return {"ok": False, "diagnostics": diagnostics}


@contextmanager
def refusals_as_json(wanted: bool) -> Iterator[None]:
    """If `wanted`, print a refusal from the block as JSON too, and then raise it again."""
    try:
        yield
    except USER_ERRORS as error:
        if wanted and not isinstance(error, BrokenPipeError):
            print_json(refusal([as_problem(error).diagnostic]))
        raise


def count(number: int, noun: str) -> str:
    """Return a number with its noun, such as "1 port" or "1,200 ports"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def in_units(size: float) -> str:
    """Return a number of bytes in decimal units, such as "1.5 MB"."""
    for unit in ("B", "kB", "MB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} GB"
