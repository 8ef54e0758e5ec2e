"""Reading a folder of `special/` as the steps that it means on one branch."""

from typing import NamedTuple

from protocol.client import Client
from protocol.diagnostics import Diagnostic, show
from recipes.ops import Folder, Remark
from recipes.ops.fetching import open_folder
from recipes.overlay import ir
from recipes.overlay.scopes import Lane, current_branch
from recipes.overlay.spelling import DIFFS

SPECIAL, TREETOP, REPLACEMENTS = b"special/", b"treetop", b"replacements"


class Special(NamedTuple):
    home: bytes  # from the overlay root
    files: Folder
    steps: tuple[ir.PatchApply | ir.FileMaterialize, ...]
    faults: list[Diagnostic]

    def source(self, step: int) -> bytes:
        """The diff or the replacement that a step comes from."""
        found = self.steps[step]
        return found.path if isinstance(found, ir.PatchApply) else found.src

    def placed(self, remarks: list[Remark], line: int | None = None) -> list[Diagnostic]:
        """The remarks' diagnostics, each at the file of its step."""
        return [
            remark.diagnostic.at(show(self.home + b"/" + self.source(remark.step)), line)
            for remark in remarks
            if remark.diagnostic
        ]


async def read_special(client: Client, name: bytes) -> Special:
    home = SPECIAL + name
    files = await open_folder(client, show(home), await client.source(b"overlay/" + home))
    lanes = Lane(DIFFS, files.entries), Lane(REPLACEMENTS, files.entries)
    faults = [fault for lane in lanes for fault in lane.faults(home, allows_any=False)]
    branch = await current_branch(client) if any(lane.scoped for lane in lanes) else ""
    diffs, replacements = (lane.scoped.get(branch, lane.flat) for lane in lanes)
    steps: tuple[ir.PatchApply | ir.FileMaterialize, ...] = (
        *(ir.PatchApply(path=path) for path in diffs.values() if path.endswith(b".diff")),
        *(ir.FileMaterialize(src=path, dst=inside) for inside, path in replacements.items()),
    )
    return Special(home, files, steps, faults)
