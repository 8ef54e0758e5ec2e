"""One run of bmake, in a box that holds the framework and a few ports."""

import errno
import os
import re
import resource
import shutil
import signal
import stat
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from protocol import limits
from protocol.client import Client
from protocol.diagnostics import Code, Problem, show
from protocol.messages import NewFile
from protocol.sandbox.config import WRAPPER_DUTY, SandboxConfig
from recipes.bmake.box import PORTS, TEMPORARY, Box, SharedFiles, in_a_box
from recipes.bmake.process import Launch, Overtime, run_tool
from recipes.bmake.redirect import MODIFIERS, as_written, modifiers
from recipes.bmake.system import BIN, CANARY, COMMANDS, MK, System
from recipes.scratch import write_files

MARK = b"\x1edports\x1e"  # it comes before each value that bmake prints

_TRACE = TEMPORARY + b"/trace"
_MAKEFILES = b".MAKE.MAKEFILES"
_ON_ERROR = re.compile(rb"^\.MAKE\.MAKEFILES='(.*)'\n", re.MULTILINE)
_PROBE = re.compile(rb"\n(?:Searching for|Caching) (.*?) ?\.\.\.")
_STARVED = re.compile(
    rb"exited on a signal|(?m:Killed$)|[Cc]annot fork|Cannot allocate memory|Too many open files"
    rb"|Resource temporarily unavailable"
)
_FULL = os.strerror(errno.ENOSPC).encode()
_LIMITS = {
    resource.RLIMIT_CORE: 0,
    resource.RLIMIT_AS: limits.EVALUATION_MEMORY,
    resource.RLIMIT_FSIZE: limits.FILE_BYTES,
}


class MakeRun(NamedTuple):
    """The result of one run of bmake. Its paths are the made-up system's, never this host's."""

    status: int
    stdout: bytes
    stderr: bytes
    trace: bytes
    probes: list[bytes]  # what it looked for in the tree, from the top, with any `..` left in
    guessed: list[bytes]  # and what it looked for among the guesses instead


class MakeOrder(NamedTuple):
    """One run of bmake that is wanted. The makefiles in it have been redirected."""

    system: System
    sandbox: SandboxConfig | None
    origin: bytes  # it runs in this port's directory
    arguments: Sequence[bytes]
    folders: Mapping[bytes, SharedFiles]  # those of the framework, by their names
    files: Mapping[bytes, NewFile]
    guesses: SharedFiles  # by their paths in the tree, but only includes and `exists()` reach them


def run_make(client: Client, order: MakeOrder) -> MakeRun:
    """Run bmake. This blocks, so call it in a thread."""
    parts = {PORTS + b"/" + top: folder for top, folder in order.folders.items()}
    parts[b"system"] = SharedFiles(order.system.name, order.system.files)
    parts[b"guesses"] = order.guesses
    is_guarded = order.sandbox is not None and not order.sandbox.wrapper
    return in_a_box(parts, partial(_run_in, client, order), is_guarded)


def _run_in(client: Client, order: MakeOrder, box: Box) -> MakeRun:
    root, system, origin, arguments = box.path, order.system, order.origin, order.arguments
    ports, guesses = root + b"/" + PORTS, root + b"/guesses"
    write_files(ports, order.files)
    environment = {
        b"PATH": b"%b/system/%b:/usr/bin:/bin" % (root, BIN),
        b"MAKESYSPATH": b"%b/system/%b" % (root, MK),
        b"MAKEFLAGS": b"-dd -dF+%b/%b" % (root, _TRACE),  # so a make in a `!=` is traced too
        b"MAKE_PRINT_VAR_ON_ERROR": _MAKEFILES,
        b"LC_ALL": b"C",
        b"TZ": b"UTC",
        b"HOME": b"/nonexistent",
        MODIFIERS: modifiers(root, order.guesses.files),
        b"_DPORTS_TREE": ports,
    }
    # With -V, bmake runs no rule, so a run that is to run some is not asked what it read.
    listing = [b"-V", MARK + b"${%b}" % _MAKEFILES] if b"-V" in arguments else []
    command = [b"%b/system/%b/make" % (root, BIN), *arguments, *listing]
    folder = ports + b"/" + origin
    writable = folder, root + b"/" + TEMPORARY
    launch = Launch(
        command, folder, environment, root, system.installation, _LIMITS, False, writable
    )
    done = _captured(client, launch, order.sandbox, box)
    trace = _trace(root, done, is_wrapped=bool(order.sandbox and order.sandbox.wrapper))
    stdout, makefiles = _without_makefiles(done, was_asked=bool(listing))
    read = _from(folder, makefiles)
    for path in (path for path in read if not os.path.normpath(path).startswith(root + b"/")):
        message = f"bmake read {show(path)}, which is of this host, and can be no input"
        remedy = "include it by a path with no colon or blank, or keep it in the tree"
        raise Problem(Code.E_EVALUATION_FAILED, message, remedy)

    def without_box(text: bytes) -> bytes:
        text = text.replace(b"%b/system/%b:" % (root, BIN), b"")
        text = text.replace(ports, system.portsdir).replace(guesses, system.portsdir)
        return text.replace(root + b"/system", b"").replace(root, b"")

    shell_text = done.stderr + b"\n" + _contents(root + b"/" + COMMANDS)
    paths = [*_PROBE.findall(b"\n" + trace), *read, *_paths_named(root, shell_text)]
    sought = sorted(set(_from(folder, paths)))
    probes, guessed = (
        [path[len(top) + 1 :] for path in sought if path.startswith(top + b"/")]
        for top in (ports, guesses)
    )
    stderr = as_written(without_box(done.stderr))
    return MakeRun(
        done.returncode, without_box(stdout), stderr, without_box(trace), probes, guessed
    )


