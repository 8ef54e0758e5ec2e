"""`:patches`: whether a port's own patches fit, tried on an `:excerpt` of its sources.

The excerpt has only the files that some patch names, so sources of any size cost the store little.
"""

from functools import partial

from protocol import limits
from protocol.client import Client
from protocol.diagnostics import Code, Problem
from protocol.labels import Label
from protocol.messages import NewFile, Output
from protocol.objects import Kind, directory, join
from recipes import keys
from recipes.compose.arguments import arguments_of
from recipes.ops.fetching import open_folder
from recipes.stages import spec
from recipes.stages.archives import HardLink, Unpacker, linked
from recipes.stages.download import obtain, require_checksum
from recipes.stages.patching import apply_series, subjects_of, unverified

# The entries of an excerpt. `done` is an empty file, which keeps the output from being empty.
SOURCES, DISTFILES, _DONE = b"sources", b"distfiles", b"done"


async def excerpt(client: Client, label: Label) -> Output:
    """Make `:excerpt`: the source files that patches name, and the downloaded patches.

    If the sources cannot be had, that is a warning. Only a wrong checksum is a failure.
    """
    fetching = await spec.read_spec(client, label, spec.Fetching)
    extracting = await spec.read_spec(client, label, spec.Extracting)
    subjects = await spec.read_spec(client, label, spec.Subjects)
    if fetching is None or extracting is None or subjects is None:
        return await spec.without_spec(client, label)
    try:
        files = await client.in_thread(partial(_gather, client, fetching, extracting, subjects))
    except Problem as problem:
        error = problem.diagnostic
        if error.code is Code.E_CHECKSUM_MISMATCH:
            return Output(failed=True, diagnostics=[error], lasting=False)
        warning = unverified(error.message, error.remedy)
        return Output(diagnostics=[warning], lasting=error.code is not Code.E_FETCH_FAILED)
    return Output([], {path: (await client.keep([new]))[0] for path, new in files.items()})


def _gather(
    client: Client, fetching: spec.Fetching, extracting: spec.Extracting, subjects: spec.Subjects
) -> dict[bytes, NewFile]:
    """Download and unpack the files of an excerpt. This blocks."""
    known = {file.name: file for file in fetching.files}

    def distfile(name: bytes) -> spec.Distfile:
        require_checksum(file := known.get(name) or spec.Distfile(name, []))
        return file

    found, wanted = {_DONE: NewFile(Kind.FILE, b"")}, set(subjects.paths)
    for patch in subjects.distributed:
        with obtain(client, distfile(patch.distfile)) as stream:
            text = stream.read(limits.FILE_BYTES)
        found[join(DISTFILES, patch.distfile)] = NewFile(Kind.FILE, text)
        wanted.update(subjects_of(text, patch, subjects.home))
    sources: dict[bytes, NewFile] = {}
    while True:  # again, if a file that is wanted is a hard link to one that was passed over
        unpacker = Unpacker(extracting.into, extracting.is_custom, wanted.__contains__)
        passed_over = set()
        for name in extracting.archives:
            with obtain(client, distfile(name)) as stream:
                client.tally(keys.EXTRACTED)
                for path, new in unpacker.files(name, stream):
                    if not isinstance(new, HardLink):
                        sources[path] = new
                    elif new.path not in wanted:
                        passed_over.add(new.path)
                    elif not passed_over:
                        sources[path] = linked(new, sources)
        unpacker.finish()
        if not passed_over:
            return found | {join(SOURCES, path): new for path, new in sources.items()}
        wanted |= passed_over


async def try_patches(client: Client, label: Label) -> Output:
    """Make `:patches`: apply the whole series, and report on the patches in `dragonfly/`."""
    if arguments_of(client).hooked:  # a hook may need any file, and may change any
        await client.need([spec.sibling(label, keys.PATCH)])
        return Output()
    (excerpted,) = await client.need([spec.sibling(label, keys.EXCERPT)])
    patching = await spec.read_spec(client, label, spec.Patching)
    if (top := directory(excerpted.tree)) is None or patching is None:
        return Output()
    sources = await open_folder(client, "the sources", await client.lookup(top, SOURCES))
    distfiles = await client.lookup(top, DISTFILES)
    nodes = await client.files(distfiles.tree) if distfiles else {}
    verdicts = await apply_series(client, label, patching, sources, nodes)
    ours = [found for patch, found in verdicts if patch.is_ours]
    return Output(failed=any(found.is_error for found in ours), diagnostics=ours)
