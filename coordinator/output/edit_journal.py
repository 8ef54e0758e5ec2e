"""The record of an edit in progress, from which any later run can undo it.

An edit goes through these phases, under the lock of its root:

1. `.dports-journal` is written in the root. It names every file, and so every temporary one.
2. Each new version is written beside its place, and each old one gets a backup there. A full disk
   or a read-only folder mostly shows now, while nothing has changed.
3. The empty file `.dports-undo` is made, the files are swapped by renames, and it is removed again.
   That removal is the moment at which the edit has happened.
4. The temporary files are removed, and then the journal.

`Journal.settle` is phase 4, but first puts the old files back if `.dports-undo` is there. It needs
no free space, and may itself be cut short and repeated. An edit that is one rename has no need of
`.dports-undo`.
"""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Self

import msgspec

from coordinator.output.files import (
    create_users_file,
    fsync_folder,
    is_real_folder,
    read_file,
    real_ancestor,
)
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, show
from protocol.messages import NewFile
from protocol.objects import Kind, blob_id, is_inside, join, within

NAME, UNDO = b".dports-journal", b".dports-undo"
FORMAT = 1

_KEEP = "to keep the files as they are, delete"


class JournalEntry(msgspec.Struct, frozen=True):
    """What becomes of one file. `old` and `new` are fingerprints, or None for no file."""

    path: bytes
    folder: bytes  # where its temporary files are: above it, and so on its file system
    old: bytes | None
    new: bytes | None


class _Version(msgspec.Struct):
    """The one field that every format of the journal has."""

    format: int


class _Record(_Version):
    token: str  # in the name of each temporary file
    steps: list[JournalEntry]
    new_folders: list[bytes]


def fingerprint(file: NewFile | None) -> bytes | None:
    """Identify a file's content. Its mode is left out, since not every file system keeps one."""
    return blob_id(file.data) if file else None


def is_editable(path: bytes) -> bool:
    """Return whether `path` stays below the root, and is neither git's file nor the journal's."""
    return is_inside(path) and path not in (b"", NAME, UNDO)


def is_present(root: bytes) -> bool:
    """Return whether an edit of `root` is under way, or was cut short."""
    return any(os.path.lexists(join(root, name)) for name in (NAME, UNDO))


def settle_abandoned(root: bytes) -> Diagnostic | None:
    """Clear up after a writer that died, and return a warning if its edit had to be undone."""
    if not (is_present(root) and _read(root).settle()):
        return None
    message = f"an earlier command was cut short while it wrote to {show(root)}, and was undone"
    return diagnose(Code.W_EDIT_UNDONE, message, "run that command again, unless this is it")


