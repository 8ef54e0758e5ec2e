"""Giving git's trees our ids. Each is hashed once for the life of the store, whatever the clone.

The exception is a tree with a submodule or a Git LFS pointer below it. That is not recorded, so
every request walks down to them again, and can name them.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import TypeAlias

from coordinator.runtime.progress import Progress
from coordinator.snapshots.caveats import Caveat, Caveats, is_lfs_pointer
from coordinator.snapshots.content import Content
from coordinator.snapshots.editors import has_editor_name, is_editor_file
from coordinator.snapshots.git.repository import GitId, Oversize
from protocol import limits
from protocol.diagnostics import quote, show
from protocol.objects import (
    BlobId,
    Kind,
    Node,
    Tree,
    TreeId,
    blob_id,
    directory,
    is_entry_name,
    join,
)
from store import Store, Table

GitEntry: TypeAlias = tuple[bytes, bytes, GitId]  # mode, name, id

_TREE = b"40000"
_KINDS = {b"100755": Kind.EXECUTABLE, b"120000": Kind.SYMLINK}
_FILE = Kind.FILE
_SUBMODULE = b"160000"
_BATCH = 4000
# Begins each key. Records without it are of trees that may hold editors' files, or have caveats.
_VERSION = b"2"


@cache
def _entry_pattern(id_size: int) -> re.Pattern[bytes]:
    return re.compile(rb"0*([0-7]+) ([^\0]*)\0(.{%d})" % id_size, re.DOTALL)


class Importer:
    """Turns the trees of one repository into ours. Blobs stay in git, and are kept by reference.

    `tag` is one byte, kept with each reference as a hint of which root to ask for the blob. Files
    whose names `soon_read` accepts are left with `content`, so git is not asked twice.
    """

    def __init__(
        self,
        store: Store,
        content: Content,
        tag: bytes,
        soon_read: Callable[[bytes], object],
        progress: Progress,
    ) -> None:
        self.caveats: Caveats = {}  # of all that `node` has been asked for
        self._unrecorded: dict[GitId, TreeId] = {}
        self._below: dict[GitId, Caveats] = {}  # by paths within each object that has any
        self._store = store
        self._content = content
        self._repository = content.repositories[tag]
        self._tag = tag
        self._soon_read = soon_read
        self._progress = progress

    def node(self, root: GitId, path: bytes) -> Node | None:
        """Return what is at `path` in git's tree `root`.

        Only the directories on the way to it, and what is below it, are read.
        """
        entry: GitEntry | None = (_TREE, b"", root)
        reached, rest = b"", path
        if has_editor_name(path):
            return None
        while rest and entry and entry[0] == _TREE:
            if ours := self._store.database.get(Table.IMPORTED_TREES, _VERSION + entry[2]):
                return self._store.trees.lookup(directory(TreeId(ours)), rest)
            if found := self._repository.folder(entry[2], rest):
                entry, reached, rest = (_TREE, rest.rpartition(b"/")[2], found), path, b""
                break
            name, _, rest = rest.partition(b"/")
            entry = next((each for each in self._listings([entry[2]])[0] if each[1] == name), None)
            reached = join(reached, name)
        if entry is None or (rest and entry[0] != _SUBMODULE):
            return None
        ((entries, caveats),) = self._entries([[entry]])
        parent = reached.rpartition(b"/")[0]
        self.caveats |= {join(parent, inner): caveat for inner, caveat in caveats.items()}
        return entries.get(entry[1])

    def _trees(self, ids: list[GitId], depth: int = 0) -> dict[GitId, Node | None]:
        """Return our node for each of git's trees, importing those that are new."""
        database, unrecorded = self._store.database, self._unrecorded
        known = {
            tree: database.get(Table.IMPORTED_TREES, _VERSION + tree) or unrecorded.get(tree)
            for tree in ids
        }
        unknown = [tree for tree, ours in known.items() if ours is None]
        for start in range(0, len(unknown), _BATCH):
            batch = unknown[start : start + _BATCH]
            imported = self._entries(self._listings(batch), depth)
            for tree, (entries, caveats) in zip(batch, imported, strict=True):
                known[tree] = ours = self._store.trees.put(entries)
                if caveats:
                    unrecorded[tree], self._below[tree] = ours, caveats
                else:
                    database.put(Table.IMPORTED_TREES, _VERSION + tree, ours)
        return {tree: directory(TreeId(ours)) for tree, ours in known.items() if ours}

    def _entries(
        self, listings: list[list[GitEntry]], depth: int = 0
    ) -> list[tuple[Tree, Caveats]]:
        """Import many directories' entries at once, so that git has a long list to work on."""
        flat = [entry for listing in listings for entry in listing]
        folders = {found: name for mode, name, found in flat if mode == _TREE}
        if folders and depth >= limits.DEPTH:
            raise limits.too_deep(self._describe(next(iter(folders.values()))))
        trees = self._trees(list(folders), depth + 1)
        for mode, _, found in flat:
            if mode == _SUBMODULE:
                trees[found], self._below[found] = None, {b"": Caveat.EMPTY_SUBMODULE}
        blobs = self._blobs({found: name for _, name, found in flat if found not in trees})
        imported = []
        for listing in listings:
            entries: Tree = {}
            for mode, name, found in listing:
                if found not in trees:
                    entries[name] = Node(_KINDS.get(mode, _FILE), blobs[found])
                elif node := trees[found]:
                    entries[name] = node
            imported.append((entries, self._caveats_in(listing) if self._below else {}))
        return imported

    def _blobs(self, names: dict[GitId, bytes]) -> dict[GitId, BlobId]:
        """Hash git's blobs, store a reference to each, and return our ids for them."""
        blobs = {}
        try:
            for (found, name), data in zip(names.items(), self._read(list(names)), strict=True):
                blobs[found] = blob = blob_id(data)
                if self._soon_read(name):
                    self._content.hold(blob, data)
                if is_lfs_pointer(data):
                    self._below[found] = {b"": Caveat.LFS_POINTER}
        except Oversize as large:
            raise limits.too_large(self._describe(names[large.id]), large.size) from None
        self._store.blobs.refer({blob: self._tag + found for found, blob in blobs.items()})
        self._progress.advance(len(blobs))
        return blobs

    def _caveats_in(self, listing: list[GitEntry]) -> Caveats:
        return {
            join(name, inner): caveat
            for _, name, found in listing
            if found in self._below
            for inner, caveat in self._below[found].items()
        }

    def _describe(self, name: bytes) -> str:
        return f"{quote(name)}, committed in {show(self._repository.root)},"

    def _listings(self, ids: list[GitId]) -> list[list[GitEntry]]:
        parse = _entry_pattern(len(ids[0])).findall
        return [
            [row for row in parse(body) if is_entry_name(row[1]) and not is_editor_file(row[1])]
            for body in self._read(ids)
        ]

    def _read(self, ids: Sequence[GitId]) -> Iterator[bytes]:
        for found, body in zip(ids, self._repository.read(ids), strict=True):
            if body is None:
                raise self._repository.problem(f"object {found.hex()} is missing")
            yield body
