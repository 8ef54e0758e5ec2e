"""The directory that one run has to itself. Content goes in and comes out only as copies."""

import os
import shlex
import shutil
import socket
import stat
import sys
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from itertools import count

from coordinator.engine.catalog import PYTHON, SEARCH_PATH, Executable
from coordinator.output.files import create_file
from coordinator.runtime.processes import import_path
from coordinator.snapshots.content import Content
from protocol import limits
from protocol.diagnostics import quote
from protocol.labels import Label
from protocol.objects import (
    Kind,
    Node,
    Tree,
    TreeId,
    blob_id,
    blob_id_of,
    chunks_of,
    directory,
    is_entry_name,
    join,
)
from protocol.recipe import NAME_MARK, SOCKET_VARIABLE
from store import Store

_LONGEST_ADDRESS = 103  # of a unix socket, on the BSDs
_SHOWN_BYTES = 8000


class BadOutput(Exception):
    """The recipe left something that no tree can hold. The message says what."""


class RecipeBox:
    """The temporary directory of one run.

    The recipe starts in `work`, leaves its result in `out`, and has what it prints kept in `log`.
    """

    def __init__(self, store: Store, content: Content, is_in_one_piece: bool) -> None:
        """Make the box. Its socket and programs go to /tmp if the store's path will not do.

        If it `is_in_one_piece`, as a wrapper needs, all of it then goes there.
        """
        self._store = store
        self._content = content
        self._numbers = count(1)
        self._copied: set[bytes] = set()
        self._tops = [tempfile.mkdtemp(prefix=b"run-", dir=os.fsencode(store.scratch))]
        if len(self._tops[0] + b"/box/socket") > _LONGEST_ADDRESS or b":" in self._tops[0]:
            self._tops.append(tempfile.mkdtemp(prefix=b"dports-", dir=b"/tmp"))
        self._top = self._tops[-1 if is_in_one_piece else 0]  # the recipe cannot write here
        self.path, self._short_path = join(self._top, b"box"), join(self._tops[-1], b"box")
        self.folders = sorted({self.path, self._short_path})
        self.work, self.out = join(self.path, b"work"), join(self.path, b"out")
        self.address = join(self._short_path, b"socket")
        self.mark = join(self.path, b"started")  # it shows that a wrapper did run the recipe
        self.python = join(self._short_path, b"bin/" + PYTHON)
        for folder in self.folders:
            os.mkdir(folder)
        # It is read through this descriptor, since the recipe could put a symlink at its path.
        self.log = open(join(self.path, b"log"), "a+b")  # noqa: SIM115

    def prepare(self, given: TreeId | None) -> None:
        """Make the folders and the programs for the PATH, and copy a hook's `given` into `out`."""
        os.mkdir(join(self._short_path, b"bin"))
        for name in (b"work", b"out", b"tmp", b"home", b"program"):
            os.mkdir(join(self.path, name))
        python = f"PYTHONPATH={shlex.quote(import_path())} exec {shlex.quote(sys.executable)}"
        for name, flags in {PYTHON: "", b"dports-recipe": "-P -m protocol.recipe_tool"}.items():
            script = os.fsencode(f'#!/bin/sh\n{python} {flags} "$@"\n')
            create_file(join(self._short_path, b"bin/" + name), Kind.EXECUTABLE, script)
        self._write(self.out, self._store.trees.entries(directory(given)))

    def install(self, executable: Executable) -> bytes:
        """Write a copy of the recipe's program, and return its path."""
        path = join(self.path, b"program/" + os.path.basename(executable.path))
        create_file(path, Kind.EXECUTABLE, executable.data)
        return path

    def listen(self) -> socket.socket:
        listener = socket.create_server(self.address, family=socket.AF_UNIX)
        listener.setblocking(False)
        return listener

    def environment(self, target: Label) -> dict[str, str]:
        """Return the whole environment of the recipe's process."""
        home, product = os.fsdecode(self.path), f":{target.product}" if target.product else ""
        return {
            "PATH": f"{os.fsdecode(self._short_path)}/bin:{SEARCH_PATH}",
            "HOME": f"{home}/home",
            "TMPDIR": f"{home}/tmp",
            "LC_ALL": "C",
            "TZ": "UTC",
            SOCKET_VARIABLE: os.fsdecode(self.address),
            "DPORTS_BUILD_OUT": os.fsdecode(self.out),
            # The branch is left out, since it would be an input that no trace knows of.
            "DPORTS_BUILD_TARGET": f"//{os.fsdecode(target.path)}{product}",
        }

    def copy_in(self, nodes: Mapping[bytes, Node]) -> list[bytes]:
        """Write a fresh copy of each node, whatever became of earlier ones, and return the paths.

        None of the names may lie below another.
        """
        # Made out of the recipe's reach and then moved in, lest its symlinks lead our writes away.
        name = b"in-%d" % next(self._numbers)
        os.mkdir(draft := join(self._top, name))
        self._write(draft, nodes)
        os.rename(draft, folder := join(self.path, name))
        return [folder + NAME_MARK + name for name in nodes]

    def collect(self) -> TreeId:
        """Store what the recipe left in `out` and return its id, or raise `BadOutput`."""
        if os.path.islink(self.out) or not os.path.isdir(self.out):
            raise BadOutput("it removed or replaced its output directory")
        return self._read(b"")

    def log_tail(self) -> list[bytes]:
        """Return the last lines that the recipe printed, without the box's own path."""
        skipped = max(0, os.fstat(self.log.fileno()).st_size - _SHOWN_BYTES)
        text = os.pread(self.log.fileno(), _SHOWN_BYTES, skipped)
        lines = text.replace(self.path + b"/", b"").splitlines()
        return [b"...", *(lines[1:] or lines)] if skipped else lines  # the first may be cut

    def remove(self) -> None:
        self.log.close()
        for top in self._tops:
            shutil.rmtree(top, ignore_errors=True)
            if os.path.lexists(top):  # the recipe has taken our rights away
                for folder, subfolders, _ in os.walk(top):
                    for path in (join(folder, name) for name in subfolders):
                        with suppress(OSError):
                            if not os.path.islink(path):
                                os.chmod(path, 0o700)
                shutil.rmtree(top, ignore_errors=True)

    def _write(self, top: bytes, nodes: Mapping[bytes, Node]) -> None:
        files: dict[bytes, Node] = {}
        for name, node in nodes.items():
            path = join(top, name)
            os.makedirs(os.path.dirname(path), exist_ok=True)
            if not node.is_tree:
                files[path] = node
                continue
            for folder, _, entries in self._store.trees.walk(node.tree, path + b"/"):
                os.mkdir(folder)
                files |= {folder + n: entry for n, entry in entries.items() if not entry.is_tree}
        blobs = [node.blob for node in files.values()]
        bodies = self._content.read_to_copy(blobs)
        for (path, node), data in zip(files.items(), bodies, strict=True):
            create_file(path, node.kind, data)
        self._copied.update(blobs)

    def _read(self, folder: bytes) -> TreeId:
        if folder.count(b"/") >= limits.DEPTH - 2:  # a port is two levels down
            raise BadOutput(limits.too_deep(quote(folder)))
        entries: Tree = {}
        for name in os.listdir(join(self.out, folder)):
            path = join(folder, name)
            if not is_entry_name(name):
                raise BadOutput(f"its output has {quote(path)}, a name that no tree can hold")
            if node := self._node(path):
                entries[name] = node
        return self._store.trees.put(entries)

    def _node(self, path: bytes) -> Node | None:
        status = os.lstat(where := join(self.out, path))
        if stat.S_ISDIR(status.st_mode):
            return directory(self._read(path))
        if stat.S_ISLNK(status.st_mode):
            kind, data = Kind.SYMLINK, os.readlink(where)
        elif not stat.S_ISREG(status.st_mode):
            raise BadOutput(f"its output has {quote(path)}, which is a pipe, socket or device")
        else:
            kind = Kind.EXECUTABLE if status.st_mode & stat.S_IXUSR else Kind.FILE
            with open(where, "rb") as file:
                if status.st_size > limits.FILE_BYTES:  # it may be a distfile that was given
                    if (blob := blob_id_of(chunks_of(file))) not in self._copied:
                        raise BadOutput(limits.too_large(quote(path), status.st_size))
                    return Node(kind, blob)
                data = file.read()
        # What was copied in is not stored again, or a hook on every port would copy the tree.
        blob = blob_id(data)
        return Node(kind, blob if blob in self._copied else self._store.blobs.put(data))
