"""The system that make finds in a work box.

On a BSD that is the real one, with a `make.conf` of ours. Elsewhere a *stand-in* takes its place:
the platform values of an evaluation, and scripts that give the host's tools their BSD flags.
"""

import os
import shlex
import shutil
from pathlib import Path
from typing import NamedTuple

from protocol.messages import NewFile
from protocol.objects import Kind
from recipes.bmake.system import MAKEFILES, uname_program
from recipes.host import find_make, installation_of, is_bsd, no_make

SEARCH_PATH = b"/sbin:/bin:/usr/sbin:/usr/bin:/usr/local/sbin:/usr/local/bin"

_TOOLS = b"find gmake gzcat install mktemp mtree sed sha256 stat tar unzip xargs".split()
# What the framework is not to do, since `dports` has done it, or a build must not.
_SETTINGS = b"""BATCH= yes
DISABLE_CONFLICTS= yes
DISABLE_VULNERABILITIES= yes
NO_CHECKSUM= yes
NO_DEPENDS= yes
do-fetch: .NOTMAIN
"""


class WorkSystem(NamedTuple):
    """How to start make in a work box, and the files that the box needs for that."""

    make: bytes
    files: dict[bytes, NewFile]  # by their paths in the box
    environment: dict[bytes, bytes]
    readable: list[bytes]
    renames: dict[bytes, bytes]  # from each path of the stand-in to the real system's


def work_system(box: bytes, platform: dict[str, bytes], conf: dict[str, bytes]) -> WorkSystem:
    """Make the system of a box, from the policy's platform values and the `make.NAME` values."""
    if (found := find_make()) is None:
        raise no_make()
    make, home = os.fsencode(found), box + b"/system"
    places = {"PORTSDIR": b"ports", "DISTDIR": b"distfiles", "PORT_DBDIR": b"no-options"}
    ours = _SETTINGS + _assignments({name: box + b"/" + place for name, place in places.items()})
    text = _assignments({"MAKE_JOBS_NUMBER": b"%d" % (os.cpu_count() or 1)} | conf)
    text += b".if ${.CURDIR:M%b/ports/*}\n%b.endif\n" % (box, ours)  # not for a program's own make
    files = {b"system/make.conf": NewFile(Kind.FILE, text)}
    environment = {
        b"PATH": SEARCH_PATH,
        b"HOME": box + b"/tmp",
        b"TMPDIR": box + b"/tmp",
        b"LC_ALL": b"C",
        b"TZ": b"UTC",
        b"GIT_CONFIG_NOSYSTEM": b"1",
        b"GIT_CEILING_DIRECTORIES": box,  # the store may lie in a checkout
        b"__MAKE_CONF": home + b"/make.conf",
    }
    if is_bsd():
        return WorkSystem(make, files, environment, installation_of(make), {})
    files |= {b"system/" + path: file for path, file in _stand_in(home, make, platform).items()}
    files[b"system/bin/uname"] = uname_program(platform | conf)
    environment[b"PATH"] = home + b"/bin:" + SEARCH_PATH
    renames = {home + b"/sh": b"/bin/sh", home + b"/bin": b"/usr/bin"}
    return WorkSystem(home + b"/bin/make", files, environment, installation_of(make), renames)


def _assignments(values: dict[str, bytes]) -> bytes:
    return b"".join(b"%b= %b\n" % (name.encode(), value) for name, value in values.items())


def _stand_in(home: bytes, make: bytes, platform: dict[str, bytes]) -> dict[bytes, NewFile]:
    # As in a real sys.mk, each gives way to the environment, by which the framework passes flags.
    defaults = b"".join(
        b".undef %b\n%b?= %b\n" % (name.encode(), name.encode(), value)
        for name, value in platform.items()
    )
    sys_mk = b"_TOOLS= %b/bin\n%b%b" % (home, defaults, _data("stand_in.mk"))
    files = {b"mk/" + name: NewFile(Kind.FILE, text) for name, text in MAKEFILES.items()}
    files[b"mk/sys.mk"] = NewFile(Kind.FILE, sys_mk)
    start = f'MAKESYSPATH={home.decode()}/mk exec {shlex.quote(os.fsdecode(make))} "$@"'
    files[b"bin/make"] = NewFile(Kind.EXECUTABLE, os.fsencode(f"#!/bin/sh\n{start}\n"))
    # The framework's scripts need `pipefail`, and an `echo` that leaves backslashes alone.
    files[b"bin/sh"] = NewFile(
        Kind.SYMLINK, shutil.which(b"bash", path=SEARCH_PATH.decode()) or b"/bin/sh"
    )
    # Bash ignores assignments to GROUPS, which a script makes, unless it inherits that variable.
    files[b"sh"] = NewFile(Kind.EXECUTABLE, b'#!/bin/sh\nGROUPS= exec %b/bin/sh "$@"\n' % home)
    script = NewFile(Kind.EXECUTABLE, _data("stand_in.sh"))
    return files | {b"bin/" + name: script for name in _TOOLS}


def _data(name: str) -> bytes:
    return Path(__file__).with_name(name).read_bytes()
