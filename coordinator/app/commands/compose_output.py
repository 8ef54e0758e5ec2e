"""What an output directory should hold, given a result and what the directory has now.

A result omits the units that failed. The directory keeps its own last version of them, and its
SUBDIR lists name what is really there.
"""

import os
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from coordinator.app.session import Session
from coordinator.output.directory import OutputDirectory
from protocol.objects import Kind, Node, Tree, is_inside, join
from recipes.compose import MAKEFILE, UPSTREAM, subdir_list, top_files
from recipes.policy import layout
from store import Store


class Goal(NamedTuple):
    """The nodes that an output should have, by path, and the failed units that it keeps."""

    wanted: dict[bytes, Node | None]
    kept: list[bytes]


def whole_tree(
    session: Session,
    branch: str,
    result: Node | None,
    failed: Collection[bytes],
    output: OutputDirectory,
) -> Goal:
    """Return the goal for a whole tree: the result, plus the output's copies of what failed."""
    trees = session.store.trees
    units = _failed_units(set(filter(is_inside, failed)), trees.entries(output.look(b"")))
    kept = {unit: node for unit in sorted(units) if (node := output.look(unit))}
    kept = {unit: node for unit, node in kept.items() if node.is_tree or b"/" not in unit}
    edits: dict[bytes, Node | None] = dict(kept)
    for category in _categories(kept):
        # The result leaves out a category that has no port, and its loose files with it.
        if category not in trees.entries(result):
            loose = session.files_in(session.inputs(branch).source(UPSTREAM + category))
            edits = {join(category, name): node for name, node in loose.items()} | edits
    return Goal({b"": with_lists(session.store, result, edits)}, list(kept))


def with_lists(store: Store, base: Node | None, edits: Mapping[bytes, Node | None]) -> Node | None:
    """Return `base` with these edits, and with new SUBDIR lists where the edits outdate them."""
    trees = store.trees
    tree = trees.edit(base, edits)
    lists = {}
    for category in _categories(edits):
        ports = _subdirectories(trees.entries(trees.lookup(tree, category)))
        lists[join(category, MAKEFILE)] = _subdir_makefile(store, ports) if ports else None
    if lists:
        categories = filter(layout().is_category, _subdirectories(trees.entries(tree)))
        lists[MAKEFILE] = _subdir_makefile(store, categories)
    return trees.edit(tree, lists)


def some_ports(
    store: Store,
    ports: Mapping[bytes, Node | None],
    failed: Collection[bytes],
    output: OutputDirectory,
) -> Goal:
    """Return the goal for `--origin`. Of the output's other ports, only the names are read."""
    kept = [origin for origin in ports if origin in failed and output.look(origin)]
    wanted = {origin: node for origin, node in ports.items() if origin not in failed}
    categories = set(filter(layout().is_category, _on_disk(output.path))) - _categories(ports)
    categories = {name for name in categories if any(_on_disk(join(output.path, name)))}
    for category in _categories(ports):
        present = {join(category, name) for name in _on_disk(join(output.path, category))}
        present -= wanted.keys()
        present |= {origin for origin, node in wanted.items() if node and node.is_tree}
        prefix = category + b"/"
        if names := [path.removeprefix(prefix) for path in present if path.startswith(prefix)]:
            wanted[join(category, MAKEFILE)] = _subdir_makefile(store, names)
            categories.add(category)
        else:
            wanted = {path: node for path, node in wanted.items() if not path.startswith(prefix)}
            wanted[category] = None
    return Goal(wanted | {MAKEFILE: _subdir_makefile(store, categories)}, kept)


def _failed_units(failed: Collection[bytes], present: Tree) -> set[bytes]:
    """Return the paths that the failed targets would have written."""
    accounts, *others = (label.path for label in top_files())
    if accounts not in failed:
        return set(failed)
    # That target may also have made other top-level files, and only it knows which.
    files = {name for name, node in present.items() if not node.is_tree}
    return {*failed, *(files - {MAKEFILE, *others})}


def _categories(paths: Iterable[bytes]) -> set[bytes]:
    return {path.partition(b"/")[0] for path in paths if b"/" in path}


def _subdirectories(entries: Tree) -> list[bytes]:
    return [name for name, node in entries.items() if node.is_tree]


def _subdir_makefile(store: Store, names: Iterable[bytes]) -> Node:
    return Node(Kind.FILE, store.blobs.put(subdir_list(names)))


def _on_disk(folder: bytes) -> Iterable[bytes]:
    """Yield the names of a folder's subdirectories that hold a file. Symlinks do not count."""
    if os.path.islink(folder) or not os.path.isdir(folder):
        return
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False) and (
                os.access(join(entry.path, MAKEFILE), os.F_OK)
                or any(files for _, _, files in os.walk(entry.path))
            ):
                yield entry.name
