"""Running git: its refs, and a pipe to its object database."""

import fcntl
import os
import re
import signal
import subprocess
import threading
from binascii import hexlify
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain
from typing import NamedTuple, NewType

from coordinator.api import is_git_setting
from coordinator.runtime.processes import kill_group
from coordinator.runtime.urls import without_secrets
from protocol import limits
from protocol.diagnostics import Code, Problem, show

GitId = NewType("GitId", bytes)

# So many requests fit in the smallest pipe, so writing them cannot wait on git's answers.
_PIPELINE = 200
_BULK = 1000
_SECONDS_TO_CLEAN_UP = 0.5
_LONGEST_MESSAGE = 400  # words; a server's hook may print without end
_SETTINGS = (
    "core.fsmonitor=false",  # a hint that can be stale, and a program to run
    "core.untrackedCache=false",
    "core.trustCtime=true",
    "core.checkStat=default",
    "core.packedGitWindowSize=4m",  # mapped packs count as our memory
    "core.packedGitLimit=24m",
    "core.deltaBaseCacheLimit=16m",
)
_FALSE = (b"false", b"no", b"off", b"0", b"")
_PLAIN_PATH = re.compile(rb"\w[\w.+-]*(/\w[\w.+-]*)*")
# A hook's environment would point git at the hook's repository.
_FOREIGN = re.compile(
    rb"GIT_(DIR|WORK_TREE|INDEX_FILE|COMMON_DIR|OBJECT_DIRECTORY|NAMESPACE|PREFIX|\w+_PATHSPECS)$"
)


class Commit(NamedTuple):
    """A commit's id, its tree's id, and its committer's time in seconds."""

    id: GitId
    tree: GitId
    time: int


class Oversize(Problem):
    """One of git's objects is larger than any file that a tree may hold."""

    def __init__(self, found: GitId, size: int) -> None:
        self.id, self.size = found, size
        error = limits.too_large(f"git's object {found.hex()}", size).diagnostic
        super().__init__(error.code, error.message, error.remedy)


def is_repository(root: bytes) -> bool:
    """Tell whether `root` is the top of a checkout, or a bare repository.

    A directory inside a checkout is not: it is read as a plain root.
    """
    bare = (os.path.join(root, name) for name in (b"HEAD", b"objects", b"refs"))
    return os.path.lexists(root + b"/.git") or all(map(os.path.exists, bare))


