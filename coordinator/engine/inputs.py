"""The leaves of the graph on one branch: what each is now, and the fingerprint that traces keep."""

import os
import stat
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import compress
from operator import attrgetter

import msgspec

from coordinator.engine.catalog import SETTINGS, Catalog
from coordinator.snapshots.snapshot import NarrowSnapshot, Snapshot
from protocol import globs
from protocol.messages import HOST_FILE, Outcome
from protocol.objects import Kind, Node, blob_id_of, chunks_of, digest, directory, join
from store import Trees
from store.traces import Input, Reads, Rows, node_fingerprint

_RECIPE, _SOURCE, _LISTING = Reads.RECIPE, Reads.SOURCE, Reads.LISTING
_kind_of = attrgetter("kind")
_KIND_ONLY = {kind: Node(kind, b"") for kind in Kind}


class Inputs:
    """The source files, config values and recipe ids that one request sees on one branch.

    A path's first name picks its root. Nothing here changes while the request lasts.
    """

    def __init__(
        self,
        trees: Trees,
        roots: Mapping[bytes, Snapshot],
        config: Mapping[str, str],
        catalog: Catalog,
    ) -> None:
        self._config = dict[str, str | None](config)
        self.roots = roots
        self._trees = trees
        self._catalog = catalog
        self._glob_fingerprints: dict[Input, bytes] = {}
        self._searched: dict[bytes, tuple[list[bytes], list[Node]]] = {}

    def config(self, key: str) -> str | None:
        if key not in self._config and key.startswith(HOST_FILE):
            self._config[key] = _host_digest(key.removeprefix(HOST_FILE))
        return self._config.get(key)

    def source(self, path: bytes) -> Node | None:
        root, _, inside = path.partition(b"/")
        snapshot = self.roots.get(root)
        return snapshot.node(inside) if snapshot else None

    def glob(self, leaf: Input) -> dict[bytes, Node]:
        """Return the matches of a glob by path. Those of a listing have a kind, but no id."""
        blind = leaf.reads is _LISTING
        return {
            parent + name: _KIND_ONLY[node.kind] if blind else node
            for parent, names, nodes in self._matches(*globs.split(leaf.name))
            for name, node in zip(names, nodes, strict=True)
        }

    def has_match(self, pattern: bytes) -> bool:
        return any(names for _, names, _ in self._matches(*globs.split(pattern)))

    def fingerprint(self, leaf: Input) -> bytes:
        """Return what a trace must have recorded for this input if it is to hold."""
        if leaf.reads is _SOURCE:
            return node_fingerprint(self.source(leaf.name))
        if leaf.reads is _RECIPE:
            return self._catalog.fingerprint(leaf.name)
        if leaf.reads is Reads.CONFIG:
            value = self.config(leaf.name.decode())
            return b"" if value is None else digest(b"config", value.encode())
        if leaf not in self._glob_fingerprints:
            self._glob_fingerprints[leaf] = self._glob_fingerprint(leaf)
        return self._glob_fingerprints[leaf]

    def parts_fingerprint(self, outcome: Outcome, paths: list[bytes]) -> bytes:
        """Fingerprint what is at some paths in a target's output, and whether it has failed."""
        top = directory(outcome.tree)
        nodes = [self._trees.lookup(top, path) for path in paths]
        return digest(b"parts", msgspec.msgpack.encode((nodes, outcome.failed)))

    def closure(self, own: Rows, below: Iterable[Rows]) -> Rows:
        """Return a deep trace's rows, from a recipe's own and those of the targets that it needed.

        Where it listed `stem*`, one row for the content of those matches stands for every row whose
        path begins with the stem. That row changes whenever one of them would, so the trace stays
        true, and that of a tree of any size stays a handful of rows.
        """
        patterns = [
            leaf.name
            for leaf in own
            if leaf.reads is _LISTING and globs.split(leaf.name)[1] == b"*"
        ]
        rows = {**own, SETTINGS: self._catalog.fingerprint(SETTINGS.name)}
        for more in below:
            rows.update(more)
        if not patterns:
            return rows
        stems = tuple(globs.split(pattern)[0] for pattern in patterns)
        rows = {leaf: seen for leaf, seen in rows.items() if not _stem(leaf).startswith(stems)}
        for leaf in (Input(Reads.GLOB, pattern) for pattern in patterns):
            rows[leaf] = self.fingerprint(leaf)
        return rows

    def _glob_fingerprint(self, leaf: Input) -> bytes:
        stem, wild = globs.split(leaf.name)
        blind = leaf.reads is _LISTING
        if wild == b"*" and stem.endswith(b"/") and not blind:
            return node_fingerprint(self.source(stem[:-1]))  # the directory's id covers them all
        found = [
            (parent, names, bytes(map(_kind_of, nodes)) if blind else nodes)
            for parent, names, nodes in self._matches(stem, wild)
            if names
        ]
        return digest(b"glob", msgspec.msgpack.encode(found)) if found else b""

    def _matches(self, stem: bytes, wild: bytes) -> Iterator[tuple[bytes, list[bytes], list[Node]]]:
        """Yield each directory's path, with a slash, and the names and nodes that match in it."""
        if not wild:
            if node := self.source(stem):
                yield b"", [stem], [node]
            return
        parent, _, prefix = stem.rpartition(b"/")
        here, _, deeper = wild.partition(b"/")
        names, nodes = self._entries(parent, prefix, here, bool(deeper))
        if not deeper:
            yield parent + b"/", names, nodes
            return
        literal, wild = globs.split(deeper)
        for name in names:
            yield from self._matches(parent + b"/" + name + b"/" + literal, wild)

    def _entries(
        self, parent: bytes, prefix: bytes, wild: bytes, names_only: bool
    ) -> tuple[list[bytes], list[Node]]:
        """Return the entries of `parent` whose names are `prefix` and then a match of `wild`."""
        root, _, inside = parent.partition(b"/")
        if isinstance(snapshot := self.roots.get(root), NarrowSnapshot):
            names = list(filter(_matcher(prefix, wild), snapshot.names(inside)))
            if names_only:
                return names, []
            found = {name: node for name in names if (node := snapshot.node(join(inside, name)))}
            return list(found), list(found.values())
        if parent not in self._searched:
            entries = self._trees.entries(self.source(parent))
            self._searched[parent] = list(entries), list(entries.values())
        names, nodes = self._searched[parent]
        start = bisect_left(names, prefix)
        stop = bisect_right(names, prefix, start, key=lambda name: name[: len(prefix)])
        names, nodes = names[start:stop], nodes[start:stop]
        if wild == b"*":
            return names, nodes
        fits = list(map(_matcher(prefix, wild), names))
        return list(compress(names, fits)), list(compress(nodes, fits))


def _host_digest(path: str) -> str | None:
    """Return a digest of a file of the host, or of a directory's names, or None if it is absent."""
    try:
        if not stat.S_ISREG(os.stat(path).st_mode):
            return blob_id_of(name + b"/" for name in sorted(os.listdir(os.fsencode(path)))).hex()
        with open(path, "rb") as file:
            return blob_id_of(chunks_of(file)).hex()
    except (OSError, ValueError):
        return "unreadable" if os.path.exists(path) else None


def _matcher(prefix: bytes, wild: bytes) -> Callable[[bytes], object]:
    return globs.matcher(globs.escape(prefix) + wild).fullmatch


def _stem(leaf: Input) -> bytes:
    """Return the prefix of every path that a row covers, or b"" if it has none on this branch."""
    if leaf.branch or leaf.reads < _SOURCE:
        return b""
    return leaf.name if leaf.reads is _SOURCE else globs.split(leaf.name)[0]
