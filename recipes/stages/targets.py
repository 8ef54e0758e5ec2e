"""`:fetch`, `:extract` and `:patch`, each on the one before; and `:checksums`, for `makesum`."""

import io
from collections.abc import Awaitable, Callable, Iterator
from functools import partial

from protocol import limits
from protocol.client import Client
from protocol.diagnostics import Code, Problem, quote
from protocol.labels import Label
from protocol.messages import Edits, NewFile, Output
from protocol.objects import Kind, Node, directory
from recipes import keys
from recipes.bmake.targets import uncached_on_problem
from recipes.compose.arguments import arguments_of
from recipes.compose.hooks import through
from recipes.ops.fetching import open_folder
from recipes.stages import spec
from recipes.stages.archives import HardLink, Unpacker, linked
from recipes.stages.download import measure, mismatch, obtain, require_checksum
from recipes.stages.patching import apply_series

_BATCH_BYTES = 8 << 20


async def _hooked(
    client: Client, given: Output, work: Callable[[Node | None], Awaitable[Output]]
) -> Output:
    """Run a stage's `work` on the tree `given`, with the hooks before, after or instead of it."""
    arguments = arguments_of(client)
    output = await through(client, arguments.before + arguments.instead_of, given)
    if not (output.failed or arguments.instead_of):
        output = await work(_tree(output))
    return await through(client, arguments.after, output)


def _tree(output: Output) -> Node | None:
    return directory(output.layers[0]) if output.layers else None


async def _earlier_stage(client: Client, label: Label, product: str) -> Output:
    """Build an earlier stage, and return its outcome as the output to start from."""
    (earlier,) = await client.need([spec.sibling(label, product)])
    return Output([earlier.tree] if earlier.tree else [], failed=earlier.failed)


@uncached_on_problem
async def fetch(client: Client, label: Label) -> Output:
    """Make a directory of the port's distfiles. What a hook provides is checked like a download."""
    if (fetching := await spec.read_spec(client, label, spec.Fetching)) is None:
        return await spec.without_spec(client, label)
    arguments = arguments_of(client)
    if (given := await through(client, arguments.before + arguments.instead_of, Output())).failed:
        return given
    edits: Edits = {}
    for file in fetching.files:
        require_checksum(file)
        if (node := await client.lookup(_tree(given), file.name)) and not node.is_tree:
            why = mismatch(file, io.BytesIO(await client.read(node)))
        elif arguments.instead_of:
            why = "it is not there"
        else:
            data = await client.in_thread(partial(_whole, client, file))
            (edits[file.name],) = await client.keep([NewFile(Kind.FILE, data)])
            continue
        if why:
            message = f"a hook was to provide {quote(file.name)}, but {why}"
            raise Problem(Code.E_CHECKSUM_MISMATCH, message, "mend the hook")
    return await through(client, arguments.after, Output(given.layers, edits))


def _whole(client: Client, file: spec.Distfile) -> bytes:
    """Return a distfile's bytes, if the store can hold them. This blocks."""
    if (file.size or 0) <= limits.FILE_BYTES:
        with obtain(client, file) as stream:
            if len(data := stream.read(limits.FILE_BYTES + 1)) <= limits.FILE_BYTES:
                return data
    message = f"{quote(file.name)} is over the store's limit of {limits.FILE_BYTES:,} bytes a file"
    raise Problem(Code.E_LIMIT, message, "`dports check --patches` keeps no sources, and can do it")


@uncached_on_problem
async def extract(client: Client, label: Label) -> Output:
    """Make the port's sources, as WRKDIR would hold them once its archives are unpacked."""
    if (extracting := await spec.read_spec(client, label, spec.Extracting)) is None:
        return await spec.without_spec(client, label)
    fetched = await _earlier_stage(client, label, keys.FETCH)
    return await _hooked(client, fetched, partial(_unpack, client, extracting))


async def _unpack(client: Client, extracting: spec.Extracting, distfiles: Node | None) -> Output:
    unpacker = Unpacker(extracting.into, extracting.is_custom, lambda path: True)
    nodes: dict[bytes, Node] = {}
    for name in extracting.archives:
        if (node := await client.lookup(distfiles, name)) is None or node.is_tree:
            message = f"EXTRACT_ONLY names {quote(name)}, which was not fetched"
            raise Problem(Code.E_EXTRACT_FAILED, message, "mend the port, or its hooks")
        client.tally(keys.EXTRACTED)
        files = unpacker.files(name, io.BytesIO(await client.read(node)))
        while batch := await client.in_thread(partial(_batch, files)):
            kept = iter(await client.keep([new for _, new in batch if isinstance(new, NewFile)]))
            for path, new in batch:
                nodes[path] = linked(new, nodes) if isinstance(new, HardLink) else next(kept)
    unpacker.finish()
    return Output([], dict(nodes), diagnostics=unpacker.warnings)


def _batch(
    files: Iterator[tuple[bytes, NewFile | HardLink]],
) -> list[tuple[bytes, NewFile | HardLink]]:
    """Take the next few megabytes of files, so that no archive is unpacked in memory at once."""
    batch, size = [], 0
    while size < _BATCH_BYTES and (file := next(files, None)):
        batch.append(file)
        size += 100 + (len(file[1].data) if isinstance(file[1], NewFile) else 0)
    return batch


@uncached_on_problem
async def patch(client: Client, label: Label) -> Output:
    """Make the port's sources with its series of patches applied."""
    if (patching := await spec.read_spec(client, label, spec.Patching)) is None:
        return await spec.without_spec(client, label)

    async def work(extracted: Node | None) -> Output:
        sources, fetched = await open_folder(client, "the sources", extracted), {}
        for name in filter(None, (each.distfile for each in patching.series)):
            if node := await client.part(spec.sibling(label, keys.FETCH), name):
                fetched[name] = node
        verdicts = await apply_series(client, label, patching, sources, fetched)
        problems = [found for _, found in verdicts]
        if any(found.is_error for found in problems):
            return Output(failed=True, diagnostics=problems)
        return Output([extracted.tree] if extracted else [], sources.edits(), diagnostics=problems)

    return await _hooked(client, await _earlier_stage(client, label, keys.EXTRACT), work)


@uncached_on_problem
async def checksums(client: Client, label: Label) -> Output:
    """Make the port's distinfo, without its time stamp, at its path in the tree."""
    if (fetching := await spec.read_spec(client, label, spec.Fetching)) is None:
        return await spec.without_spec(client, label)

    def lines(file: spec.Distfile) -> bytes:
        with obtain(client, spec.Distfile(file.name, file.urls)) as stream:
            size, sha256 = measure(stream)
        return b"SHA256 (%b) = %b\nSIZE (%b) = %d\n" % (file.name, sha256.encode(), file.name, size)

    text = b"".join([await client.in_thread(partial(lines, file)) for file in fetching.files])
    made: Edits = {}
    if text and fetching.distinfo:
        made[fetching.distinfo] = NewFile(Kind.FILE, text)
    return Output([], made, lasting=False)