def _from(folder: bytes, paths: list[bytes]) -> list[bytes]:
    return [path if path.startswith(b"/") else folder + b"/" + path for path in paths]


def _captured(
    client: Client, launch: Launch, sandbox: SandboxConfig | None, box: Box
) -> subprocess.CompletedProcess[bytes]:
    """Run bmake and capture its output. Raise a Problem if it passes a limit."""
    stdout, stderr, seconds = bytearray(), bytearray(), client.advice.evaluation_seconds

    def keep(stream: bytearray, data: bytes) -> None:
        stream.extend(data)
        if len(stdout) + len(stderr) > limits.EVALUATION_OUTPUT:
            message = f"bmake printed more than the limit of {limits.EVALUATION_OUTPUT:,} bytes"
            remedy = "look for a `!=` command that prints without end"
            raise Problem(Code.E_EVALUATION_FAILED, message, remedy)

    sinks = partial(keep, stdout), partial(keep, stderr)
    try:
        status = run_tool(client, launch, sandbox, box.reaper, seconds, *sinks)
    except Overtime:
        message = f"bmake ran past its limit of {seconds:g} seconds"
        remedy = "look for a `!=` command that waits, or raise --evaluation-timeout"
        raise Problem(Code.E_EVALUATION_OVERTIME, message, remedy) from None
    return subprocess.CompletedProcess(launch.command, status, bytes(stdout), bytes(stderr))


def _without_makefiles(
    done: subprocess.CompletedProcess[bytes], was_asked: bool
) -> tuple[bytes, list[bytes]]:
    """Split stdout into the rest, and bmake's own list of the makefiles that it read.

    bmake prints that list on an error too.
    """
    if done.returncode:
        listed = b" ".join(_ON_ERROR.findall(done.stdout))
        return _ON_ERROR.sub(b"", done.stdout), listed.split()
    rest, mark, listed = done.stdout.rpartition(MARK)
    return (rest, listed.split()) if was_asked and mark else (done.stdout, [])


def _paths_named(box: bytes, text: bytes) -> list[bytes]:
    """Find the paths in shell commands and their errors. A pattern stands for its folder."""
    if b"/" not in text:
        return []
    named = re.findall(rb"""(?:%b|(?<![\w/.])\.\.)/[^\s"'`:;|&<>()]*""" % re.escape(box), text)
    return [re.sub(rb"/[^/]*[*?[].*", b"", path) for path in named]


def _trace(box: bytes, done: subprocess.CompletedProcess[bytes], is_wrapped: bool) -> bytes:
    """Return the trace of a finished run, or raise if the host kept it from a true result.

    An OSError says nothing about the port, and so never becomes a result.
    """
    if done.returncode < 0:
        message = f"bmake was ended by a signal: {signal.strsignal(-done.returncode)}"
        remedy = "nothing was cached, so run again. If it recurs, look at the `!=` commands"
        raise Problem(Code.E_EVALUATION_FAILED, message, remedy)
    if found := _STARVED.search(done.stderr):
        message = f"a command of the Makefile did not run to its end: {show(found[0])}"
        raise Problem(Code.E_EVALUATION_FAILED, message, "run again; nothing was cached")
    if _FULL in done.stderr or not shutil.disk_usage(box).free:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), box)
    trace = _contents(box + b"/" + _TRACE)
    if b"Searching for " + CANARY not in trace:
        stderr = done.stderr.decode(errors="replace").strip()[:300]
        if is_wrapped and not trace:
            message = f"the wrapper did not run bmake, and ended with status {done.returncode}"
            raise Problem(Code.E_SANDBOX, f"{message}: {stderr}".rstrip(": "), WRAPPER_DUTY)
        raise OSError(f"this is not a bmake that can trace its searches with -dd: {stderr}")
    return trace


def _contents(path: bytes) -> bytes:
    """Read a file that the run may not have made, or may have replaced by a symlink or a pipe."""
    with suppress(FileNotFoundError):
        if stat.S_ISREG(os.lstat(path).st_mode):
            with open(path, "rb") as file:
                return file.read()
    return b""
