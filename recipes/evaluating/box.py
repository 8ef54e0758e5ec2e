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

from protocol.messages import NewFile
from recipes.evaluating.redirect import as_written, redirect
from recipes.evaluating.system import BIN, CANARY, MK, System
from recipes.scratch import remove_tree, scratch, write_files

_PLAIN_PATH = re.compile(rb"[\w/.+-]+")
_PROBE = re.compile(rb"^Searching for (.*) \.\.\.", re.MULTILINE)
_FULL = os.strerror(errno.ENOSPC).encode()
_sharing = threading.Lock()


class Folder(NamedTuple):
    name: str
    files: dict[bytes, NewFile]


class Ran(NamedTuple):
    """Its paths are those of the platform, and none of this machine's."""

    status: int
    stdout: bytes
    stderr: bytes
    trace: bytes
    probes: list[bytes]  # what it looked for in the tree, from the top, with any `..` left in


def run_make(
    system: System,
    folders: Mapping[bytes, Folder],
    files: Mapping[bytes, NewFile],
    origin: bytes,
    arguments: Sequence[bytes],
    seconds: float,
) -> Ran:
    """Raises subprocess.TimeoutExpired. `files` are by their paths in the tree."""
    home = scratch()
    root = _shared(home, system.name, lambda: system.files)
    links = {
        top: _shared(home, folder.name, partial(_redirected, folder.files))
        for top, folder in folders.items()
    }
    # Makefiles cannot bear blanks, commas or colons in their own path.
    box = tempfile.mkdtemp(dir=home if _PLAIN_PATH.fullmatch(home) else os.path.realpath(b"/tmp"))
    try:
        ports = box + b"/ports"
        write_files(ports, _redirected(files))
        for top, shared in links.items():
            os.symlink(shared, ports + b"/" + top)
        os.symlink(root, box + b"/system")
        done = subprocess.run(
            [b"%b/system/%b/make" % (box, BIN), b"-dd", b"-dF+%b/trace" % box, *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            cwd=ports + b"/" + origin,
            env={
                b"PATH": b"%b/system/%b:/usr/bin:/bin" % (box, BIN),
                b"MAKESYSPATH": b"%b/system/%b" % (box, MK),
                b"LC_ALL": b"C",
                b"TZ": b"UTC",
                b"HOME": b"/nonexistent",
                b"_DPORTS_BOX": box,
            },
            timeout=seconds,
        )
        trace = _trace(box, done)
    finally:
        remove_tree(box)

    def elsewhere(text: bytes) -> bytes:
        text = text.replace(b"%b/system/%b:" % (box, BIN), b"").replace(box + b"/system", b"")
        for top, shared in links.items():
            text = text.replace(shared, system.portsdir + b"/" + top)
        return text.replace(ports, system.portsdir).replace(box, b"")

    named = re.findall(re.escape(ports) + rb"""/[^\s"':;]+""", done.stderr)  # by a shell command
    sought = [os.path.join(ports, origin, path) for path in {*_PROBE.findall(trace), *named}]
    probes = sorted(path[len(ports) + 1 :] for path in sought if path.startswith(ports + b"/"))
    stderr = as_written(elsewhere(done.stderr))
    return Ran(done.returncode, elsewhere(done.stdout), stderr, elsewhere(trace), probes)


def _trace(box: bytes, done: subprocess.CompletedProcess[bytes]) -> bytes:
    """An OSError says nothing about the port, and so never becomes a result."""
    if done.returncode < 0:
        raise OSError(f"bmake was ended by signal {-done.returncode}")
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
