"""`:patches`: whether a port's own patches fit, tried on an `:excerpt` of its sources.

The excerpt has only the files that some patch names, so sources of any size cost the store little.
"""

from collections.abc import Callable
from functools import partial
from typing import IO, TypeAlias

from msgspec.structs import replace

from protocol import limits
from protocol.client import Client
from protocol.diagnostics import Code, Problem, show
from protocol.labels import Label
from protocol.messages import Edits, NewFile, Output
from protocol.objects import Kind, directory, join
from recipes import keys
from recipes.compose.arguments import arguments_of
from recipes.ops.fetching import open_folder
from recipes.stages import spec
from recipes.stages.archives import Converter, HardLink, Unpacker, linked
from recipes.stages.bsdtar import converter_for
from recipes.stages.download import obtain, require_checksum
from recipes.stages.patching import apply_series, matching, subjects_of, unverified
from recipes.stages.preparing import in_doubt, run_steps, work_box
from recipes.work.box import WORK
from recipes.work.files import through_links
from recipes.work.storing import keep_each

_Files: TypeAlias = dict[bytes, NewFile]
_Opener: TypeAlias = Callable[[bytes], IO[bytes]]  # of a distfile, by its name


async def excerpt(client: Client, label: Label) -> Output:
    """Make `:excerpt`: the source files that patches name, and the downloaded patches.

    If the sources cannot be had, that is a warning. Only a wrong checksum is a failure.
    """
    if (fetching := await spec.read_spec(client, label, spec.Fetching)) is None:
        return await spec.without_spec(client, label)
    try:
        return await _excerpt(client, label, fetching)
    except Problem as problem:
        error = problem.diagnostic
        if error.code is Code.E_CHECKSUM_MISMATCH:
            return Output(failed=True, diagnostics=[error], cacheable=False)
        warning = unverified(error.message, error.remedy)
        return Output(diagnostics=[warning], cacheable=False)


async def _excerpt(client: Client, label: Label, fetching: spec.Fetching) -> Output:
    extracting = await spec.required_spec(client, label, spec.Extracting)
    subjects = await spec.required_spec(client, label, spec.Subjects)
    steps = (await spec.required_spec(client, label, spec.Preparing)).steps
    known = {file.name: file for file in fetching.files}

    def download(name: bytes) -> IO[bytes]:
        require_checksum(file := known.get(name) or spec.Distfile(name, []))
        return obtain(client, file)

    async def unpacked(open_distfile: _Opener) -> tuple[_Files, set[bytes], _Files]:
        as_tar = await converter_for(client, extracting.archives)
        patches, wanted = await client.in_thread(partial(_patches, subjects, open_distfile))
        unpack = partial(_unpack, client, extracting, open_distfile, as_tar, wanted)
        return patches, wanted, await client.in_thread(unpack)

    if not steps:
        patches, _, sources = await unpacked(download)
        return await _output(client, patches, sources)
    async with work_box(client, label) as box:
        for name in dict.fromkeys([*known, *extracting.archives]):
            with await client.in_thread(partial(download, name)) as stream:
                await box.add_distfile(name, stream)
        # Our own reading comes first, since it refuses an archive that escapes or is too large.
        patches, wanted, sources = await unpacked(box.open_distfile)
        if failure := await run_steps(box, steps, is_unpacked=False):
            return in_doubt(await _output(client, patches, sources), failure)
        for patch in subjects.in_sources:
            texts = await box.excerpt(paths := set(matching(patch, await box.listing(WORK))))
            for path in paths & texts.keys():
                one = replace(patch, place=show(path))
                wanted |= {path, *subjects_of(texts[path].data, one, subjects.home)}
        return await _output(client, patches, await box.excerpt(wanted))


async def _output(client: Client, patches: _Files, sources: _Files) -> Output:
    files = {join(spec.DISTFILES, name): file for name, file in patches.items()}
    files |= {join(spec.SOURCES, path): file for path, file in sources.items()}
    edits: Edits = dict(await keep_each(client, iter(files.items())))
    return Output([], edits | {spec.DOUBT: NewFile(Kind.FILE, b"")})


def _patches(subjects: spec.Subjects, open_distfile: _Opener) -> tuple[_Files, set[bytes]]:
    """Return the downloaded patches, and the paths that any patch names. This blocks."""
    patches, wanted = {}, set(subjects.paths)
    for patch in subjects.distributed:
        with open_distfile(patch.distfile) as stream:
            patches[patch.distfile] = NewFile(Kind.FILE, text := stream.read(limits.FILE_BYTES))
        wanted.update(subjects_of(text, patch, subjects.home))
    return patches, wanted


def _unpack(
    client: Client,
    extracting: spec.Extracting,
    open_distfile: _Opener,
    as_tar: Converter,
    wanted: set[bytes],
) -> _Files:
    """Return the wanted files of the archives, and all their symlinks. This blocks."""
    sources: _Files = {}
    while True:  # again, if a link leads from a file that is wanted to one that was passed over
        unpacker = Unpacker(extracting.into, extracting.is_custom, wanted.__contains__, as_tar)
        passed_over = set()
        for name in extracting.archives:
            with open_distfile(name) as stream:
                client.tally(keys.EXTRACTED)
                for path, new in unpacker.files(name, stream):
                    if not isinstance(new, HardLink):
                        sources[path] = new
                    elif new.path not in wanted:
                        passed_over.add(new.path)
                    elif not passed_over:
                        sources[path] = linked(new, sources)
        unpacker.finish()
        links = {path: file.data for path, file in sources.items() if file.kind is Kind.SYMLINK}
        passed_over |= {through_links(path, links) for path in wanted} - wanted
        if not passed_over:
            return sources
        wanted = wanted | passed_over


async def try_patches(client: Client, label: Label) -> Output:
    """Make `:patches`: apply the whole series, and report on the patches in `dragonfly/`."""
    if arguments_of(client).hooked:  # a hook may need any file, and may change any
        await client.need([spec.sibling(label, keys.PATCH)])
        return Output()
    (excerpted,) = await client.need([spec.sibling(label, keys.EXCERPT)])
    patching = await spec.read_spec(client, label, spec.Patching)
    if (top := directory(excerpted.tree)) is None or patching is None:
        return Output()
    prepared, doubt = await spec.prepared_in(client, top)
    sources = await open_folder(client, "the sources", prepared)
    distfiles = await client.lookup(top, spec.DISTFILES)
    nodes = await client.files(distfiles.tree) if distfiles else {}
    verdicts = await apply_series(client, label, patching.doubting(doubt), sources, nodes)
    ours = [found for patch, found in verdicts if patch.is_ours]
    return Output(failed=any(found.is_error for found in ours), diagnostics=ours)
