"""`//...` and `//category/...`: ports gathered into a tree, with its SUBDIR lists.

A large category is split by the first letters of its ports' names into spans, such as
`//devel/py-*`. An edit then wakes only the spans on its way, and not its thousands of neighbours.
The *stem* of a span or a category is what all its origins begin with: `devel/py-`, or `devel/`.
"""

from collections.abc import Iterable
from itertools import count, filterfalse, groupby

from protocol import globs
from protocol.client import Client
from protocol.labels import SPAN, SUBTREE, Label
from protocol.messages import Edits, NewFile, Output
from protocol.objects import Kind, TreeId, directory
from recipes import keys
from recipes.compose.history import MOVED, UPDATING
from recipes.compose.port import MAKEFILE, UNFIT_IN_A_NAME
from recipes.policy import layout

UPSTREAM, OVERLAYS = b"upstream/", b"overlay/ports/"

_WIDEST_SPAN = 128
_NARROWEST_SPAN = 8


def subdir_list(names: Iterable[bytes]) -> bytes:
    """Return a Makefile of SUBDIR lines for these names.

    An output may hold a directory of any name, so those that make would misread are left out.
    """
    listed = filterfalse(UNFIT_IN_A_NAME.search, sorted(names))
    return b"".join([b"SUBDIR += %s\n" % name for name in listed])


def top_files() -> list[Label]:
    """Return the targets whose outputs are laid at the top of the tree, later ones winning."""
    return [Label(name) for name in (layout().users.file, MOVED, UPDATING)]


async def categories_of(client: Client) -> list[bytes]:
    """Return, sorted, the categories that upstream or the overlays have."""
    return list(filter(layout().is_category, _directories(await _entries(client, b""))))


async def members_of(client: Client, stem: bytes) -> tuple[list[bytes], list[bytes]]:
    """Return the stems of the spans below a stem, and its origins that are in no span."""
    return _split(stem, _directories(await _entries(client, stem)))


async def compose_tree(client: Client, _: Label) -> Output:
    """Compose `//...` from the top-level files, the framework and the categories."""
    categories = [Label(name, SUBTREE) for name in await categories_of(client)]
    folders = [*map(Label, layout().framework), *categories]
    outcomes = await client.need([*top_files(), *folders])
    layers = [outcome.tree for outcome in outcomes[: len(top_files())] if outcome.tree]
    edits: Edits = {
        label.path: directory(outcome.tree)
        for label, outcome in zip(folders, outcomes[len(top_files()) :], strict=True)
        if outcome.tree
    }
    listed = [label.path for label in categories if label.path in edits]
    return Output(layers, edits | {MAKEFILE: NewFile(Kind.FILE, subdir_list(listed))})


async def compose_category(client: Client, label: Label) -> Output:
    """Compose a category from its ports and upstream's loose files, if it has a port."""
    stem = label.path + b"/"
    entries = await _entries(client, stem)
    layers, ports = await _gather(client, stem, _directories(entries))
    await client.load(filter(None, map(directory, layers)))
    names = [*ports, *[name for layer in layers for name in await client.tree(layer)]]
    if not names:
        return Output()
    for name, kind in entries[0].items():
        if kind is not Kind.TREE and name not in names and name != MAKEFILE:
            ports[name] = await client.source(UPSTREAM + stem + name)
    return Output(layers, ports | {MAKEFILE: NewFile(Kind.FILE, subdir_list(names))})


async def compose_span(client: Client, label: Label) -> Output:
    """Compose a directory of the ports whose origins begin with the span's stem."""
    names = _directories(await _entries(client, label.path))
    return Output(*await _gather(client, label.path, names))


async def _entries(client: Client, stem: bytes) -> list[dict[bytes, Kind]]:
    """List by name what begins with `stem`: first upstream, and then among the overlays."""
    entries = []
    for root in (UPSTREAM, OVERLAYS):
        listing = await client.listing(globs.escape(root + stem) + b"*")
        entries.append({path.rpartition(b"/")[2]: kind for path, kind in listing.items()})
    return entries


def _directories(entries: list[dict[bytes, Kind]]) -> list[bytes]:
    """Return the sorted names of the directories in the two listings.

    A symlink among the overlays counts, so that its plan can say that it is not followed.
    """
    upstream, overlays = entries
    names = {name for name, kind in upstream.items() if kind is Kind.TREE}
    return sorted(names | {name for name, kind in overlays.items() if not kind.is_regular})


def _split(stem: bytes, names: list[bytes]) -> tuple[list[bytes], list[bytes]]:
    """Divide a stem's sorted names into the stems of spans, and the origins left over."""
    category = stem.partition(b"/")[0] + b"/"
    spans, ports = [], names
    if len(names) > _WIDEST_SPAN:
        ports = []
        length = next(n for n in count(1) if names[0][:n] != names[-1][:n])
        for prefix, members in groupby(names, lambda name: name[:length]):
            group = list(members)
            if len(group) < _NARROWEST_SPAN:
                ports += group
            else:
                spans.append(category + prefix)
    return spans, [category + name for name in ports]


async def _gather(client: Client, stem: bytes, names: list[bytes]) -> tuple[list[TreeId], Edits]:
    """Build and return the trees of the spans below, and by name the ports that are in none."""
    spans, origins = _split(stem, names)
    product = keys.ORACLE if origins and await client.config_get(keys.ORACLE_ON) else ""
    outcomes = await client.need(
        [*(Label(span, SPAN) for span in spans), *(Label(origin, product) for origin in origins)]
    )
    built = zip(origins, outcomes[len(spans) :], strict=True)
    return (
        [outcome.tree for outcome in outcomes[: len(spans)] if outcome.tree],
        {origin.partition(b"/")[2]: directory(made.tree) for origin, made in built if made.tree},
    )
