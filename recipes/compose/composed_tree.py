"""The composed tree as a recipe sees it: path by path, each an input once it is asked for."""

from collections.abc import Iterable

from protocol import globs
from protocol.client import Client
from protocol.labels import Label
from protocol.messages import NewFile
from protocol.objects import Kind, Node, is_inside, join
from recipes.compose.history import MOVED, UPDATING
from recipes.policy import layout


async def composed(client: Client, path: bytes) -> Node | None:
    """Return what the composed tree has at a path, and record it as an input.

    A category as a whole and the SUBDIR lists would depend on every port, so they count as absent.
    """
    top, _, rest = path.partition(b"/")
    if not is_inside(path) or layout().is_local(top):
        return None
    if top in layout().framework:
        return await client.part(Label(top), rest)
    if not rest:
        target = top if top in (MOVED, UPDATING) else layout().users.file
        return await client.part(Label(target), top)
    name, _, inside = rest.partition(b"/")
    if not layout().is_category(top) or rest == b"Makefile":
        return None
    if not inside:
        kinds = await client.listing(globs.escape(b"upstream/" + path))
        if any(kind is not Kind.TREE for kind in kinds.values()):
            return await client.source(b"upstream/" + path)
        if name.startswith(b"Makefile"):  # every port looks for a Makefile.inc, which is no port
            return None
    return await client.part(Label(top + b"/" + name), inside)


async def contents(client: Client, path: bytes, node: Node | None) -> dict[bytes, NewFile]:
    """Read the files at or below `node`, and key them as if it stood at `path`."""
    if node is None:
        return {}
    nodes = await client.files(node.tree) if node.is_tree else {b"": node}
    await client.load(nodes.values())
    return {join(path, inner): NewFile(n.kind, client.loaded(n)) for inner, n in nodes.items()}


def origin_of(path: bytes) -> bytes:
    """Return the `category/port` that a path of the tree begins with."""
    return b"/".join(path.split(b"/")[:2])


def ports_among(paths: Iterable[bytes]) -> list[bytes]:
    """Return, sorted, the origins that these paths of the tree name or lie in."""
    inner = (path for path in paths if b"/" in path and layout().is_category(path.split(b"/")[0]))
    return sorted(set(map(origin_of, inner)))