def git_message(errors: bytes) -> str:
    """Return what git printed as one line. Its remedy often comes last, so all lines count."""
    words = errors.split()
    if len(words) > _LONGEST_MESSAGE:
        words[_LONGEST_MESSAGE // 2 : -_LONGEST_MESSAGE // 2] = [b"..."]
    return without_secrets(b" ".join(words))


def _environment(settings: Mapping[bytes, bytes]) -> dict[bytes, bytes]:
    ours = {key: value for key, value in os.environb.items() if not is_git_setting(key)}
    if not os.path.isdir(ours.get(b"TMPDIR", b"/")):  # a daemon may outlive its login's
        del ours[b"TMPDIR"]
    theirs = {key: value for key, value in settings.items() if not _FOREIGN.match(key)}
    return (ours | theirs) | {
        b"GIT_NO_REPLACE_OBJECTS": b"1",  # an id must always mean the same content
        b"GIT_OPTIONAL_LOCKS": b"0",
        b"GIT_TERMINAL_PROMPT": b"0",
    }


class Repository:
    """A git repository, and the commands that run in it.

    `settings` are the environment variables that configure git, as whoever made the request has
    them. `extra` are variables of our own, which override those.
    """

    def __init__(
        self,
        root: bytes,
        settings: Mapping[bytes, bytes],
        extra: Mapping[bytes, bytes] | None = None,
    ) -> None:
        self.root = root
        # Without a ceiling, a broken .git would send git on to an enclosing repository.
        ceiling = {b"GIT_CEILING_DIRECTORIES": os.path.dirname(root)}
        self.environment = _environment(settings) | ceiling | dict(extra or {})
        self._extra = extra
        self._interrupted = False
        self._settings = settings
        self._lock = threading.Lock()
        self._objects: subprocess.Popen[bytes] | None = None
        self._started: list[subprocess.Popen[bytes]] = []

    def __reduce__(self) -> tuple[object, ...]:
        return Repository, (self.root, self._settings, self._extra)

    def with_variables(self, extra: Mapping[bytes, bytes]) -> "Repository":
        """Return the same repository, as git sees it with these in its environment."""
        return Repository(self.root, self._settings, extra)

    @property
    def has_work_tree(self) -> bool:
        return self._layout[0] == b"true"

    @property
    def index(self) -> bytes:
        return os.path.join(self.root, self._layout[1])

    @property
    def info(self) -> bytes:
        return os.path.join(self.root, self._layout[2])

    @cached_property
    def _layout(self) -> list[bytes]:
        paths = ("--git-path", "index", "--git-path", "info")
        return self.run("rev-parse", "--is-inside-work-tree", *paths).split(b"\n")

    @cached_property
    def config(self) -> dict[bytes, bytes]:
        """Git's configuration, read once. A key that is written with no value is `true`."""
        rows = (row.partition(b"\n") for row in self.run("config", "--list", "-z").split(b"\0"))
        return {key: value if has_value else b"true" for key, has_value, value in rows if key}

    def is_enabled(self, key: bytes, default: bool) -> bool:
        """Read a boolean setting, whose key must be in lower case."""
        value = self.config.get(key)
        return default if value is None else value.lower() not in _FALSE

    def personal_file(self, key: bytes, default_name: bytes) -> bytes:
        """Return the path that a setting names, or else that of git's default for it."""
        home = self.environment.get(b"HOME", b"")
        folder = self.environment.get(b"XDG_CONFIG_HOME") or home + b"/.config"
        path = self.config.get(key, folder + b"/git/" + default_name)
        path = home + path[1:] if path.startswith(b"~/") else os.path.expanduser(path)
        return os.path.join(self.root, path)

    def check_usable(self) -> None:
        """Raise git's own complaint if it will not work in this repository at all."""
        self.run("rev-parse", "--git-dir")

    def interrupt(self) -> None:
        """End the commands in progress, which a filter may make slow. Call it from another thread.

        Git removes its lock files on SIGTERM, so it gets that first, and a moment to do so.
        """
        self._interrupted = True
        for process in [each for each in self._started if each.returncode is None]:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGTERM)
            timer = threading.Timer(_SECONDS_TO_CLEAN_UP, kill_group, [process])
            timer.daemon = True
            timer.start()

    def close(self) -> None:
        """End the git process that reads objects. The next read starts another."""
        if self._objects:
            with suppress(OSError), self._objects as process:
                process.kill()
            self._objects = None

    def start(
        self,
        *arguments: str | bytes,
        quiet: bool = False,
        stdin: int = subprocess.PIPE,
        config: Sequence[str] = (),
    ) -> subprocess.Popen[bytes]:
        """Start a git command. `config` has settings for it alone, and `quiet` drops its errors."""
        settings = [word for setting in (*_SETTINGS, *config) for word in ("-c", setting)]
        try:
            process = subprocess.Popen(
                ["git", "-C", self.root, *settings, *arguments],
                bufsize=1 << 18,
                stdin=stdin,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL if quiet else subprocess.PIPE,
                env=self.environment,
                process_group=0,  # Ctrl-C is ours to handle
            )
        except FileNotFoundError:
            message = f"{show(self.root)} is a git repository, and there is no `git` on PATH"
            raise Problem(Code.E_TOOL_MISSING, message, "install git") from None
        self._started.append(process)
        if self._interrupted:  # between two commands, when there was none to end
            self.interrupt()
        return process

    def finish(
        self, process: subprocess.Popen[bytes], tolerate: int = 0, feed: bytes | None = None
    ) -> bytes:
        """Give `feed` to the command, and return its output. Status `tolerate` is no failure."""
        output, errors = process.communicate(feed)
        if process.returncode not in (0, tolerate):
            raise self.problem(git_message(errors) or f"status {process.returncode}")
        return output

    def run(self, *arguments: str | bytes, tolerate: int = 0, feed: bytes | None = None) -> bytes:
        """Run a git command to its end, as `finish` describes, and return its output."""
        return self.finish(self.start(*arguments), tolerate, feed)

    def problem(self, reason: str) -> Problem:
        remedy = (
            "follow git's advice, or change the setting that it names; "
            "otherwise check the repository with `git status` and `git fsck`"
        )
        return Problem(Code.E_GIT, f"git cannot read {show(self.root)}: {reason}", remedy)

    def branches(self) -> dict[bytes, bool]:
        """Return each local and remote branch by its full name, and whether it is checked out."""
        rows = self.run("for-each-ref", "--format=%(HEAD)%(refname)", "refs/heads", "refs/remotes")
        return {row[1:]: row.startswith(b"*") for row in rows.splitlines()}

    def commits_ahead(self, tip: str, base: str) -> int:
        """Count the commits that `tip` has and `base` lacks, as far as a shallow clone can tell."""
        return int(self.run("rev-list", "--count", tip, f"^{base}", "--"))

    @property
    def is_shallow(self) -> bool:
        return self.run("rev-parse", "--is-shallow-repository").strip() == b"true"

    def has_folder(self, name: bytes) -> bool:
        """Tell whether HEAD has a top-level directory of this name."""
        return self._ask([b"HEAD:" + name + b"/"]) != [None]

    def folder(self, tree: GitId, path: bytes) -> GitId | None:
        """Have git find the directory at `path` in `tree`.

        Return None if there is none, or if the path has characters that git might misread.
        """
        if not _PLAIN_PATH.fullmatch(path):
            return None
        (found,) = self._ask([hexlify(tree) + b":" + path + b"/"])
        return found and _id(found[0])

    def commit(self, revision: bytes) -> Commit | None:
        """Return the commit that a revision names, or None if there is none."""
        (found,) = self._ask([revision + b"^{commit}"])
        if found is None:
            return None
        name, body = found
        time = re.search(rb"^committer .*> (\d+)", body, re.MULTILINE)
        return Commit(_id(name), _id(body.split(None, 2)[1]), int(time[1]) if time else 0)

    def read(self, ids: Sequence[GitId]) -> Iterator[bytes | None]:
        """Yield each object's body, or None where the repository lacks it."""
        names = [hexlify(found) for found in ids]
        chunks = (names[start : start + _PIPELINE] for start in range(0, len(names), _PIPELINE))
        pipelined = chain.from_iterable(map(self._ask, chunks))  # lazy, so free if it is not used
        answers = self._stream(names) if len(names) > _BULK else pipelined
        return (found and found[1] for found in answers)

    def _ask(self, names: list[bytes]) -> list[tuple[bytes, bytes] | None]:
        """Return the id and body of each named object, from the long-lived `git cat-file`."""
        with self._lock:
            process = self._objects = self._objects or self.start("cat-file", "--batch", quiet=True)
            assert process.stdin
            with suppress(BrokenPipeError):  # reading finds that out too
                process.stdin.write(b"\n".join(names) + b"\n")
                process.stdin.flush()
            try:
                return list(self._answers(process, names))
            except Problem:
                self.close()
                raise

    def _stream(self, names: list[bytes]) -> Iterator[tuple[bytes, bytes] | None]:
        """Read many objects through a git of their own, which works ahead on another core."""
        reading, writing = os.pipe()
        requests = b"\n".join(names) + b"\n"
        threading.Thread(target=_feed, args=(writing, requests), daemon=True).start()
        try:
            process = self.start("cat-file", "--batch", "--buffer", quiet=True, stdin=reading)
        finally:
            os.close(reading)
        with process:  # closes the pipe, which ends git
            assert process.stdout
            with suppress(AttributeError, OSError):  # Linux only
                fcntl.fcntl(process.stdout, fcntl.F_SETPIPE_SZ, 1 << 20)
            yield from self._answers(process, names)

    def _answers(
        self, process: subprocess.Popen[bytes], names: list[bytes]
    ) -> Iterator[tuple[bytes, bytes] | None]:
        assert process.stdout
        readline, read = process.stdout.readline, process.stdout.read
        for name in names:
            header = readline()
            if header.endswith((b" missing\n", b" ambiguous\n")):
                yield None
                continue
            fields = header.split()
            size = int(fields[2]) if len(fields) == 3 else 0
            if size > limits.FILE_BYTES:
                raise Oversize(_id(fields[0]), size)
            body = read(size)
            if read(1) != b"\n":
                # Nobody reads the errors of a long-lived git, so another is asked for the reason.
                if not self._interrupted:
                    self.run("cat-file", "--batch", feed=name + b"\n")
                raise self.problem("`git cat-file` stopped short")
            yield fields[0], body


def _feed(pipe: int, data: bytes) -> None:
    with suppress(BrokenPipeError), open(pipe, "wb") as file:
        file.write(data)


def _id(text: bytes) -> GitId:
    return GitId(bytes.fromhex(text.decode()))
