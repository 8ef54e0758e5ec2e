"""Which paths of the tree a makefile may read, by its text alone. In doubt, it names too many."""

import posixpath
import re
from collections.abc import Iterator
from typing import NamedTuple

from protocol import globs

_TOP = b"/ports"
_VARIABLE = re.compile(rb"\$[{(]([^{}():]*)((?::[^{}()]*)?)[})]")
_DEEPEST = 6  # of variables within variables
EXPRESSION = rb"\$\{(?:[^{}\n]|\{(?:[^{}\n]|\{[^{}\n]*\})*\})*\}|\$\([\w.]+\)"
_REST = rb"""(?:[^\s(){}:;$\\"'<>|]|%b)*+""" % EXPRESSION
_FROM_A_ROOT = re.compile(
    rb"\$[{(](?:\.CURDIR|\.PARSEDIR|PORTSDIR|MASTERDIR)(?::[^{}()\n]*)?[})]" + _REST
)
_RELATIVE = re.compile(rb"""(?<![^\s"(])\.\./""" + _REST)
_READS = re.compile(rb"(?m)^(?:\.[ \t]*[-sd]?include|.*(?:exists[ \t]*\(|!=|:!)).*")
_MAY_LEAVE = re.compile(rb"\.\./|PORTSDIR|DIR:H")


class Reference(NamedTuple):
    """Both are patterns, with `*` for what the text does not tell."""

    origin: bytes
    inside: bytes  # the path in that port; empty if it names the directory


def references(origin: bytes, text: bytes) -> Iterator[Reference]:
    """Those to other ports, when the makefile is read for the port `origin`."""
    if not _MAY_LEAVE.search(text):
        return
    here = globs.escape(_TOP + b"/" + origin)
    words = _FROM_A_ROOT.findall(text)
    words += [word for line in _READS.findall(text) for word in _RELATIVE.findall(line)]
    for word in dict.fromkeys(words):
        path = posixpath.normpath(posixpath.join(here, _expanded(word, here, text)))
        _, top, *names = path.split(b"/") if path.count(b"/") > 1 else (b"", b"")
        if names[-1:] == [b"*"] and len(names) == 1:  # one variable may hold a whole origin
            names = [b"*", b"*"]
        elif names[:1] == [b"*"] and len(names) == 2:
            yield Reference(b"*/*", names[1])
        if b"/" + top == _TOP and len(names) > 1 and (other := b"/".join(names[:2])) != origin:
            yield Reference(other, b"/".join(names[2:]))


def _expanded(word: bytes, here: bytes, text: bytes) -> bytes:
    def value_of(variable: re.Match[bytes]) -> bytes:
        name, modifiers = variable.groups()
        values = re.findall(rb"(?m)^%b[ \t]*([?:+!]?)=[ \t]*(\S*)" % re.escape(name), text)
        value = {b".CURDIR": here, b".PARSEDIR": here, b"PORTSDIR": _TOP}.get(name)
        if value is None and name == b"MASTERDIR":
            value = here  # where it is set, that line is a reference of its own
        if value is None:
            # A slave may have set what its master sets with `?=`.
            is_certain = len(values) == 1 and values[0][0] in (b"", b":") and not modifiers
            return values[0][1] if is_certain else b"*"
        for modifier in modifiers.split(b":")[1:]:
            if modifier not in (b"H", b"tA"):
                return _TOP + b"/*/*"
            value = posixpath.dirname(value) if modifier == b"H" else value
        return value

    for _ in range(_DEEPEST):
        word = _VARIABLE.sub(value_of, word)
    return re.sub(rb"\$.*", b"*", word)
