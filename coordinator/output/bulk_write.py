"""Writing whole directories where there was nothing, in several processes if they are large."""

import os
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from coordinator.output.files import create_file, open_up
from coordinator.runtime.helpers import in_helpers
from coordinator.runtime.processes import give_back_memory, usable_cores
from coordinator.runtime.progress import Progress
from coordinator.snapshots.content import Content
from coordinator.snapshots.git.repository import Repository
from coordinator.snapshots.scan import Scanner, stamp_of
from protocol.objects import Node, Tree, directory
from store import Store, Trees

_WORTH_A_HELPER = 1000  # entries in the trees' tops: about as many ports
_MOST_HELPERS = 4
_LEARNING_LAG = 1000  # directories: enough time for their stamps to be trusted


def set_aside(trees: Trees, old: Node | None, new: Node | None) -> tuple[Node | None, Tree]:
    """`new` less its directories of whose names `old` has nothing, and those directories."""
    there = trees.entries(old)
    absent = {
        name: node
        for name, node in trees.entries(new).items()
        if node.is_tree and name not in there
    }
    return trees.edit(new, dict.fromkeys(absent)), absent


def plant(
    store: Store, content: Content, root: bytes, folders: Tree, lock: int, progress: Progress
) -> int:
    """The number of files written. Helpers hold `lock` too, in case they outlive us."""
    if folders:
        progress.begin("writing files")
    sizes = {name: len(store.trees.entries(node)) for name, node in folders.items()}
    helpers = min(_MOST_HELPERS, usable_cores(), sum(sizes.values()) // _WORTH_A_HELPER)
    if helpers < 2:
        return _plant_here(store, content, root, folders, progress)
    shares: list[Tree] = [{} for _ in range(helpers)]
    for name in sorted(sizes, key=sizes.__getitem__, reverse=True):
        min(shares, key=lambda share: sum(map(sizes.__getitem__, share)))[name] = folders[name]
    store.database.commit()
    content.rest()
    give_back_memory()
    apart = partial(_plant_apart, store.path, content.repositories, root)
    calls = [partial(apart, share) for share in shares if share]
    return sum(in_helpers(calls, progress, keep=[lock]))


def _plant_apart(
    path: Path, sources: Mapping[bytes, Repository], root: bytes, folders: Tree, progress: Progress
) -> int:
    with Store(path) as store:
        content = Content(store, sources)
        try:
            return _plant_here(store, content, root, folders, progress)
        finally:
            content.rest()


def _plant_here(
    store: Store, content: Content, root: bytes, folders: Tree, progress: Progress
) -> int:
    scanner, written = Scanner(store, root, progress, keep=False), 0
    made: deque[Callable[[], None]] = deque()
    for name, node in folders.items():
        top = scanner.root + name + b"/"
        directories = list(store.trees.walk(node.tree, top))
        blobs = [e.blob for _, _, tree in directories for e in tree.values() if not e.is_tree]
        contents = content.read(blobs)
        os.mkdir(top, 0o755)
        for where, tree, entries in directories:
            files, subfolders = {}, {}
            for child, entry in entries.items():
                if entry.is_tree:
                    os.mkdir(where + child, 0o755)
                    subfolders[child] = entry
                else:
                    files[child] = stamp_of(create_file(where + child, entry.kind, next(contents)))
            stamp = stamp_of(open_up(where))
            made.append(partial(scanner.learn, where, stamp, files, subfolders, directory(tree)))
            if len(made) > _LEARNING_LAG:
                made.popleft()()
            progress.advance(len(files))
        written += len(blobs)
    for learn in made:
        learn()
    return written
