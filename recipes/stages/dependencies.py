"""What a build needs of the host: its compiler and the port's dependencies. Each is an input."""

import posixpath
import re
import subprocess
import sysconfig
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from protocol.client import Client
from protocol.diagnostics import Code, Problem, quote, show
from protocol.labels import Label
from recipes import keys
from recipes.bmake.results import RESULT, decode_variables, needed_by
from recipes.host import is_bsd
from recipes.work.system import SEARCH_PATH

_KINDS = ("EXTRACT_DEPENDS", "PATCH_DEPENDS", "BUILD_DEPENDS", "LIB_DEPENDS")
NAMES = (*_KINDS, "CC", "CXX", "LIB_DIRS", "LOCALBASE", "PORTSDIR")

# One of these changes whenever a package is installed, or the base system is upgraded. They stand
# for the headers, libraries and tools that a build uses without naming them.
_INSTALLED = (
    b"/var/db/pkg/local.sqlite",
    b"/usr/include/sys/param.h",
    b"/usr/share/mk/sys.mk",
    b"/var/lib/dpkg/status",
    b"/var/lib/rpm/rpmdb.sqlite",
    b"/var/lib/pacman/local",
    b"/lib/apk/db/installed",
)
_MULTIARCH = (sysconfig.get_config_var("MULTIARCH") or "").encode()
_LINUX_LIBRARIES = (b"/usr/lib/" + _MULTIARCH, b"/usr/lib64")
_PROGRAM_OF = {b"gmake": b"make"}  # on Linux, by the name of FreeBSD's package
_ON_LINUX = "install the like on this host. If a program is then at another path, make a link"
_PKG_SECONDS = 60


async def require(client: Client, values: dict[str, bytes], is_waived: bool) -> None:
    """Depend on what a build uses of the host, and raise a Problem that names what is missing."""
    for path in _INSTALLED:
        await client.host_has(path)
    host = _Host(client, values)
    for program in (*values["CC"].split()[:1], *values["CXX"].split()[:1], b"as", b"ld"):
        await host.has_program(program)
    missing = {
        word: None
        for kind in _KINDS
        for word in values[kind].split()
        if not await host.has(word.partition(b":")[0], is_library=kind == "LIB_DEPENDS")
    }
    if missing and not is_waived:
        lines = "".join([await _describe(client, word, values["PORTSDIR"]) for word in missing])
        how = "`pkg install` them" if is_bsd() else _ON_LINUX
        remedy = f"{how}. To try without, add --config make.NO_DEPENDS=yes"
        message = f"the build needs what this host does not have:{lines}"
        raise Problem(Code.E_BUILD_DEPENDENCY_MISSING, message, remedy)


class _Host:
    """Looks for dependencies as the framework does, and on Linux in that system's places too."""

    def __init__(self, client: Client, values: dict[str, bytes]) -> None:
        self._client = client
        self._localbase = values["LOCALBASE"] or b"/usr/local"
        self._libraries = [*values["LIB_DIRS"].split(), self._localbase + b"/lib"]
        self._libraries += () if is_bsd() else _LINUX_LIBRARIES

    async def has(self, pattern: bytes, is_library: bool) -> bool:
        if is_library:
            return await self._has_library(pattern)
        if versioned := re.match(rb"([^<>=]+)[<>=]", pattern):
            if is_bsd():
                return await self._client.in_thread(partial(_is_installed, pattern))
            return await self._has_the_like_of(versioned[1])
        folder, _, name = pattern.removeprefix(self._localbase + b"/").partition(b"/")
        if folder == b"include" and not is_bsd():
            return await self._has_any([self._localbase + b"/include", b"/usr/include"], name)
        if name.startswith(b"pkgconfig/") and not is_bsd():
            return await self._has_pkgconfig(posixpath.basename(name))
        if folder == b"lib" and not is_bsd():
            return await self._has_library(name)
        return await self.has_program(pattern)

    async def has_program(self, name: bytes) -> bool:
        """Look for a name on the build's PATH, or for an absolute path."""
        return await self._has_any(SEARCH_PATH.split(b":"), name)

    async def _has_library(self, name: bytes) -> bool:
        if await self._has_any(self._libraries, name):
            return True
        if not is_bsd():  # each system numbers its libraries in its own way
            return await self._has_any(self._libraries, re.sub(rb"(?<=\.so)\..*", b"", name))
        return await self._client.in_thread(partial(_is_provided, name))

    async def _has_the_like_of(self, package: bytes) -> bool:
        """Guess whether a host with other packages has this one, of any version."""
        program = _PROGRAM_OF.get(package, package)
        return await self.has_program(program) or await self._has_pkgconfig(package + b".pc")

    async def _has_pkgconfig(self, name: bytes) -> bool:
        folders = *self._libraries, self._localbase + b"/libdata", b"/usr/share"
        return await self._has_any(folders, b"pkgconfig/" + name)

    async def _has_any(self, folders: Iterable[bytes], name: bytes) -> bool:
        for folder in folders:
            if await self._client.host_has(posixpath.join(folder, name)):
                return True
        return False


def _is_installed(pattern: bytes) -> bool:
    return _pkg(b"info", b"-e", b"-g", b"--", pattern) is not None


def _is_provided(library: bytes) -> bool:
    """Return whether a package has this library, which it may keep in a directory of its own."""
    return bool(_pkg(b"which", b"-qg", b"--", b"*/" + library))


def _pkg(*arguments: bytes) -> bytes | None:
    """Return what a query of `pkg` prints, or None if it fails."""
    with suppress(OSError, subprocess.SubprocessError):
        return subprocess.check_output(
            [b"pkg-static", *arguments],
            env={b"PATH": SEARCH_PATH},
            stderr=subprocess.DEVNULL,
            timeout=_PKG_SECONDS,
        )
    return None


async def _describe(client: Client, word: bytes, portsdir: bytes) -> str:
    """Return a line that names a missing dependency, with its port and its package."""
    pattern = word.partition(b":")[0]
    line = "the work directory" if pattern == b"/nonexistent" else quote(pattern)
    for port in needed_by([show(word)], show(portsdir)):
        line += f" of {port}"
        label = Label(port.origin.encode(), keys.EVAL, port.flavor)
        if node := await client.part(label, RESULT):
            line += f", package {decode_variables(await client.read(node)).values['PKGNAME']}"
    return f"\n    | {line}"
