"""The one change that bmake's copies of makefiles get, so that it sees nothing of the host.

Each absolute path in `exists()` or an include is sent to a made-up system root, unless it is in
the ports tree. An include also gets an `exists()` of its own, since bmake's trace tells of those,
and not of a silent include that failed. No line moves.
"""

import re
from collections.abc import Iterable, Mapping

from protocol.messages import NewFile
from recipes.bmake.masters import is_makefile
from recipes.bmake.mentions import EXPRESSION

MODIFIERS = b"_DPORTS_REDIRECT"  # the variable that does the sending

_DIRECTIVE = re.compile(rb"\n\.[ \t]*(?:[-sd]?include[ \t]*[\"<]|(?:el)?if\b.*exists)")
_PATH = rb"""(?=[/$])((?:[^\s(){}:$\\"<>]|%b)++)""" % EXPRESSION
_EXISTS = re.compile(rb"\b(exists[ \t]*\([ \t]*)%b(?=[ \t]*\))" % _PATH)
_INCLUDE = re.compile(rb"""(\n\.[ \t]*[-sd]?include[ \t]*["<])%b(?=[">])""" % _PATH)
_BARE_INCLUDE = re.compile(rb"(\n[-s]?include[ \t]+)%b(?=[ \t]*\n)" % _PATH)
_SENT = rb"${:U\2:${%b}}" % MODIFIERS
_UNDO = re.compile(rb"\$\{:U(\S*?):\$\{%b\}\}" % MODIFIERS)


def modifiers(box: bytes, guesses: Iterable[bytes]) -> bytes:
    """`box` holds the system, the ports and the guesses."""
    rules = [b"S,^/,%b/system/," % box, b"S,^%b/system%b/,%b/," % (box, box, box)]
    rules += [b"S,^%b/ports/%b,%b/guesses/%b," % (box, path, box, path) for path in guesses]
    return b":".join(rules)


def redirected(files: Mapping[bytes, NewFile]) -> dict[bytes, NewFile]:
    return {path: NewFile(file.kind, _redirect(path, file.data)) for path, file in files.items()}


def _redirect(path: bytes, data: bytes) -> bytes:
    """A file of any name may be included, so one with such a directive counts as a makefile."""
    text = b"\n" + data
    if not (is_makefile(path) or _DIRECTIVE.search(text)):
        return data
    if b"exists" in text:
        text = _EXISTS.sub(rb"\1" + _SENT, text)
    for include in (_INCLUDE, _BARE_INCLUDE):
        text = include.sub(rb"\1${exists(%b):?:}%b" % (_SENT, _SENT), text)
    return text[1:]


def as_written(text: bytes) -> bytes:
    """For bmake's messages, which quote the lines that it read."""
    return _UNDO.sub(rb"\1", text)
