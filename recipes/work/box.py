"""A *work box*: a directory with a port, its framework and its distfiles, for make to work in.

Its path differs from run to run. So what comes out of it, text and log alike, has the paths that
DragonFly would have used instead.
"""

import os
import re
import resource
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import IO, NamedTuple, Self, TypeVar

import msgspec

from protocol import limits
from protocol.client import Client
from protocol.diagnostics import Code, Diagnostic, show
from protocol.labels import Label
from protocol.messages import NewFile
from protocol.objects import Kind, Node, join
from protocol.sandbox.config import WRAPPER_DUTY, SandboxConfig
from recipes.bmake.box import parent_and_reaper
from recipes.bmake.process import Launch, Overtime, run_tool
from recipes.compose.arguments import arguments_of
from recipes.scratch import scratch, write_files
from recipes.work import files
from recipes.work.log import Log
from recipes.work.storing import keep_each
from recipes.work.system import work_system

T = TypeVar("T")

WORK = b"work"  # the box's WRKDIR
LIMITS = {resource.RLIMIT_CORE: 0, resource.RLIMIT_FSIZE: limits.UNPACKED_BYTES}

_MARK = b"\x1edports\x1e"
_FILES_AT_ONCE = 200
_UNREAD = 1  # the access time that a written file gets
_DISK_IS_FULL = re.compile(rb"No space left on device|Dis[ck] quota exceeded")


class Places(NamedTuple):
    """A port's WRKDIR, PORTSDIR and DISTDIR, as they are on DragonFly."""

    work: bytes
    ports: bytes
    distfiles: bytes


