"""Between the socket and the ops, which cannot wait: fetch first, then work in memory."""

from collections.abc import Iterable, Sequence

from protocol.client import Client
from protocol.objects import Node
from recipes.ops import Folder, Remark, apply_steps, paths_read
from recipes.overlay import ir


async def open_folder(client: Client, what: str, node: Node | None) -> Folder:
    files = await client.files(node.tree) if node and node.is_tree else {}
    return Folder(what, files, client.loaded)


async def load(client: Client, folder: Folder, paths: Iterable[bytes]) -> None:
    entries = map(folder.entries.get, paths)
    await client.load(entry for entry in entries if isinstance(entry, Node))


async def run_steps(
    client: Client, steps: Sequence[ir.Step], folder: Folder, overlay: Folder
) -> list[Remark]:
    await load(client, overlay, overlay.entries)
    await load(client, folder, paths_read(steps, overlay))
    return apply_steps(steps, folder, overlay)
