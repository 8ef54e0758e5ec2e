"""`:unpatched`: a port's sources as its own `dragonfly/` patches find them.

The output has them under `sources/`, and beside them the spec of those patches.
`:unpatched-excerpt` is the same, with only the files that some patch names.
"""

import posixpath
from itertools import takewhile

from msgspec.structs import replace

from protocol.client import Client
from protocol.labels import Label
from protocol.messages import Edits, Output
from protocol.objects import directory, join
from recipes import keys
from recipes.ops.fetching import open_folder
from recipes.stages import spec
from recipes.stages.patching import apply_series, links_in
from recipes.work.files import through_links


async def unpatched(client: Client, label: Label) -> Output:
    patching = await spec.read_spec(client, label, spec.Patching)
    own = await spec.read_spec(client, label, spec.OwnPatches)
    subjects = await spec.read_spec(client, label, spec.Subjects)
    if patching is None or own is None or subjects is None:
        return await spec.without_spec(client, label)
    is_excerpt = label.product == keys.UNPATCHED_EXCERPT
    (given,) = await client.need(
        [spec.sibling(label, keys.EXCERPT if is_excerpt else keys.PREPARED)]
    )
    if (top := directory(given.tree)) is None:
        return Output(failed=given.failed)
    sources, doubt = await spec.prepared_in(client, top)
    if is_excerpt:
        distfiles = await client.lookup(top, spec.DISTFILES)
    else:
        distfiles = directory((await client.need([spec.sibling(label, keys.FETCH)]))[0].tree)
    ours = list(takewhile(_is_own, reversed(patching.series)))
    earlier = patching.series[: len(patching.series) - len(ours)]
    folder = await open_folder(client, "the sources", sources)
    downloads = await client.files(distfiles.tree) if distfiles else {}
    first = spec.Patching(earlier, patching.home, doubt or patching.doubt)
    links = await links_in(client, folder)
    is_linked = any(through_links(path, links) != path for path in subjects.paths)
    doubt = first.doubt or ("a patch names a file through a symlink" if is_linked else "")
    problems = [found for _, found in await apply_series(client, label, first, folder, downloads)]
    edits: Edits = {join(spec.SOURCES, path): entry for path, entry in folder.entries.items()}
    return Output([], edits | spec.as_files(replace(own, doubt=doubt)), diagnostics=problems)


def _is_own(patch: spec.SourcePatch) -> bool:
    return patch.is_ours and posixpath.basename(patch.place).startswith("patch-")
