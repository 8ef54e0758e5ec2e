"""The one change that bmake's copies of makefiles get, so that it sees nothing of the host.

Each absolute path in `exists()` or an include is sent to a made-up system root, unless it is in
the ports tree. An include also gets an `exists()` of its own, since bmake's trace tells of those,
and not of a silent include that failed. No line moves.
"""

import re
from collections.abc import Iterable

from protocol import globs

MODIFIERS = b"_DPORTS_REDIRECT"  # the variable that does the sending

_MAKEFILE = globs.matcher(b"Makefile*", b"*.mk", b"*.common", b"*.inc").fullmatch
_EXPRESSION = rb"\$\{(?:[^{}\n]|\{(?:[^{}\n]|\{[^{}\n]*\})*\})*\}|\$\([\w.]+\)"
_PATH = rb"""(?=[/$])((?:[^\s(){}:$\\"<>]|%b)++)""" % _EXPRESSION
_EXISTS = re.compile(rb"\b(exists[ \t]*\([ \t]*)%b(?=[ \t]*\))" % _PATH)
_INCLUDE = re.compile(rb"""(\n\.[ \t]*[-sd]?include[ \t]*["<])%b(?=[">])""" % _PATH)
_SENT = rb"${:U\2:${%b}}" % MODIFIERS
_UNDO = re.compile(rb"\$\{:U(\S*?):\$\{%b\}\}" % MODIFIERS)


def modifiers(box: bytes, guesses: Iterable[bytes]) -> bytes:
    """`box` holds the system, the ports and the guesses."""
    rules = [b"S,^/,%b/system/," % box, b"S,^%b/system%b/,%b/," % (box, box, box)]
    rules += [b"S,^%b/ports/%b,%b/guesses/%b," % (box, path, box, path) for path in guesses]
    return b":".join(rules)


def redirect(path: bytes, data: bytes) -> bytes:
    if not _MAKEFILE(path.rpartition(b"/")[2]):
        return data
    if b"exists" in data:
        data = _EXISTS.sub(rb"\1" + _SENT, data)
    return _INCLUDE.sub(rb"\1${exists(%b):?:}%b" % (_SENT, _SENT), b"\n" + data)[1:]


def as_written(text: bytes) -> bytes:
    """For bmake's messages, which quote the lines that it read."""
    return _UNDO.sub(rb"\1", text)
