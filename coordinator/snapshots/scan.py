"""A directory on disk as a tree id, hashing only the files whose `stat` has changed.

A *stamp* is the part of a `stat` that changes when the file does. The *stat cache* keeps the stamps
of each directory's files, beside the tree that they made.
"""

import os
import stat
import time
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from itertools import chain
from operator import attrgetter
from typing import TypeAlias

import msgspec

from coordinator.runtime.progress import Progress
from coordinator.snapshots.editors import has_editor_name, is_editor_file
from protocol import limits
from protocol.diagnostics import show
from protocol.objects import (
    Kind,
    Node,
    Tree,
    blob_id,
    blob_id_of,
    chunks_of,
    directory,
    is_entry_name,
    join,
)
from store import MissingContent, Store, Table
from store.usage import Listed

# Nobody can put a ctime back, so it is what makes an equal stamp mean equal content. On HAMMER2
# neither a write nor a change to a directory moves it, and the other fields must do.
Stamp: TypeAlias = tuple[int, int, int, int, int]
stamp_of: Callable[[os.stat_result], Stamp] = attrgetter(
    "st_ctime_ns", "st_mtime_ns", "st_size", "st_ino", "st_mode"
)

SECOND = 10**9
_CLOCK_TICK = 30_000_000
_MODES = (stat.S_IFREG | 0o644, stat.S_IFREG | 0o755)
_GONE = (FileNotFoundError, NotADirectoryError)


class _Listing(Listed, gc=False):
    """One directory as last seen. A stamp is None if it was too recent to trust."""

    stamp: Stamp | None = None
    files: list[bytes] = msgspec.field(default_factory=list)
    stamps: list[Stamp | None] = msgspec.field(default_factory=list)
    folders: list[bytes] = msgspec.field(default_factory=list)
    children: list[Node | None] = msgspec.field(default_factory=list)


_UNSEEN = _Listing()
_decode = msgspec.msgpack.Decoder(_Listing).decode
_encode = msgspec.msgpack.Encoder().encode


def settled(stamp: Stamp, now: int) -> Stamp | None:
    """Return the stamp, or None if another write in the same clock tick might not change it."""
    changed = max(stamp[0], stamp[1])
    return stamp if now - changed > (_CLOCK_TICK if changed % SECOND else 2 * SECOND) else None


def _shows_name_changes(stamp: Stamp) -> bool:
    """Return whether a directory that keeps this stamp is sure to keep its entries.

    On HAMMER2 only its mtime would tell, and `tar` and `rsync` put that back. That file system is
    known by its directories having no size.
    """
    return stamp[2] > 0


def _nothing(_: bytes) -> bool:
    return False


