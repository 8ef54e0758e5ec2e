"""Directories as Merkle trees: keeping, walking, editing and comparing them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from protocol.objects import (
    EMPTY_TREE,
    Kind,
    Node,
    Tree,
    TreeId,
    decode_tree,
    directory,
    encode_tree,
    join,
    tree_id,
)
from store.damage import MissingContent
from store.database import Database, Table
from store.recent import Recent

_TREE = Kind.TREE
_CACHED_ENTRIES = 60_000  # one category may have thousands


class Change(NamedTuple):
    """A file or symlink that differs. Neither side is ever a tree."""

    path: bytes
    old: Node | None
    new: Node | None


class Trees:
    """Directories by id. Reading one that is lost or altered raises MissingContent."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._decoded: Recent[TreeId, Tree] = Recent(_CACHED_ENTRIES)

    def get(self, tree: TreeId) -> Tree:
        """Return a tree's entries. Callers share the dictionary, and must not change it."""
        entries = self._decoded.get(tree)
        if entries is None:
            entries = self._decode(tree)
            self._decoded.put(tree, entries, len(entries) + 2)
        return entries

    def forget(self) -> None:
        """Empty the cache of decoded trees."""
        self._decoded = Recent(_CACHED_ENTRIES)

    def put(self, tree: Tree) -> TreeId:
        body = encode_tree(tree)
        name = tree_id(body)
        if self._database.get(Table.TREES, name) != body:
            self._database.put(Table.TREES, name, body)
        return name

    def body(self, tree: TreeId) -> bytes:
        """Return a tree's encoding, checked against its id."""
        if tree == EMPTY_TREE:
            return encode_tree({})
        body = self._database.get(Table.TREES, tree)
        if body is None or tree_id(body) != tree:
            raise MissingContent(tree)
        return body

    def _decode(self, tree: TreeId) -> Tree:
        return decode_tree(self.body(tree))

    def entries(self, node: Node | None) -> Tree:
        """Return the entries of `node`, of which there are none unless it is a directory."""
        return self.get(node.tree) if node is not None and node.is_tree else {}

    def lookup(self, node: Node | None, path: bytes) -> Node | None:
        for name in path.split(b"/") if path else ():
            node = self.entries(node).get(name)
        return node

    def merge(self, layers: Iterable[TreeId]) -> Tree:
        """Return the top-level entries of all these trees. Later ones win."""
        merged: Tree = {}
        for layer in layers:
            merged.update(self.get(layer))
        return merged

    def edit(self, base: Node | None, edits: Mapping[bytes, Node | None]) -> Node | None:
        """Return `base` with the node at each path replaced, or removed where it is None.

        The edit of a directory is made before the edits inside it.
        """
        base = edits.get(b"", base)
        inner = {path: node for path, node in edits.items() if path}
        if not inner:
            return base
        edited = directory(self.put(self.edited(self.entries(base), inner)))
        # To remove something from below a file is not to remove the file.
        return edited if edited or base is None or base.is_tree else base

    def edited(self, entries: Tree, edits: Mapping[bytes, Node | None]) -> Tree:
        """Return a copy of `entries` with the edits made. Only the trees below it are stored."""
        by_name: dict[bytes, dict[bytes, Node | None]] = defaultdict(dict)
        for path, node in edits.items():
            name, _, rest = path.partition(b"/")
            by_name[name][rest] = node
        entries = dict(entries)
        for name, below in by_name.items():
            whole = len(below) == 1 and b"" in below
            if node := below[b""] if whole else self.edit(entries.get(name), below):
                entries[name] = node  # in its place, so that the names need no sorting
            else:
                entries.pop(name, None)
        return entries

    def diff(self, old: Node | None, new: Node | None, path: bytes = b"") -> Iterator[Change]:
        """Yield the changed files in path order, reading only the directories that differ."""
        if old == new:
            return
        if old is None and new is not None and new.is_tree:
            yield from self._additions(new.tree, path + b"/" if path else path)
            return
        before, after = self.entries(old), self.entries(new)
        old_file = old if old and not old.is_tree else None
        new_file = new if new and not new.is_tree else None
        if old_file or new_file:
            yield Change(path, old_file, new_file)
        differing = [name for name, node in after.items() if before.get(name) != node]
        for name in sorted([*differing, *(before.keys() - after.keys())]):
            yield from self.diff(before.get(name), after.get(name), join(path, name))

    def walk(self, tree: TreeId, prefix: bytes) -> Iterator[tuple[bytes, TreeId, Tree]]:
        """Yield each directory's path, id and entries, parents first.

        Paths begin with `prefix`, which is empty or ends in a slash, and subdirectories' end in
        one.
        """
        unread = [(prefix, tree)]
        while unread:
            prefix, tree = unread.pop()
            entries = self._decode(tree)
            yield prefix, tree, entries
            unread += [
                (prefix + name + b"/", node.tree)
                for name, node in reversed(entries.items())
                if node.kind is _TREE
            ]

    def _additions(self, tree: TreeId, prefix: bytes) -> Iterator[Change]:
        for name, node in self._decode(tree).items():
            if node.is_tree:
                yield from self._additions(node.tree, prefix + name + b"/")
            else:
                yield Change(prefix + name, None, node)
