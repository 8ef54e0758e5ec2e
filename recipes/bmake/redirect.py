"""The one change that bmake's copies of makefiles get, so that it sees nothing of the host.

Each absolute path in `exists()` or an include is sent to a made-up system root, unless it is in
the ports tree. An include also gets an `exists()` of its own, since bmake's trace shows those,
and not a silent include that failed. No line moves.
"""

import re
from collections.abc import Iterable, Mapping

from protocol.messages import NewFile
from recipes.bmake.masters import is_makefile
from recipes.bmake.mentions import EXPRESSION

MODIFIERS = b"_DPORTS_REDIRECT"  # the make variable that holds the redirecting modifiers

_DIRECTIVE = re.compile(rb"\n\.[ \t]*(?:[-sd]?include[ \t]*[\"<]|(?:el)?if\b.*exists)")
_PATH = rb"""(?=[/$])((?:[^\s(){}:$\\"<>]|%b)++)""" % EXPRESSION
_EXISTS = re.compile(rb"\b(exists[ \t]*\([ \t]*)%b(?=[ \t]*\))" % _PATH)
_INCLUDE = re.compile(rb"""(\n\.[ \t]*[-sd]?include[ \t]*["<])%b(?=[">])""" % _PATH)
_BARE_INCLUDE = re.compile(rb"(\n[-s]?include[ \t]+)%b(?=[ \t]*\n)" % _PATH)
_REDIRECTED = rb"${:U\2:${%b}}" % MODIFIERS
_UNDO = re.compile(rb"\$\{:U(\S*?):\$\{%b\}\}" % MODIFIERS)


def modifiers(box: bytes, guesses: Iterable[bytes]) -> bytes:
    """Return the value of `MODIFIERS` for a run in `box` that is offered these guesses."""
    rules = [b"S,^/,%b/system/," % box, b"S,^%b/system%b/,%b/," % (box, box, box)]
    rules += [b"S,^%b/ports/%b,%b/guesses/%b," % (box, path, box, path) for path in guesses]
    return b":".join(rules)


def redirected(files: Mapping[bytes, NewFile]) -> dict[bytes, NewFile]:
    """Return the files as bmake is to get them."""
    return {path: NewFile(file.kind, _redirect(path, file.data)) for path, file in files.items()}


def _redirect(path: bytes, data: bytes) -> bytes:
    """Redirect the paths in one file, if it is a makefile.

    A file of any name may be included, so one with an include or an `exists()` test counts too.
    """
    text = b"\n" + data
    if not (is_makefile(path) or _DIRECTIVE.search(text)):
        return data
    if b"exists" in text:
        text = _EXISTS.sub(rb"\1" + _REDIRECTED, text)
    for include in (_INCLUDE, _BARE_INCLUDE):
        text = include.sub(rb"\1${exists(%b):?:}%b" % (_REDIRECTED, _REDIRECTED), text)
    return text[1:]


def as_written(text: bytes) -> bytes:
    """Undo the redirection in bmake's messages, which quote the lines that it read."""
    return _UNDO.sub(rb"\1", text)