class Journal:
    """The steps of one edit, and the means to make or undo them. Its user holds `root`'s lock."""

    def __init__(self, root: bytes, record: _Record) -> None:
        self.root = root
        self.steps = record.steps
        self._record = record
        self._numbers = {step.path: number for number, step in enumerate(record.steps)}

    @classmethod
    def new(cls, root: bytes, steps: list[JournalEntry], new_folders: list[bytes]) -> Self:
        """Plan an edit that takes `steps` in order, and makes `new_folders` on the way."""
        return cls(root, _Record(FORMAT, os.urandom(6).hex(), steps, new_folders))

    @cached_property
    def needs_undo(self) -> bool:
        """Whether the edit takes more than one rename."""
        return len(self.steps) > 1 or any(is_real_folder(self._at(s.path)) for s in self.steps)

    def new_version(self, step: JournalEntry) -> bytes:
        """Return the path at which a step's new version waits."""
        return self._temporary(step, "new")

    def backup(self, step: JournalEntry) -> bytes:
        """Return the path at which a step's old version is kept until the edit has happened."""
        return self._temporary(step, "old")

    @contextmanager
    def blaming(self, step: JournalEntry) -> Iterator[None]:
        """Have an error name the user's file, and not a temporary one."""
        try:
            yield
        except OSError as error:
            raise OSError(error.errno, error.strerror, self._at(step.path)) from None

    def begin(self) -> None:
        """Write the journal, which must come before any temporary file."""
        data = msgspec.msgpack.encode(self._record)
        try:
            create_users_file(self._at(NAME), NewFile(Kind.FILE, data))
        except OSError as error:
            raise OSError(error.errno, error.strerror, self.root) from None
        fsync_folder(self.root)

    def swap(self) -> None:
        """Put every new version in its place. If this raises, `settle` undoes what it did."""
        if self.needs_undo:
            self._fsync(step.folder for step in self.steps)
            create_users_file(self._at(UNDO), NewFile(Kind.FILE, b""))
            fsync_folder(self.root)
        for step in self.steps:
            with self.blaming(step):
                path = self._at(step.path)
                if step.new is None or is_real_folder(path):
                    os.replace(path, self.backup(step))
                if step.new is not None:
                    os.makedirs(os.path.dirname(path), exist_ok=True)
                    os.replace(self.new_version(step), path)
        self._commit()

    def settle(self) -> bool:
        """Undo the edit if it is half made, and remove all signs of it. Return whether it was."""
        try:
            if is_half_made := os.path.lexists(self._at(UNDO)):
                self._undo()
            self._clean_up()
        except OSError as error:
            cause = f"{show(error.filename2 or error.filename or self.root)}: {error.strerror}"
            raise _unfinished(self.root, cause, "mend that, and run again") from None
        return is_half_made

    def _clean_up(self) -> None:
        for step in self.steps:
            if self._is_direct(join(step.folder, NAME)):
                _remove(self.new_version(step))
                _remove(self.backup(step))
        self._remove_new_folders()
        for step in self.steps:
            folder = real_ancestor(self.root, step.path) if step.new is None else b""
            while folder and _remove_if_empty(self._at(folder)):
                folder = os.path.dirname(folder)
        _remove(self._at(NAME))

    def _undo(self) -> None:
        for step in self.steps:
            self._require_undoable(step)
        for step in (step for step in reversed(self.steps) if step.new is not None):
            self._put_back(step)
        self._remove_new_folders()  # one may stand where a removed file was
        for step in (step for step in self.steps if step.new is None):
            self._put_back(step)
        self._commit()

    def _require_undoable(self, step: JournalEntry) -> None:
        """Raise if the step cannot be undone, or only by overwriting work done since the kill."""
        found, name = fingerprint(read_file(self.root, step.path)), show(self._at(step.path))
        if found not in (None, step.old, step.new):
            remedy = f"move that file away and run again; or, {_KEEP} {show(self._at(UNDO))}"
            raise _unfinished(self.root, f"{name} has been changed since", remedy)
        if step.old and found != step.old and not self._has_backup(step):
            remedy = f"restore that file and run again; or, {_KEEP} {show(self._at(UNDO))}"
            raise _unfinished(self.root, f"the backup of {name} is gone", remedy)

    def _put_back(self, step: JournalEntry) -> None:
        path, found = self._at(step.path), read_file(self.root, step.path)
        if found and os.path.lexists(self.new_version(step)):
            return  # it was never swapped
        if found and step.old is None:
            os.unlink(path)
        if self._has_backup(step):
            parent = real_ancestor(self.root, step.path)
            for name in step.path[len(parent) :].lstrip(b"/").split(b"/")[:-1]:
                os.mkdir(self._at(parent := join(parent, name)))  # it fails on a symlink
            os.replace(self.backup(step), path)

    def _commit(self) -> None:
        """Make the files as they now stand the ones that count."""
        if not os.path.lexists(self._at(UNDO)):
            return
        parents = [real_ancestor(self.root, step.path) for step in self.steps]
        self._fsync([*parents, *(real_ancestor(self.root, f) for f in self._record.new_folders)])
        os.unlink(self._at(UNDO))
        with suppress(OSError):  # there is no way back from here
            fsync_folder(self.root)

    def _remove_new_folders(self) -> None:
        """Remove the folders that the edit made, but for those that hold a file."""
        for folder in filter(self._is_direct, reversed(self._record.new_folders)):
            _remove_if_empty(self._at(folder))

    def _fsync(self, folders: Iterable[bytes]) -> None:
        for folder in sorted(set(folders)):
            fsync_folder(self._at(folder))

    def _has_backup(self, step: JournalEntry) -> bool:
        return self._is_direct(join(step.folder, NAME)) and os.path.lexists(self.backup(step))

    def _is_direct(self, path: bytes) -> bool:
        """Return whether all the folders above `path` are real ones."""
        return real_ancestor(self.root, path) == os.path.dirname(path)

    def _temporary(self, step: JournalEntry, suffix: str) -> bytes:
        name = f".dports-{self._record.token}-{self._numbers[step.path]}.{suffix}"
        return self._at(join(step.folder, name.encode()))

    def _at(self, path: bytes) -> bytes:
        return os.path.join(self.root, path)


def _read(root: bytes) -> Journal:
    """Read the journal of `root`. It may have come with a clone, so nothing in it is trusted."""
    path, file = join(root, NAME), read_file(root, NAME)
    if file and os.lstat(path).st_uid not in (0, os.geteuid(), os.stat(root).st_uid):
        raise _unfinished(root, f"{show(path)} belongs to another user", "have them run it again")
    with suppress(msgspec.DecodeError, UnicodeDecodeError):
        data = file.data if file else b""
        if (version := msgspec.msgpack.decode(data, type=_Version).format) > FORMAT:
            message = f"{show(path)} has format {version}, and this release reads up to {FORMAT}"
            raise Problem(Code.E_FORMAT_TOO_NEW, message, "run the later release once")
        if _is_valid(record := msgspec.msgpack.decode(data, type=_Record)):
            return Journal(root, record)
    if os.path.lexists(join(root, UNDO)):
        remedy = f"look the files over, and then, {_KEEP} {show(join(root, UNDO))}"
        raise _unfinished(root, f"{show(path)} is missing or damaged", remedy)
    return Journal.new(root, [], [])  # its writer died before it had made anything else


def _is_valid(record: _Record) -> bool:
    paths = [*record.new_folders, *(step.path for step in record.steps)]
    return (
        re.fullmatch("[0-9a-f]+", record.token) is not None
        and all(map(is_editable, paths))
        and all(within(os.path.dirname(step.path), step.folder) for step in record.steps)
    )


def _unfinished(root: bytes, cause: str, remedy: str) -> Problem:
    message = f"an edit of {show(root)} was cut short, and cannot be undone: {cause}"
    return Problem(Code.E_EDIT_UNFINISHED, message, remedy)


def _remove(path: bytes) -> None:
    """Remove a temporary file. A backup may also be a folder that holds only folders."""
    if is_real_folder(path):
        for folder, _, _ in os.walk(path, topdown=False):
            os.rmdir(folder)
    elif os.path.lexists(path):
        os.unlink(path)


def _remove_if_empty(folder: bytes) -> bool:
    with suppress(OSError):
        os.rmdir(folder)
        return True
    return False
