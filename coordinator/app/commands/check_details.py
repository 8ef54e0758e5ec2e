"""For `check --format html`: each failure's op, and its lines beside upstream's."""

from collections.abc import Iterable
from functools import partial

from coordinator import api
from coordinator.app.repair.work_directory import walk_for_editing
from coordinator.app.repair.workbench import Workbench, name_of
from coordinator.app.session import Session
from coordinator.runtime.tasks import computed
from protocol.diagnostics import show
from protocol.labels import Label
from recipes.repair import LoadedOverlay, statement, with_markers

_MOST_LINES, _MOST_CONFLICTS = 60, 20


async def details_of(session: Session, branch: str, failed: Iterable[bytes]) -> list[api.Detail]:
    """Return the details of these units, where they are overlays with steps that do not apply."""
    bench = Workbench(session, branch)
    names = {name_of(Label(path)): show(path) for path in failed if not path.startswith(b"//")}
    overlays = await bench.load([name for name in names if not bench.is_replaced(name)])
    describe = partial(_details, overlays, names)
    return await computed(session.progress, describe)


def _details(overlays: dict[bytes, LoadedOverlay], origins: dict[bytes, str]) -> list[api.Detail]:
    details = []
    for name, overlay in overlays.items():
        if overlay.base and overlay.composed is None:
            walk, is_mendable = walk_for_editing(overlay, [])
            for mark in with_markers(walk)[1][:_MOST_CONFLICTS]:
                hunk = [
                    *(b"-" + line for line in mark.expected),
                    *(b"+" + line for line in mark.wanted),
                ]
                upstream = [*mark.above, *mark.found[:_MOST_LINES], *mark.below]
                op = show(statement(overlay, mark.step))
                sides = _shown(hunk[:_MOST_LINES]), _shown(upstream)
                place = overlay.place_of(mark.step)
                details.append(api.Detail(origins[name], *place, op, mark.why, *sides, is_mendable))
    return details


def _shown(lines: list[bytes]) -> list[str]:
    return [show(line.rstrip(b"\r\n")[:400]) for line in lines]
