"""`:unpatched`: a port's sources as its own `dragonfly/` patches find them.

The output has them under `sources/`, and beside them the spec of those patches.
`:unpatched-excerpt` is the same, with only the files that some patch names.
"""

import posixpath
from itertools import takewhile

from protocol.client import Client
from protocol.labels import Label
from protocol.messages import Edits, Output
from protocol.objects import directory, join
from recipes import keys
from recipes.bmake.targets import uncached_on_problem
from recipes.compose.arguments import arguments_of
from recipes.compose.hooks import through
from recipes.ops.fetching import open_folder
from recipes.stages import spec
from recipes.stages.patching import apply_series
from recipes.stages.trial import DISTFILES, SOURCES


@uncached_on_problem
async def unpatched(client: Client, label: Label) -> Output:
    patching = await spec.read_spec(client, label, spec.Patching)
    own = await spec.read_spec(client, label, spec.OwnPatches)
    if patching is None or own is None:
        return await spec.without_spec(client, label)
    if label.product == keys.UNPATCHED_EXCERPT:
        (excerpt,) = await client.need([spec.sibling(label, keys.EXCERPT)])
        if (top := directory(excerpt.tree)) is None:
            return Output(failed=excerpt.failed)
        sources, distfiles = [await client.lookup(top, name) for name in (SOURCES, DISTFILES)]
    else:
        stages = [spec.sibling(label, stage) for stage in (keys.EXTRACT, keys.FETCH)]
        extracted, fetched = await client.need(stages)
        given = Output([extracted.tree] if extracted.tree else [], failed=extracted.failed)
        if (given := await through(client, arguments_of(client).before, given)).failed:
            return given
        sources, distfiles = directory((*given.layers, None)[0]), directory(fetched.tree)
    ours = list(takewhile(_is_own, reversed(patching.series)))
    earlier = patching.series[: len(patching.series) - len(ours)]
    folder = await open_folder(client, "the sources", sources)
    downloads = await client.files(distfiles.tree) if distfiles else {}
    first = spec.Patching(earlier, patching.home, patching.unrun)
    problems = [found for _, found in await apply_series(client, label, first, folder, downloads)]
    edits: Edits = {join(SOURCES, path): entry for path, entry in folder.entries.items()}
    return Output([], edits | spec.as_files(own), diagnostics=problems)


def _is_own(patch: spec.SourcePatch) -> bool:
    return patch.is_ours and posixpath.basename(patch.place).startswith("patch-")
