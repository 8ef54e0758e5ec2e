"""Finding the ports that have no overlay, though an earlier version of them has one."""

import re
from collections.abc import Collection

from coordinator import api
from coordinator.app.repair.workbench import Workbench
from protocol.diagnostics import show
from recipes.migrate import STATUS
from recipes.repair import Files, earlier_versions, is_plain

_HAS_BUILT = re.compile(rb"Last success:[ \t]*\S")


async def new_versions(bench: Workbench, origins: Collection[bytes]) -> list[api.NewVersion]:
    """Return those of `origins` that are new versions of a patched port, each with that port."""
    session = bench.session
    with_files = {
        category + b"/" + name
        for category in {origin.partition(b"/")[0] for origin in origins}
        for name, home in session.folders_in(bench.draft.overlay.node(b"ports/" + category)).items()
        if list(session.store.trees.entries(home)) != [STATUS]
    }
    found = earlier_versions(set(origins) - with_files, with_files)
    overlays = await bench.load({*found, *found.values()})
    return [
        api.NewVersion(show(new), show(old))
        for new, old in sorted(found.items())
        if overlays[old].is_of_changes and _is_untried(overlays[new].files)
    ]


def _is_untried(files: Files) -> bool:
    """Tell whether a port has no overlay, nor a STATUS which says that it has built without one."""
    return is_plain(files) and not any(_HAS_BUILT.search(file.data) for file in files.values())
