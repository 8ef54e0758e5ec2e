"""Fetching what steps will read before they run, since an op cannot wait for the coordinator."""

from collections.abc import Iterable, Sequence

from protocol.client import Client
from protocol.objects import Node
from recipes.ops import Folder, Remark, apply_steps, paths_read
from recipes.overlay import ir


async def open_folder(client: Client, what: str, node: Node | None) -> Folder:
    """Return the files below `node` as a folder, which messages call `what`. No file is read."""
    files = await client.files(node.tree) if node and node.is_tree else {}
    return Folder(what, files, client.loaded)


async def load(client: Client, folder: Folder, paths: Iterable[bytes]) -> None:
    """Fetch, in one request, those of these files that the folder has."""
    entries = map(folder.entries.get, paths)
    await client.load(entry for entry in entries if isinstance(entry, Node))


async def run_steps(
    client: Client, steps: Sequence[ir.Step], folder: Folder, overlay: Folder
) -> list[Remark]:
    """Fetch all that the steps may read, and apply them to `folder`."""
    await load(client, overlay, overlay.entries)
    await load(client, folder, paths_read(steps, overlay))
    return apply_steps(steps, folder, overlay)
