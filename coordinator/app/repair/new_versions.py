"""Finding the ports that have no overlay, though an earlier version of them has one."""

from collections.abc import Collection

from coordinator import api
from coordinator.app.repair.workbench import Workbench
from protocol.diagnostics import show
from recipes.migrate import STATUS
from recipes.repair import earlier_versions


async def new_versions(bench: Workbench, origins: Collection[bytes]) -> list[api.NewVersion]:
    """Return those of these upstream ports that are such, each with that earlier version."""
    session = bench.session
    homes = {
        category + b"/" + name: list(session.store.trees.entries(home))
        for category in {origin.partition(b"/")[0] for origin in origins}
        for name, home in session.folders_in(bench.draft.overlay.node(b"ports/" + category)).items()
    }
    bare = [origin for origin in origins if origin not in homes]
    found = earlier_versions(bare, (origin for origin in homes if homes[origin] != [STATUS]))
    overlays = await bench.load(set(found.values()))
    return [
        api.NewVersion(show(new), show(old))
        for new, old in sorted(found.items())
        if overlays[old].is_of_changes and not bench.paths_of(new)  # one may have moved there
    ]