class WorkBox:
    """The box of one target. Use it in an `async with`, which removes it afterwards."""

    def __init__(
        self, client: Client, label: Label, places: Places, sandbox: SandboxConfig | None, conf: str
    ) -> None:
        self.conf = {k: v.encode() for k, v in msgspec.json.decode(conf, type=dict).items()}
        self._client = client
        self._label = label
        self._sandbox = sandbox
        self._seconds = client.advice.build_seconds  # what is left of them
        self._in_use = threading.Lock()
        parent, self._reaper = parent_and_reaper()
        self.path = tempfile.mkdtemp(dir=parent or scratch())
        self._system = work_system(self.path, arguments_of(client).policy.platform, self.conf)
        self._real = {join(self.path, os.fsencode(n)): p for n, p in places._asdict().items() if p}
        self._renames = self._real | self._system.renames
        self.log = Log(client, label, self._renames)
        write_files(self.path, self._system.files)
        for name in (WORK, b"ports", b"distfiles", b"tmp"):
            os.mkdir(join(self.path, name))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, *_: object) -> None:
        if kind is GeneratorExit:  # the job was dropped, so it can wait for nothing
            threading.Thread(target=self._remove, daemon=True).start()
        else:
            await self._client.in_thread(self._remove)

    def _remove(self) -> None:
        with self._in_use:
            self.log.close()
            files.remove(self.path)

    async def _blocking(self, work: Callable[[], T]) -> T:
        """Do some work in a thread. The box is not removed meanwhile."""

        def guarded() -> T:
            with self._in_use:
                return work()

        return await self._client.in_thread(guarded)

    def inner(self, path: bytes) -> bytes:
        """Return an absolute path in WRKDIR as a path of the box."""
        path = os.path.normpath(path)
        if not (path + b"/").startswith(join(self.path, WORK) + b"/"):
            what = f"{show(path)} is not inside WRKDIR"
            raise self.log.problem(Code.E_BUILD_FAILED, what, "mend the variable that names it")
        return path[len(self.path) + 1 :]

    async def add_distfile(self, name: bytes, stream: IO[bytes]) -> None:
        """Copy a distfile into the box, before anything has run in it but an evaluation."""

        def copy() -> None:
            files.change(self.path, {join(b"distfiles", name): NewFile(Kind.FILE, b"")})
            with open(join(self.path, b"distfiles/" + name), "wb") as file:
                shutil.copyfileobj(stream, file, 1 << 20)

        await self._blocking(copy)

    def open_distfile(self, name: bytes) -> IO[bytes]:
        return open(join(self.path, b"distfiles/" + name), "rb")

    async def write(self, folder: bytes, nodes: Mapping[bytes, Node | None]) -> None:
        """Write or remove files below a folder of the box. They all get the same time."""
        work = join(self.path, WORK)
        back = {self._real[work]: work} if folder == WORK and work in self._real else {}
        paths, now = list(nodes), time.time()
        for start in range(0, len(paths), _FILES_AT_ONCE):
            some = {path: nodes[path] for path in paths[start : start + _FILES_AT_ONCE]}
            data = await self._client.read_once(filter(None, some.values()))
            made = {
                join(folder, path): NewFile(node.kind, files.renamed(data[node.id], back))
                if node
                else None
                for path, node in some.items()
            }
            await self._blocking(partial(self._change, made, now))

    def _change(self, made: dict[bytes, NewFile | None], when: float) -> None:
        files.change(self.path, made)
        for path in (path for path, file in made.items() if file):
            os.utime(join(self.path, path), (_UNREAD, when), follow_symlinks=False)

    async def files_read(self, folder: bytes, paths: Collection[bytes]) -> list[bytes]:
        """Return those of the files written below a folder that something has read since.

        Their access times tell. If the file system keeps none, all of them count as read.
        """
        found = await self.listing(folder)
        read = [path for path in paths if path not in found or found[path].st_atime != _UNREAD]
        return read if any(path in found for path in read) else list(paths)

    async def touch(self, *paths: bytes) -> None:
        """Make empty files at these absolute paths in WRKDIR."""
        made = {self.inner(path): NewFile(Kind.FILE, b"") for path in paths if path}
        await self._blocking(partial(files.change, self.path, made))

    async def read(self, folder: bytes) -> tuple[dict[bytes, Node], list[Diagnostic]]:
        """Store all the files below a folder of the box. Return them, and warnings."""
        reader = self._reader(folder)
        return dict(await keep_each(self._client, reader.everything())), reader.warnings

    async def excerpt(self, wanted: set[bytes]) -> dict[bytes, NewFile]:
        """Return the symlinks in WRKDIR, and the files that these paths stand for."""
        return await self._blocking(partial(self._reader(WORK).excerpt, wanted))

    async def listing(self, folder: bytes) -> dict[bytes, os.stat_result]:
        """Return the status of all that is below a folder of the box, by its path from there."""
        top = self._checked(folder)
        return await self._blocking(lambda: dict(files.walk(top)))

    def _reader(self, folder: bytes) -> files.Reader:
        return files.Reader(self._checked(folder), self._renames, all_links=folder != WORK)

    def _checked(self, folder: bytes) -> bytes:
        if not files.is_real_folder(self.path, folder):
            what = f"make has left no directory {show(os.path.basename(folder))}"
            raise self.log.problem(Code.E_BUILD_FAILED, what, "mend the rule that removes it")
        return join(self.path, folder)

    async def values(self, names: Sequence[str]) -> dict[str, bytes]:
        """Return some of the port's variables, as make has them in this box."""
        printed = bytearray()
        asked = [word for name in names for word in (b"-V", _MARK + b"${%b}" % name.encode())]

        def keep(data: bytes) -> None:
            printed.extend(data[: max(0, limits.EVALUATION_OUTPUT - len(printed))])

        await self._blocking(partial(self._run, "make -V", asked, keep, self.log.write))
        found = [value.strip() for value in bytes(printed).split(_MARK)[1:]]
        if len(found) != len(names):
            what = "make printed other values than were asked"
            raise self.log.problem(Code.E_SANDBOX, what, WRAPPER_DUTY)
        return dict(zip(names, found, strict=True))

    async def make(self, rules: Iterable[bytes]) -> None:
        """Run some of the framework's rules, or raise a Problem that shows the end of the log."""
        if rules := list(rules):
            flavor = f" FLAVOR={self._label.flavor}" if self._label.flavor else ""
            name = f"make {show(b' '.join(rules))}{flavor}"
            await self._blocking(partial(self._run, name, rules, self.log.write))

    def _run(self, name: str, words: list[bytes], *sinks: Callable[[bytes], object]) -> None:
        system, label, log = self._system, self._label, self.log
        flavor = [os.fsencode(f"FLAVOR={label.flavor}")] if label.flavor else []
        command = [system.make, b"WRKDIR=" + join(self.path, WORK), *flavor, *words]
        folder = join(self.path, b"ports/" + label.path)
        launch = Launch(command, folder, system.environment, self.path, system.readable, LIMITS)
        started = time.monotonic()
        sinks = (*sinks[:-1], self._watching_for_a_full_disk(sinks[-1]))
        try:
            status = run_tool(
                self._client, launch, self._sandbox, self._reaper, self._seconds, *sinks
            )
        except Overtime:
            log.end_line()
            what = f"`{name}` ran past the limit of {self._client.advice.build_seconds:g} seconds"
            raise log.problem(Code.E_BUILD_OVERTIME, what, "raise --build-timeout") from None
        self._seconds -= time.monotonic() - started
        log.end_line()
        if status:
            remedy = "mend the port, or install what it lacks; nothing was cached"
            if self._sandbox and log.has_near_its_end(b"Permission denied"):
                remedy = "it has no network, and only its own files: see if `--sandbox off` differs"
            raise log.problem(Code.E_BUILD_FAILED, f"`{name}` failed", remedy)

    def _watching_for_a_full_disk(self, sink: Callable[[bytes], object]) -> Callable[[bytes], None]:
        """Wrap the sink of make's errors. A rule may ignore a full disk, and make then succeeds."""
        tail = b""

        def watch(data: bytes) -> None:
            nonlocal tail
            if _DISK_IS_FULL.search(tail + data) and not self._client.has_host_failed:
                self._client.has_host_failed = True
                self._client.log("the disk seems to be full, so the result may be wrong")
            tail = (tail + data)[-32:]
            sink(data)

        return watch
