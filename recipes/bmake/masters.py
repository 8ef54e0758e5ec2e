"""Which other ports a Makefile names as its master or includes files of, by its text alone."""

import posixpath
import re
from typing import NamedTuple

from recipes.policy import layout

_TOP = b"/ports"
_NAMING = re.compile(
    rb"""^(?:(MASTERDIR)[ \t]*[?:]?=[ \t]*|\.[ \t]*[-s]?include[ \t]*")([^\s"]+)""", re.MULTILINE
)
_VARIABLE = re.compile(rb"\$[{(]([\w.]+)((?::H|:tA)*)[})]")
_DEEPEST = 4  # of variables within variables


class Relative(NamedTuple):
    """Another port that a Makefile names as its master or includes from, and on which line."""

    origin: bytes
    is_master: bool
    line: int


def is_makefile(path: bytes) -> bool:
    """Return whether a file is named as makefiles are."""
    name = path.rpartition(b"/")[2]
    return name.startswith(b"Makefile") or name.endswith((b".mk", b".common", b".inc"))


def relatives(origin: bytes, makefile: bytes) -> list[Relative]:
    """Return the other ports that the Makefile of `origin` names, each once.

    A path that takes more than plain variables and `:H` to work out is passed over.
    """
    found: dict[bytes, Relative] = {}
    here = _TOP + b"/" + origin

    def value_of(variable: re.Match[bytes]) -> bytes:
        value = {b".CURDIR": here, b".PARSEDIR": here, b"PORTSDIR": _TOP}.get(variable[1])
        if value is None:
            pattern = rb"(?m)^%b[ \t]*[?:]?=[ \t]*(\S+)" % re.escape(variable[1])
            values = re.findall(pattern, makefile)
            return values[0] if len(values) == 1 and not variable[2] else variable[0]
        for _ in range(variable[2].count(b":H")):
            value = posixpath.dirname(value)
        return value

    for naming in _NAMING.finditer(makefile):
        path = naming[2]
        for _ in range(_DEEPEST):
            path = _VARIABLE.sub(value_of, path)
        if path.startswith(b"$"):
            continue
        names = posixpath.normpath(posixpath.join(here, path)).split(b"/")
        is_master, other = bool(naming[1]) or names[4:] == [b"Makefile"], b"/".join(names[2:4])
        # MASTERDIR names a port's directory, and an include names a file in one.
        inside = len(names) >= (4 if naming[1] else 5) and b"/" + names[1] == _TOP
        if inside and layout().is_category(names[2]) and other != origin and b"$" not in other:
            line = makefile.count(b"\n", 0, naming.start()) + 1
            found.setdefault(other, Relative(other, is_master, line))
    return list(found.values())


def masters_of(origin: bytes, makefile: bytes) -> list[Relative]:
    """Return the ports that the Makefile of `origin` names as its master."""
    return [each for each in relatives(origin, makefile) if each.is_master]
