"""Which paths of the tree a makefile may read, by its text alone. It errs towards too many."""

import posixpath
import re
from collections.abc import Iterator
from typing import NamedTuple

from protocol import globs
from protocol.objects import within

_TOP = b"/ports"
_VARIABLE = re.compile(rb"\$[{(]([^{}():]*)((?::[^{}()]*)?)[})]")
_DEEPEST = 6  # of variables within variables
EXPRESSION = rb"\$\{(?:[^{}\n]|\{(?:[^{}\n]|\{[^{}\n]*\})*\})*\}|\$\([\w.]+\)"
_REST = rb"""(?:[^\s(){}:;$\\"'<>|]|%b)*+""" % EXPRESSION
_FROM_A_ROOT = re.compile(
    rb"\$[{(](?:\.CURDIR|\.PARSEDIR|PORTSDIR|MASTERDIR)(?::[^{}()\n]*)?[})]" + _REST
)
_RELATIVE = re.compile(rb"""(?<![^\s"(])\.\./""" + _REST)
_READS = re.compile(rb"(?m)^(?![\t#])(?:\.[ \t]*[-sd]?include|.*(?:exists[ \t]*\(|!=|:!)).*")
_ASSIGNED = re.compile(rb"([\w.]+)[ \t]*[?:+]?=")
_USED = re.compile(rb"\$[{(]([\w.]+)")
_SHORT_VARIABLE = re.compile(rb"((?<!\$)(?:\$\$)*)\$(\w)")  # `$R`, but not the shell's `$$R`
_INCLUDED = re.compile(rb'(?m)^\.?[ \t]*[-sd]?include[ \t]+"?(?:[^"\n]*/)?([^"/\s]+)')
_MAY_LEAVE = re.compile(rb"\.\./|PORTSDIR|DIR:")


class Reference(NamedTuple):
    """A path in some port. Both fields are patterns, with `*` for what the text leaves open."""

    origin: bytes
    inside: bytes  # the path in that port; empty if it names the directory


def references(origin: bytes, text: bytes) -> Iterator[Reference]:
    """Yield a makefile's references to other ports, when it is read for the port `origin`."""
    if not _MAY_LEAVE.search(text):
        return
    here = globs.escape(_TOP + b"/" + origin)
    text = _SHORT_VARIABLE.sub(rb"\1${\2}", text.replace(b"\\\n", b" "))
    read = _variables_in_reads(text)
    for line in filter(_MAY_LEAVE.search, text.split(b"\n")):
        assigned = _ASSIGNED.match(line)
        is_read = _READS.match(line) or bool(assigned and assigned[1] in read)
        for word in _FROM_A_ROOT.findall(line) + (_RELATIVE.findall(line) if is_read else []):
            path = posixpath.join(here, _expanded(word, here, text))
            for found in _named_by(path, may_go_on=bool(is_read and assigned)):
                # One that fits any port counts only if make itself may follow it.
                if found.origin != origin and (is_read or not found.origin.endswith(b"/*")):
                    yield found


def included_names(text: bytes) -> set[bytes]:
    """Return the last names of the files that a makefile includes, as they are written."""
    return set(_INCLUDED.findall(text))


def linked(path: bytes, destination: bytes) -> Iterator[Reference]:
    """Yield what a symlink at this path of the tree leads to."""
    link = globs.escape(_TOP + b"/" + path)
    return _named_by(posixpath.join(link, b"..", globs.escape(destination)), may_go_on=False)


def _variables_in_reads(text: bytes) -> set[bytes]:
    """Return the variables that a line which reads files uses, directly or through others."""
    unread, found = _USED.findall(b"\n".join(_READS.findall(text))), set[bytes]()
    for name in unread:  # the loop adds to `unread`
        if name not in found:
            found.add(name)
            for value in re.findall(rb"(?m)^%b[ \t]*[?:+]?=(.*)" % re.escape(name), text):
                unread += _USED.findall(value)
    return found


def _named_by(path: bytes, may_go_on: bool) -> Iterator[Reference]:
    """Yield the references that an absolute pattern stands for.

    With `may_go_on`, the path is a variable's value, and the line that uses it may add to it.
    """
    path = posixpath.normpath(path)
    if may_go_on and within(path, _TOP) and path.count(b"/") < 3:
        path += b"/*" * (3 - path.count(b"/"))
    if not path.startswith(_TOP + b"/"):
        return
    first, *rest = path.removeprefix(_TOP + b"/").split(b"/")
    if first == b"*":  # one variable may hold a whole origin
        yield Reference(b"*/*", b"/".join(rest))
    if rest:
        yield Reference(first + b"/" + rest[0], b"/".join(rest[1:]))


def _expanded(word: bytes, here: bytes, text: bytes) -> bytes:
    """Expand the variables in a word, with `*` for each whose value is not certain."""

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
