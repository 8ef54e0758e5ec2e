"""`:fetch`, `:extract` and `:patch`, each on the one before; and `:checksums`, for `makesum`."""

from functools import partial

from protocol.client import Client
from protocol.diagnostics import Code, Problem, quote
from protocol.labels import Label
from protocol.messages import Edits, NewFile, Output
from protocol.objects import Kind, Node, directory
from recipes import keys
from recipes.compose.arguments import arguments_of
from recipes.compose.hooks import through
from recipes.ops.fetching import open_folder
from recipes.stages import spec
from recipes.stages.archives import HardLink, Unpacker, linked
from recipes.stages.bsdtar import converter_for
from recipes.stages.download import measure, mismatch, obtain, require_checksum
from recipes.stages.patching import apply_series
from recipes.work.storing import keep_each, keep_stream, open_blob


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
        if (node := await client.lookup(spec.tree_of(given), file.name)) and not node.is_tree:
            with await open_blob(client, node) as stream:
                why = await client.in_thread(partial(mismatch, file, stream))
        elif arguments.instead_of:
            why = "it is not there"
        else:
            with await client.in_thread(partial(obtain, client, file)) as stream:
                edits[file.name] = await keep_stream(client, stream)
            continue
        if why:
            message = f"a hook was to provide {quote(file.name)}, but {why}"
            raise Problem(Code.E_CHECKSUM_MISMATCH, message, "mend the hook")
    return await through(client, arguments.after, Output(given.layers, edits))


async def extract(client: Client, label: Label) -> Output:
    """Make the port's sources, as WRKDIR would hold them once its archives are unpacked."""
    if (extracting := await spec.read_spec(client, label, spec.Extracting)) is None:
        return await spec.without_spec(client, label)
    arguments, fetched = arguments_of(client), await spec.earlier_stage(client, label, keys.FETCH)
    output = await through(client, arguments.before + arguments.instead_of, fetched)
    if not (output.failed or arguments.instead_of):
        output = await _unpack(client, extracting, spec.tree_of(output))
    return await through(client, arguments.after, output)


async def _unpack(client: Client, extracting: spec.Extracting, distfiles: Node | None) -> Output:
    as_tar = await converter_for(client, extracting.archives)
    unpacker = Unpacker(extracting.into, extracting.is_custom, lambda path: True, as_tar)
    nodes: dict[bytes, Node] = {}
    for name in extracting.archives:
        if (node := await client.lookup(distfiles, name)) is None or node.is_tree:
            message = f"EXTRACT_ONLY names {quote(name)}, which was not fetched"
            raise Problem(Code.E_EXTRACT_FAILED, message, "mend the port, or its hooks")
        client.tally(keys.EXTRACTED)
        with await open_blob(client, node) as stream:
            for path, kept in await keep_each(client, unpacker.files(name, stream)):
                nodes[path] = linked(kept, nodes) if isinstance(kept, HardLink) else kept
    unpacker.finish()
    return Output([], dict(nodes), diagnostics=unpacker.warnings)


async def patch(client: Client, label: Label) -> Output:
    """Make the port's sources with its series of patches applied."""
    if (patching := await spec.read_spec(client, label, spec.Patching)) is None:
        return await spec.without_spec(client, label)
    (prepared,) = await client.need([spec.sibling(label, keys.PREPARED)])
    sources, doubt = await spec.prepared_in(client, directory(prepared.tree))
    arguments = arguments_of(client)
    output = Output([sources.tree] if sources else [], failed=prepared.failed)
    if not (output.failed or arguments.instead_of):
        output = await _apply(client, label, patching.doubting(doubt), sources)
    return await through(client, arguments.instead_of + arguments.after, output)


async def _apply(client: Client, label: Label, patching: spec.Patching, top: Node | None) -> Output:
    sources, fetched = await open_folder(client, "the sources", top), {}
    for name in filter(None, (each.distfile for each in patching.series)):
        if node := await client.part(spec.sibling(label, keys.FETCH), name):
            fetched[name] = node
    problems = [found for _, found in await apply_series(client, label, patching, sources, fetched)]
    if any(found.is_error for found in problems):
        return Output(failed=True, diagnostics=problems)
    return Output([top.tree] if top else [], sources.edits(), diagnostics=problems)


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
    return Output([], made, cacheable=False)
