"""Writing whole directories where there was nothing, in several processes if they are large."""

import os
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from coordinator.output.files import create_file, make_accessible
from coordinator.runtime.helpers import in_helpers, in_shares
from coordinator.runtime.processes import give_back_memory
from coordinator.runtime.progress import Progress
from coordinator.snapshots.content import Content
from coordinator.snapshots.git.repository import Repository
from coordinator.snapshots.scan import Scanner, stamp_of
from protocol.objects import Node, Tree, directory
from store import Store, Trees

_WORTH_A_HELPER = 1000  # entries directly in the new folders, which are mostly ports
_LEARNING_LAG = 1000  # directories; writing so many takes long enough for a stamp to be trusted


def split_new_folders(trees: Trees, old: Node | None, new: Node | None) -> tuple[Node | None, Tree]:
    """Take the top-level directories that `old` lacks out of `new`. Return the rest, and them."""
    there = trees.entries(old)
    absent = {
        name: node
        for name, node in trees.entries(new).items()
        if node.is_tree and name not in there
    }
    return trees.edit(new, dict.fromkeys(absent)), absent


def write_folders(
    store: Store, content: Content, root: bytes, folders: Tree, lock: int, progress: Progress
) -> int:
    """Write `folders` below `root`, which has none of them, and return the number of files.

    Helpers inherit the descriptor `lock`, so that it stays held if they outlive this process.
    """
    sizes = {name: len(store.trees.entries(node)) for name, node in folders.items()}
    if folders:  # counting their files would take a walk of the whole tree
        progress.begin("writing folders", sum(sizes.values()))
    shares = [{name: folders[name] for name in each} for each in in_shares(sizes, _WORTH_A_HELPER)]
    if len(shares) < 2:
        return _write_here(store, content, root, folders, progress)
    store.database.commit()
    content.release()
    store.trees.forget()
    give_back_memory()
    write = partial(_write_in_helper, store.path, content.repositories, root)
    calls = [partial(write, share) for share in shares]
    return sum(in_helpers(calls, progress, keep=[lock]))


def _write_in_helper(
    path: Path, sources: Mapping[bytes, Repository], root: bytes, folders: Tree, progress: Progress
) -> int:
    with Store(path) as store:
        store.database.is_frugal = True
        content = Content(store, sources)
        try:
            return _write_here(store, content, root, folders, progress)
        finally:
            content.release()


def _write_here(
    store: Store, content: Content, root: bytes, folders: Tree, progress: Progress
) -> int:
    """Write the folders in this process, and tell the stat cache of each directory."""
    scanner, written = Scanner(store, root, progress, keep=False), 0
    made: deque[Callable[[], None]] = deque()
    for name, node in folders.items():
        top = scanner.root + name + b"/"
        directories = list(store.trees.walk(node.tree, top))
        blobs = [e.blob for _, _, tree in directories for e in tree.values() if not e.is_tree]
        contents = content.read_to_copy(blobs)
        os.mkdir(top, 0o755)
        for where, tree, entries in directories:
            files, subfolders = {}, {}
            for child, entry in entries.items():
                if entry.is_tree:
                    os.mkdir(where + child, 0o755)
                    subfolders[child] = entry
                else:
                    files[child] = stamp_of(create_file(where + child, entry.kind, next(contents)))
            stamp = stamp_of(make_accessible(where))
            made.append(partial(scanner.learn, where, stamp, files, subfolders, directory(tree)))
            if len(made) > _LEARNING_LAG:
                made.popleft()()
            progress.advance(len(files) if where == top else where.count(b"/", len(top)) == 1)
        written += len(blobs)
    for learn in made:
        learn()
    return written
