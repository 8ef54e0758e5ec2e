"""Reading files in whatever form an editor saved them. Every file that a user types comes here."""

import base64
import codecs
import re
import tomllib
from collections.abc import Callable
from typing import Any

from protocol import limits
from protocol.diagnostics import Code, Problem, show

# Each pattern is tried on tomllib's message and, after a newline, the line that it is about.
_TOML_REMEDIES = {
    r"\n(<{7}|={7}|>{7})": "finish the merge: this is a conflict marker",
    "overwrite|twice|redefine": "give each key or [heading] once, as a value or as a table",
    r"= *(?i:true|false|yes|no|on|off) *(#|$)": "write true or false, in lower case",
    "\xa0": "replace the no-break space with a plain one",
    r"Unescaped|Invalid hex": "put text with a backslash in 'single quotes'; save as UTF-8",
    "": 'mend the TOML; text goes in straight double quotes: "..."',
}


def plain_text(data: bytes) -> bytes:
    """Return the text without a byte-order mark, and with `\\n` ending every line.

    UTF-16 becomes UTF-8, and other bytes pass unchanged. Raise a Problem if the file is too large,
    or is not text.
    """
    if len(data) > limits.OVERLAY_BYTES:
        raise limits.too_large("the file", len(data), limits.OVERLAY_BYTES)
    data = without_marks(data)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n") if b"\n" in data else data.replace(b"\r", b"\n")
    return data if not data or data.endswith(b"\n") else data.removesuffix(b"\r") + b"\n"


def without_marks(data: bytes) -> bytes:
    """Remove a byte-order mark, and convert UTF-16 to UTF-8. Raise a Problem on NUL bytes."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        try:
            data = data.decode("utf-16").encode()
        except UnicodeDecodeError:
            raise _encoding("begins as UTF-16, but is not") from None
    if b"\0" in data:
        raise _encoding("holds NUL bytes: it is binary, UTF-32, or UTF-16 with no mark")
    return data.removeprefix(codecs.BOM_UTF8)


def edited_text(data: bytes, change: Callable[[bytes], bytes]) -> bytes:
    """Apply `change` to a file's plain text. A changed file keeps its CRLF, and is UTF-8."""
    text = plain_text(data)
    if (changed := change(text)) == text:
        return data
    return changed.replace(b"\n", b"\r\n") if b"\r\n" in data else changed


def toml_table(data: bytes) -> tuple[str, dict[str, Any]]:
    """Return a TOML file's plain text and its table, or raise a Problem with a line and column."""
    try:
        text = plain_text(data).decode(errors="surrogateescape")
        return text, tomllib.loads(text)
    except Problem as problem:
        raise problem.at(None, 1, 1) from None
    except (ValueError, RecursionError) as error:
        found = re.fullmatch(r"(?s)(.*) \(at line (\d+), column (\d+)\)", str(error))
        reason, line, column = found.groups() if found else (str(error), text.count("\n"), 1)
        clue = f"{reason}\n{text.split(chr(10))[int(line) - 1]}"
        remedy = next(words for sign, words in _TOML_REMEDIES.items() if re.search(sign, clue))
        invalid = Problem(Code.E_PARSE_TOML, f"not valid TOML: {show(str(reason))}", remedy)
        raise invalid.at(None, int(line), int(column)) from None


def _encoding(reason: str) -> Problem:
    return Problem(Code.E_PARSE_ENCODING, f"the file {reason}", "save it as UTF-8")


def text_from_data(value: object) -> object:
    """Convert a string or a `{base64 = ...}` table to bytes, or each one in a list.

    Anything else is returned as it is, for the type check to report.
    """
    match value:
        case str():
            return value.encode(errors="surrogateescape")
        case {"base64": str(encoded), **others} if not others:
            return base64.b64decode(encoded, validate=True)
        case list():
            return [text_from_data(item) for item in value]
    return value
