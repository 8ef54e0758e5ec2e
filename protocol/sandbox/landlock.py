"""Landlock: the files that a process may use, and the processes that it may reach.

The numbers are those of Linux's `<linux/landlock.h>`.
"""

import ctypes
import os
import stat
import struct
from collections.abc import Mapping
from functools import cache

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


def ruleset(rights: Mapping[bytes, int], version: int) -> int:
    """Return the descriptor of rules that give these rights below these paths, and no others.

    A path that cannot be opened gets no rule.
    """
    newest = _CONNECT if version >= GUARDS_SOCKETS else _IOCTL if version >= 5 else _TRUNCATE
    known, scopes = (newest << 1) - 1, _SIGNALS_AND_ABSTRACT_SOCKETS
    attributes = struct.pack("=QQQ", known, 0, scopes if version >= SCOPES_SIGNALS else 0)
    rules = system_call(_CREATE_RULESET, attributes, len(attributes), 0)
    for path, given in rights.items():
        try:
            place = os.open(path, os.O_PATH)
        except OSError:
            continue
        try:
            possible = known if stat.S_ISDIR(os.fstat(place).st_mode) else known & _OF_A_FILE
            if given & possible:
                system_call(_ADD_RULE, rules, 1, struct.pack("=Qi", given & possible, place), 0)
        finally:
            os.close(place)
    return rules


def restrict(rules: int) -> None:
    """Put this process, and all that it starts, under a ruleset."""
    system_call(_RESTRICT_SELF, rules, 0)
