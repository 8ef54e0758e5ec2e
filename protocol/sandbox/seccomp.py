"""A filter of system calls, for what Landlock leaves open. libseccomp compiles it."""

import ctypes
import errno
import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from protocol.sandbox import landlock

LIBRARY = "libseccomp.so.2"

_ALLOW, _ASK_BROKER, _FAIL = 0x7FFF0000, 0x7FC00000, 0x00050000
_DENY = _FAIL | errno.EACCES
_PRETEND = _FAIL  # with the error 0, the call does nothing and succeeds
_DIFFERS, _MASKED_EQUALS = 1, 7
_INT = 0xFFFFFFFF
# libseccomp 2.5 has no names for these, whose numbers are the same on every architecture.
_NEWER = {"fchmodat2": 452, "setxattrat": 463, "removexattrat": 466, "file_setattr": 469}

# They reach other processes or the kernel's shared state, or do I/O that no filter sees.
_DENIED = """
    ptrace process_vm_readv process_vm_writev pidfd_getfd io_uring_setup bpf perf_event_open
    add_key keyctl request_key syslog shmget shmat shmctl msgget msgsnd msgrcv msgctl semget semop
    semtimedop semctl mq_open mq_unlink utime utimes futimesat file_setattr
"""
_OF_ATTRIBUTES = """
    setxattr lsetxattr fsetxattr setxattrat removexattr lremovexattr fremovexattr removexattrat
"""
# No process leaves the run's group, so that one signal ends them all. Files keep their owner.
_PRETENDED = "setsid setpgid chown fchown lchown fchownat"
_OF_METADATA = "chmod fchmod fchmodat fchmodat2 utimensat"
_ON_ANY_PROCESS = "prlimit64 sched_setaffinity sched_setscheduler sched_setparam sched_setattr"
_SIGNALLING = "tkill tgkill rt_sigqueueinfo rt_tgsigqueueinfo pidfd_send_signal"
_SETTING_OWNER = {"fcntl": (8, 15), "ioctl": (0x8901, 0x8902)}  # of who is to get SIGIO


class _Test(ctypes.Structure):
    """A condition on one argument of a call."""

    _fields_ = [
        ("argument", ctypes.c_uint),
        ("operator", ctypes.c_int),
        ("first", ctypes.c_uint64),
        ("second", ctypes.c_uint64),
    ]


class Filter(NamedTuple):
    """A compiled filter, and by their numbers the calls that it hands to the broker."""

    program: bytes
    brokered: dict[int, str]


@cache
def library() -> ctypes.CDLL | None:
    with suppress(OSError, AttributeError):
        found = ctypes.CDLL(LIBRARY)
        found.seccomp_init.restype = ctypes.c_void_p
        return found if found.seccomp_notify_fd else None
    return None


@cache
def number_of(name: str) -> int:
    """Return a system call's number, which is negative if this architecture lacks the call."""
    seccomp = library()
    assert seccomp
    return _NEWER.get(name) or int(seccomp.seccomp_syscall_resolve_name(name.encode()))


@cache
def filter_for(version: int, has_broker: bool, has_network: bool) -> Filter:
    """Compile the filter that goes with this version of Landlock."""
    seccomp = library()
    assert seccomp
    context, brokered = ctypes.c_void_p(seccomp.seccomp_init(ctypes.c_uint32(_ALLOW))), {}
    try:
        for action, names, test in _rules(version, has_broker, has_network):
            tests = (int(test is not None), ctypes.byref(test) if test else None)
            for name in (name for name in names.split() if number_of(name) >= 0):
                arguments = ctypes.c_uint32(action), number_of(name), *tests
                _check(seccomp.seccomp_rule_add_array(context, *arguments))
                if action == _ASK_BROKER:
                    brokered[number_of(name)] = name
        with open(os.memfd_create("filter"), "rb") as file:
            _check(seccomp.seccomp_export_bpf(context, file.fileno()))
            file.seek(0)
            return Filter(file.read(), brokered)
    finally:
        seccomp.seccomp_release(context)


def _check(result: int) -> None:
    if result < 0:
        raise OSError(-result, f"libseccomp: {os.strerror(-result)}")


def _rules(
    version: int, has_broker: bool, has_network: bool
) -> Iterator[tuple[int, str, _Test | None]]:
    """Yield what is to become of some calls, if their arguments pass a test."""
    yield _DENY, _DENIED, None
    yield _FAIL | errno.EOPNOTSUPP, _OF_ATTRIBUTES, None  # which `cp -a` and `tar` expect
    yield _PRETEND, _PRETENDED, None
    yield _ASK_BROKER if has_broker else _PRETEND, _OF_METADATA, None
    yield _DENY, _ON_ANY_PROCESS, _Test(0, _DIFFERS, 0)
    yield _DENY, "setpriority ioprio_set", _Test(1, _DIFFERS, 0)
    if not has_network:
        yield _DENY, "socket", _Test(0, _DIFFERS, socket.AF_UNIX) if has_broker else None
    if not has_network and version < landlock.GUARDS_SOCKETS:
        for kind in (socket.SOCK_DGRAM, socket.SOCK_RAW):  # these send with no `connect`
            yield _DENY, "socketpair", _Test(1, _MASKED_EQUALS, 0xF, kind)
            if has_broker:
                yield _DENY, "socket", _Test(1, _MASKED_EQUALS, 0xF, kind)
        yield _ASK_BROKER if has_broker else _DENY, "connect", None
    if version < landlock.SCOPES_SIGNALS:
        yield _DENY, "kill", _Test(0, _DIFFERS, 0)
        yield _DENY, _SIGNALLING, None
        for name, requests in _SETTING_OWNER.items():
            yield from ((_DENY, name, _Test(1, _MASKED_EQUALS, _INT, each)) for each in requests)
