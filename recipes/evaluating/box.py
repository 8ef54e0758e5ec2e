"""One run of bmake, in a directory that holds the framework and a few ports."""

import errno
import os
import re
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from protocol.client import Client
from protocol.diagnostics import Code, Problem, show
from protocol.messages import NewFile
from recipes.evaluating.process import run_tool
from recipes.evaluating.redirect import MODIFIERS, as_written, modifiers, redirect
from recipes.evaluating.system import BIN, CANARY, MK, System
from recipes.scratch import remove_tree, scratch, write_files

PLAIN_PATH = re.compile(rb"[\w/.+-]+")
_PROBE = re.compile(rb"^Searching for (.*) \.\.\.", re.MULTILINE)
_STARVED = re.compile(
    rb"exited on a signal|(?m:Killed$)|[Cc]annot fork|Cannot allocate memory|Too many open files"
    rb"|Resource temporarily unavailable"
)
_FULL = os.strerror(errno.ENOSPC).encode()
_sharing = threading.Lock()


class Shared(NamedTuple):
    """Files that many runs use, under a name that covers their content."""

    name: str
    files: dict[bytes, NewFile]


class Ran(NamedTuple):
    """Its paths are those of the platform, and none of this machine's."""

    status: int
    stdout: bytes
    stderr: bytes
    trace: bytes
    probes: list[bytes]  # what it looked for in the tree, from the top, with any `..` left in
    guessed: list[bytes]  # and what it looked for among the guesses instead


class Layout(NamedTuple):
    """What a run is given of the tree."""

    folders: Mapping[bytes, Shared]  # by their top-level names
    files: Mapping[bytes, NewFile]
    guesses: Shared  # by their paths in the tree, but only includes and `exists()` reach them


def run_make(
    client: Client, system: System, layout: Layout, origin: bytes, arguments: Sequence[bytes]
) -> Ran:
    """For a thread."""
    home = scratch()
    links = {b"system": _shared(home, system.name, lambda: system.files)}
    folders = {b"ports/" + top: folder for top, folder in layout.folders.items()}
    for name, folder in (folders | {b"guesses": layout.guesses}).items():
        links[name] = _shared(home, folder.name, partial(_redirected, folder.files))
    # Makefiles cannot bear blanks, commas or colons in their own path.
    box = tempfile.mkdtemp(dir=home if PLAIN_PATH.fullmatch(home) else os.path.realpath(b"/tmp"))
    ports, guesses = box + b"/ports", box + b"/guesses"
    try:
        write_files(ports, _redirected(layout.files))
        for name, shared in links.items():
            os.symlink(shared, box + b"/" + name)
        environment = {
            b"PATH": b"%b/system/%b:/usr/bin:/bin" % (box, BIN),
            b"MAKESYSPATH": b"%b/system/%b" % (box, MK),
            b"MAKEFLAGS": b"-dd -dF+%b/trace" % box,  # so a make in a `!=` is traced too
            b"LC_ALL": b"C",
            b"TZ": b"UTC",
            b"HOME": b"/nonexistent",
            MODIFIERS: modifiers(box, layout.guesses.files),
            b"_DPORTS_TREE": ports,
        }
        command = [b"%b/system/%b/make" % (box, BIN), *arguments]
        done = run_tool(client, command, ports + b"/" + origin, environment)
        trace = _trace(box, done)
    finally:
        remove_tree(box)

    def elsewhere(text: bytes) -> bytes:
        text = text.replace(b"%b/system/%b:" % (box, BIN), b"")
        for name, shared in links.items():
            text = text.replace(shared, box + b"/" + name)
        text = text.replace(ports, system.portsdir).replace(guesses, system.portsdir)
        return text.replace(box + b"/system", b"").replace(box, b"")

    looks = _PROBE.findall(trace) + (_missed(box, done.stderr) if done.stderr else [])
    sought = sorted({os.path.join(ports, origin, path) for path in looks})
    probes, guessed = (
        [path[len(top) + 1 :] for path in sought if path.startswith(top + b"/")]
        for top in (ports, guesses)
    )
    stderr = as_written(elsewhere(done.stderr))
    return Ran(done.returncode, elsewhere(done.stdout), stderr, elsewhere(trace), probes, guessed)


def _missed(box: bytes, stderr: bytes) -> list[bytes]:
    """A shell command that misses a file names it. One that missed a pattern names its folder."""
    named = re.findall(rb"""(?:%b|(?<![\w/.])\.\.)/[^\s"'`:;]*""" % re.escape(box), stderr)
    return [re.sub(rb"/[^/]*[*?[].*", b"", path) for path in named]


def _trace(box: bytes, done: subprocess.CompletedProcess[bytes]) -> bytes:
    """An OSError says nothing about the port, and so never becomes a result."""
    if done.returncode < 0:
        raise OSError(f"bmake was ended by signal {-done.returncode}")
    if found := _STARVED.search(done.stderr):
        message = f"a command of the Makefile did not run to its end: {show(found[0])}"
        raise Problem(Code.E_EVALUATION_FAILED, message, "run again; nothing was cached")
    if _FULL in done.stderr or not shutil.disk_usage(box).free:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), box)
    trace = b""
    if os.path.exists(box + b"/trace"):
        with open(box + b"/trace", "rb") as file:
            trace = file.read()
    if b"Searching for " + CANARY not in trace:
        said = done.stderr.decode(errors="replace").strip()[:300]
        raise OSError(f"this is not a bmake that can trace its searches with -dd: {said}")
    return trace


def _redirected(files: Mapping[bytes, NewFile]) -> dict[bytes, NewFile]:
    return {path: NewFile(file.kind, redirect(path, file.data)) for path, file in files.items()}


def _shared(home: bytes, name: str, files: Callable[[], Mapping[bytes, NewFile]]) -> bytes:
    """A directory that is written once, for all the runs of this worker."""
    path = os.path.join(home, name.encode())
    with _sharing:
        if not os.path.isdir(path):
            write_files(unfinished := tempfile.mkdtemp(dir=home), files())
            os.rename(unfinished, path)
    return path
