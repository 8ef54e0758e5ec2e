"""The tree cache: directories in the store that each hold one tree, for whoever needs a path."""

import os

from coordinator.output.bulk_write import split_new_folders, write_folders
from coordinator.output.directory import Written
from coordinator.output.writer import Writer
from coordinator.runtime.locks import lock_directory
from coordinator.runtime.progress import Progress
from coordinator.snapshots.content import Content
from coordinator.snapshots.scan import Scanner
from protocol.objects import Tree, TreeId, directory
from store import Store


def materialize(
    store: Store, content: Content, tree: TreeId, progress: Progress
) -> tuple[bytes, Written]:
    """Return the path of a directory that holds exactly `tree`, and what was written to it."""
    path = os.fsencode(store.tree_cache / tree.hex())
    if os.path.islink(path) or os.path.isfile(path):
        os.unlink(path)
    unfinished = store.scratch / f"{tree.hex()}.unfinished"
    unfinished.touch()
    os.makedirs(path, exist_ok=True)
    lock = lock_directory(path, progress)
    try:
        scanner = Scanner(store, path, progress, keep=False)
        wanted, there, new_folders = directory(tree), scanner.node(b""), Tree()
        if not scanner.empty_folders:
            wanted, new_folders = split_new_folders(store.trees, there, wanted)
        changes = list(store.trees.diff(there, wanted))
        temporary = os.fsencode(store.scratch / tree.hex())
        Writer(scanner, content, temporary, progress).apply(changes, [b""])
        bulk_written = write_folders(store, content, path, new_folders, lock, progress)
        os.utime(path)  # collection removes the least recently used first
        unfinished.unlink(missing_ok=True)
    finally:
        os.close(lock)
    return path, Written(changes, [], bulk_written)


def is_unfinished(store: Store, name: str) -> bool:
    """Tell whether the cached tree of this name is being written, or its writer was cut short."""
    return (store.scratch / f"{name}.unfinished").exists()