class Scanner:
    """Reads paths below one root, through the stat cache. It never follows a symlink.

    `keep` stores the files' bytes, and `is_input` omits editors' files. `skips` picks top-level
    names to pass over. `hides` picks directories to pass over, by absolute path with a trailing
    slash.
    """

    def __init__(
        self,
        store: Store,
        root: bytes,
        progress: Progress,
        *,
        keep: bool,
        is_input: bool = False,
        skips: Callable[[bytes], bool] = _nothing,
        hides: Callable[[bytes], bool] = _nothing,
    ) -> None:
        self.root = root.rstrip(b"/") + b"/"
        self.empty_folders: set[bytes] = set()  # the directories seen that hold no content
        self.odd_modes: dict[bytes, int] = {}  # without `keep`: files of a mode that no tree has
        self._keep = keep
        self._store = store
        self._progress = progress
        self._hash = store.blobs.put if keep else blob_id
        self._is_input = is_input
        self._key = b"i" if is_input else b"k" if keep else b"h"
        self._skips = skips
        self._hides = hides
        self._top_key = self._key if skips is _nothing else self._key.upper()
        self._written: Mapping[bytes, tuple[Stamp, Node]] = {}
        self._given: Mapping[bytes, Node | None] = {}

    def node(self, path: bytes, touched: Container[bytes] | None = None) -> Node | None:
        """Return what is at `path`, or None if there is no content there.

        If `touched` is given, other directories are taken to be as the last scan found them. Its
        paths are absolute, with a trailing slash, and it includes their ancestors.
        """
        if path and self._skips(path.partition(b"/")[0]):
            return None
        if self._is_input and has_editor_name(path):
            return None
        if self._keep and path.count(b"/") > limits.DEPTH:
            raise limits.too_deep(show(self.root + path))
        where = self.root
        try:
            for name in path.split(b"/") if path else ():
                if not where.endswith(b"/") or self._hides(where):
                    return None
                where += name
                stamp = stamp_of(os.lstat(where))
                where += b"/" if stat.S_ISDIR(stamp[4]) else b""
            if where.endswith(b"/"):
                return self._directory(where, touched)
            self._trust(where, b"", stamp, 0)
            return self._file(where, stamp)
        except _GONE:
            return None

    def root_with(self, folders: Mapping[bytes, Node | None]) -> Node | None:
        """Return the root, given what some of its folders have just been found to hold."""
        self._given = {self.root + name + b"/": node for name, node in folders.items()}
        try:
            return self.node(b"")
        finally:
            self._given = {}

    def nodes(self, paths: Iterable[bytes]) -> list[Node | None]:
        return list(map(self.node, paths))

    def names(self, path: bytes) -> list[bytes]:
        """Return the sorted names in a directory, without reading any of its files."""
        where = self.root
        for name in path.split(b"/") if path else ():
            if os.path.islink(where + name) or self._hides(where := where + name + b"/"):
                return []
        try:
            return sorted(chain(*self._list(where)))
        except _GONE:
            return []

    def files_at(self, path: bytes) -> Iterator[bytes]:
        """Yield the path of each file at or below `path`, without reading any of them."""
        where = self.root + path
        if os.path.islink(where) or os.path.isfile(where):
            yield path
        elif os.access(where, os.R_OK | os.X_OK):
            for name in self.names(path):
                yield from self.files_at(join(path, name))

    def expect(self, written: Mapping[bytes, tuple[Stamp, Node]]) -> None:
        """Take the content of these files, by absolute path, as known while their stamps match."""
        self._written = written

    def learn(
        self,
        where: bytes,
        stamp: Stamp,
        files: dict[bytes, Stamp],
        folders: Tree,
        node: Node | None,
    ) -> None:
        """Enter a directory that the caller has just made in the stat cache, without reading it."""
        now = time.time_ns()
        stamps = [settled(each, now) for each in files.values()]
        children: list[Node | None] = list(folders.values())
        listing = _Listing(node, settled(stamp, now), list(files), stamps, list(folders), children)
        self._store.database.put(Table.LISTINGS, self._key + where, _encode(listing))

    def _directory(self, where: bytes, touched: Container[bytes] | None) -> Node | None:
        if self._hides(where):
            return None
        if where in self._given:
            return self._given[where]
        key = (self._top_key if where == self.root else self._key) + where
        body = self._store.database.get(Table.LISTINGS, key)
        known = _decode(body) if body else _UNSEEN
        now = time.time_ns()
        while True:
            try:
                stamp = stamp_of(os.lstat(where))
                same, files, folders = stamp == known.stamp, known.files, known.folders
                if not (same and _shows_name_changes(stamp)):
                    files, folders = self._list(where)
                    same = same and (files, folders) == (known.files, known.folders)
                stamps = [stamp_of(os.lstat(where + name)) for name in files]
                children = self._children(where, folders, known, touched)
                if not (same and stamps == known.stamps and children == known.children):
                    entries = self._files(where, files, stamps, known)
                    entries |= {n: sub for n, sub in zip(folders, children, strict=True) if sub}
                    node = directory(self._store.trees.put(entries))
                    trusted = [
                        self._trust(where, name, each, now)
                        for name, each in zip(files, stamps, strict=True)
                    ]
                    known = _Listing(node, settled(stamp, now), files, trusted, folders, children)
                    self._store.database.put(Table.LISTINGS, key, _encode(known))
                break
            except _GONE:  # it is changing under us
                if not os.path.isdir(where):
                    return None
                known = _UNSEEN
                self._progress.advance(0)
        if known.node is None and where != self.root:
            self.empty_folders.add(where)
        return known.node

    def _trust(self, where: bytes, name: bytes, stamp: Stamp, now: int) -> Stamp | None:
        """Return the stamp to cache for a file, or None if it must be read again next time.

        A file of an odd mode is not cached, so each scan finds it until it is mended.
        """
        if self._keep or stamp[4] in _MODES or stat.S_ISLNK(stamp[4]):
            return settled(stamp, now)
        self.odd_modes[where + name] = stamp[4]
        return None

    def _children(
        self, where: bytes, folders: list[bytes], known: _Listing, touched: Container[bytes] | None
    ) -> list[Node | None]:
        if not folders:
            return []
        self._progress.advance(0)
        if self._keep and where.count(b"/", len(self.root)) >= limits.DEPTH:
            raise limits.too_deep(show(where + folders[0]))
        if touched is None:
            return [self._directory(where + name + b"/", None) for name in folders]
        before = dict(zip(known.folders, known.children, strict=True))
        return [
            before[name]
            if name in before and where + name + b"/" not in touched
            else self._directory(where + name + b"/", touched if name in before else None)
            for name in folders
        ]

    def _list(self, where: bytes) -> tuple[list[bytes], list[bytes]]:
        """Return the names of a directory's files, and those of its folders."""
        files: list[bytes] = []
        folders: list[bytes] = []
        with os.scandir(where) as entries:
            for entry in entries:
                name = entry.name
                if self._is_input and is_editor_file(name):
                    continue
                if is_entry_name(name) and not (where == self.root and self._skips(name)):
                    (folders if entry.is_dir(follow_symlinks=False) else files).append(name)
        return files, folders

    def _files(
        self, where: bytes, files: list[bytes], stamps: list[Stamp], known: _Listing
    ) -> Tree:
        """Return the nodes of a directory's files, hashing only those whose stamps have changed."""
        try:
            nodes = self._store.trees.entries(known.node)
        except MissingContent:
            nodes = {}
        trusted = dict(zip(known.files, known.stamps, strict=True))
        entries = {}
        for name, stamp in zip(files, stamps, strict=True):
            node = nodes.get(name) if trusted.get(name) == stamp else None
            if node := node or self._file(where + name, stamp):
                entries[name] = node
        return entries

    def _file(self, path: bytes, stamp: Stamp) -> Node | None:
        written = self._written.get(path)
        if written and written[0] == stamp:
            return written[1]
        self._progress.advance()
        mode = stamp[4]
        if stat.S_ISLNK(mode):
            return Node(Kind.SYMLINK, self._hash(os.readlink(path)))
        if not stat.S_ISREG(mode):
            return None
        with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb", 0) as file:
            if stamp[2] <= limits.FILE_BYTES:
                blob = self._hash(file.readall())
            elif self._keep:
                raise limits.too_large(show(path), stamp[2])
            else:
                blob = blob_id_of(chunks_of(file))
        return Node(Kind.EXECUTABLE if mode & stat.S_IXUSR else Kind.FILE, blob)
