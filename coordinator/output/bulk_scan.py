"""Scanning a large output in several processes, since that is mostly short system calls."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

from coordinator.runtime.helpers import in_helpers, in_shares
from coordinator.runtime.progress import Progress
from coordinator.snapshots.scan import Scanner
from protocol.objects import Node
from store import Store

_WORTH_A_HELPER = 5000  # entries directly in the folders, which are mostly ports


class _Found(NamedTuple):
    """What a scanner has found in some folders."""

    nodes: dict[bytes, Node | None]
    odd_modes: dict[bytes, int]
    empty_folders: set[bytes]


def scan_root(
    store: Store, scanner: Scanner, sizes: dict[bytes, int], progress: Progress
) -> Node | None:
    """Return what is at a scanner's root. `sizes` is a guess at the entries of its folders."""
    ours, *others = in_shares(sizes, _WORTH_A_HELPER)
    if not others:
        return scanner.node(b"")
    from concurrent.futures import ThreadPoolExecutor  # slow to load, and a helper needs none

    store.database.commit()
    calls = [partial(_scan_in_helper, store.path, scanner.root, share) for share in others]
    with ThreadPoolExecutor(1) as beside:
        helped = beside.submit(in_helpers, calls, progress)
        nodes = _scan(scanner, ours).nodes
    store.database.commit()  # which brings in the trees that the helpers have stored
    for found in helped.result():
        nodes |= found.nodes
        scanner.odd_modes |= found.odd_modes
        scanner.empty_folders |= found.empty_folders
    return scanner.root_with(nodes)


def _scan_in_helper(path: Path, root: bytes, names: list[bytes], progress: Progress) -> _Found:
    with Store(path) as store:
        return _scan(Scanner(store, root, progress, keep=False), names)


def _scan(scanner: Scanner, names: list[bytes]) -> _Found:
    nodes = dict(zip(names, scanner.nodes(names), strict=True))
    return _Found(nodes, scanner.odd_modes, scanner.empty_folders)
