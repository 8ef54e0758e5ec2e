"""Landlock: the files that a process may use, and the processes that it may reach.

The numbers are those of Linux's `<linux/landlock.h>`.
"""

import ctypes
import os
import stat
import struct
from collections.abc import Iterable, Mapping
from functools import cache
from typing import NamedTuple

OLDEST = 3  # before this version, any file could be truncated
SCOPES_SIGNALS = 6
GUARDS_SOCKETS = 9

_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_EXECUTE, _WRITE_FILE, _READ_FILE, _READ_DIR = 1, 1 << 1, 1 << 2, 1 << 3
_MAKE_DEVICE, _TRUNCATE, _IOCTL, _CONNECT = 1 << 6 | 1 << 11, 1 << 14, 1 << 15, 1 << 16
_OF_A_FILE = _EXECUTE | _WRITE_FILE | _READ_FILE | _TRUNCATE | _IOCTL | _CONNECT
_SIGNALS_AND_ABSTRACT_SOCKETS = 0b11

LIST = _READ_DIR
READ = _EXECUTE | _READ_FILE | _READ_DIR
WRITE = (_CONNECT << 1) - 1 & ~_MAKE_DEVICE

libc = ctypes.CDLL(None, use_errno=True)
# It is called many times for each run, and is too quick to be worth the interpreter's lock.
_add_rule = ctypes.PyDLL(None, use_errno=True).syscall
_add_rule.argtypes = [*[ctypes.c_long] * 3, ctypes.c_char_p, ctypes.c_long]


def checked(result: int) -> int:
    """Return what a function of the C library has returned, or raise its error."""
    if result < 0:
        raise OSError(number := ctypes.get_errno(), os.strerror(number))
    return result


def system_call(number: int, *arguments: int | bytes | None) -> int:
    wide = (ctypes.c_long(each) if isinstance(each, int) else each for each in arguments)
    return checked(libc.syscall(ctypes.c_long(number), *wide))


@cache
def version() -> int:
    """Return the version of the kernel's Landlock, or 0 if it has none."""
    try:
        return system_call(_CREATE_RULESET, None, 0, 1)
    except OSError:
        return 0


class Place(NamedTuple):
    """A path that has been opened, to be named in rules."""

    descriptor: int
    is_folder: bool


def open_place(path: bytes) -> Place | None:
    try:
        descriptor = os.open(path, os.O_PATH)
    except OSError:
        return None
    return Place(descriptor, stat.S_ISDIR(os.fstat(descriptor).st_mode))


def ruleset(rights: Mapping[bytes, int], always: Iterable[tuple[Place, int]], version: int) -> int:
    """Return the descriptor of rules that give these rights below these paths and places alone.

    A path that cannot be opened gets no rule.
    """
    newest = _CONNECT if version >= GUARDS_SOCKETS else _IOCTL if version >= 5 else _TRUNCATE
    known, scopes = (newest << 1) - 1, _SIGNALS_AND_ABSTRACT_SOCKETS
    attributes = struct.pack("=QQQ", known, 0, scopes if version >= SCOPES_SIGNALS else 0)
    rules = system_call(_CREATE_RULESET, attributes, len(attributes), 0)
    for path, given in rights.items():
        if place := open_place(path):
            _allow(rules, place, given & known)
            os.close(place.descriptor)
    for place, given in always:
        _allow(rules, place, given & known)
    return rules


def _allow(rules: int, place: Place, rights: int) -> None:
    if rights := rights if place.is_folder else rights & _OF_A_FILE:
        checked(_add_rule(_ADD_RULE, rules, 1, struct.pack("=Qi", rights, place.descriptor), 0))


def restrict(rules: int) -> None:
    """Put this process, and all that it starts, under a ruleset."""
    system_call(_RESTRICT_SELF, rules, 0)
