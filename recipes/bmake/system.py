"""The made-up system that a port is evaluated on: its make files, its programs, what exists."""

import os
import shlex
from functools import lru_cache
from typing import NamedTuple

import msgspec

from protocol.messages import NewFile
from protocol.objects import Kind, digest
from recipes.bmake.redirect import redirected
from recipes.host import find_make, installation_of
from recipes.policy import policy

MK, BIN = b"usr/share/mk", b"usr/bin"
CANARY = b"/dports-canary"  # if bmake's trace does not show this probe, it shows none
COMMANDS = b"tmp/commands"  # the file of a box in which its shell logs each command of bmake's

_SHELL = b"usr/libexec/sh"
_FRAMEWORK = b'.include "${PORTSDIR}/Mk/bsd.port.mk"\n'
MAKEFILES = {
    b"bsd.port.mk": _FRAMEWORK,
    b"bsd.port.pre.mk": b"BEFOREPORTMK= yes\n%b.undef BEFOREPORTMK\n" % _FRAMEWORK,
    b"bsd.port.post.mk": b"AFTERPORTMK= yes\n%b.undef AFTERPORTMK\n" % _FRAMEWORK,
    b"bsd.port.options.mk": b"USEOPTIONSMK= yes\nINOPTIONSMK= yes\n%b.undef INOPTIONSMK\n"
    % _FRAMEWORK,
    b"bsd.own.mk": b"",  # the platform has the values of these two
    b"bsd.cpu.mk": b"",
}
_UNAME = {b"": "OPSYS", b"-s": "OPSYS", b"-r": "_OSRELEASE", b"-m": "MACHINE", b"-p": "ARCH"}
# A newer bmake puts a long command in a temporary file, and keeps to the folder of its first one.
# That must be in the box. TMPDIR cannot stay, since the framework would pass it on in MAKE_ENV.
_FIRST_LONG_COMMAND = b""".if ${MAKE_VERSION:U0} > 20230000 && !defined(TMPDIR)
TMPDIR= ${_DPORTS_TREE:H}/tmp
_DPORTS_NOTHING!= : %b
.undef TMPDIR _DPORTS_NOTHING
.endif
""" % (b"-" * 1024)
_PREAMBLE = b""".if exists(%b)
.endif
PORTSDIR= ${_DPORTS_TREE}
.SHELL: name=sh path=${_DPORTS_TREE:H}/system/%b
""" % (CANARY, _SHELL)
# bmake gives its shell `-c COMMAND`, or a file that holds the command. If the inner command of
# `eval export $(...)` fails, a bare `export` would print the environment, and so the box's path.
_LOGGING_SHELL = (
    b"""#!/bin/sh
{ if [ -f "$1" ]; then cat "$1"; else printf '%%s\\n' "$*"; fi >>"${0%%/system/*}/%b"; } 2>&-
case $2 in *'eval export'*) set -- "$1" "alias export='export _='
$2";; esac
TMPDIR=${TMPDIR:-${0%%/system/*}/tmp} exec /bin/sh "$@"
"""
    % COMMANDS
)


class System(NamedTuple):
    """The files of the made-up system, under a name that changes with its settings."""

    name: str
    files: dict[bytes, NewFile]
    portsdir: bytes  # where results say that the tree is
    installation: list[bytes]  # bmake's program and libraries, which may be anywhere on the host


@lru_cache(maxsize=8)
def system(overrides: bytes, make_conf: str) -> System:
    """Make the system from the policy's overrides and the JSON object of `make.NAME` values."""
    rules = policy(overrides)
    conf = msgspec.json.decode(make_conf, type=dict[str, str])
    values = rules.platform | {name: value.encode() for name, value in conf.items()}
    portsdir = values.pop("PORTSDIR", b"/usr/ports")
    settings = b"".join(b"%b= %b\n" % (name.encode(), value) for name, value in values.items())
    compiler = _program({b"--version": rules.compiler_version})
    files = {path.lstrip(b"/"): NewFile(Kind.FILE, b"") for path in rules.system_files}
    mk_files = {MK + b"/" + name: NewFile(Kind.FILE, text) for name, text in MAKEFILES.items()}
    files |= redirected(mk_files)
    files |= {BIN + b"/" + name: compiler for name in (b"cc", b"c++")}
    if BIN + b"/gcc" in files:
        files[BIN + b"/gcc"] = compiler
    files[BIN + b"/uname"] = uname_program(values)
    files[_SHELL] = NewFile(Kind.EXECUTABLE, _LOGGING_SHELL)
    files[MK + b"/sys.mk"] = NewFile(Kind.FILE, _PREAMBLE + _FIRST_LONG_COMMAND + settings)
    make = os.fsencode(find_make() or "bmake")
    files[BIN + b"/make"] = NewFile(Kind.SYMLINK, make)
    name = digest(b"system", overrides + b"\0" + settings).hex()[:16]
    return System(name, files, portsdir, installation_of(make))


def uname_program(values: dict[str, bytes]) -> NewFile:
    """Return a `uname` that agrees with these platform values."""
    return _program({flag: values.get(name, b"") for flag, name in _UNAME.items()})


def _program(answers: dict[bytes, bytes]) -> NewFile:
    """Return a script that prints the answer to its first argument, or fails if it has none."""
    cases = b"".join(
        b"'%b') echo %b;;\n" % (flag, os.fsencode(shlex.quote(os.fsdecode(text))))
        for flag, text in answers.items()
    )
    return NewFile(Kind.EXECUTABLE, b'#!/bin/sh\ncase "$1" in\n%b*) exit 1;;\nesac\n' % cases)
