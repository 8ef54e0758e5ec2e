"""Reading a folder of `special/` as the steps that it means on one branch."""

from typing import NamedTuple

from protocol.client import Client
from protocol.diagnostics import Diagnostic, show
from recipes.ops import Folder, Remark
from recipes.ops.fetching import open_folder
from recipes.overlay import ir
from recipes.overlay.scopes import ScopedFolder, current_branch
from recipes.overlay.spelling import DIFFS

SPECIAL, TREETOP, REPLACEMENTS = b"special/", b"treetop", b"replacements"


class Special(NamedTuple):
    """One folder of `special/`, with its steps for one branch."""

    home: bytes  # its path from the overlay root
    files: Folder
    steps: tuple[ir.PatchApply | ir.FileMaterialize, ...]
    errors: list[Diagnostic]  # in how its files are scoped to branches

    def source(self, step: int) -> bytes:
        """Return the path of the diff or the replacement that a step comes from."""
        found = self.steps[step]
        return found.path if isinstance(found, ir.PatchApply) else found.src

    def located(self, remarks: list[Remark], line: int | None = None) -> list[Diagnostic]:
        """Return the remarks' diagnostics, each located at the file of its step."""
        return [
            remark.diagnostic.at(show(self.home + b"/" + self.source(remark.step)), line)
            for remark in remarks
            if remark.diagnostic
        ]


async def read_special(client: Client, name: bytes) -> Special:
    """Read `special/NAME`. Its steps apply the diffs, and then copy the replacements."""
    home = SPECIAL + name
    files = await open_folder(client, show(home), await client.source(b"overlay/" + home))
    folders = ScopedFolder(DIFFS, files.entries), ScopedFolder(REPLACEMENTS, files.entries)
    errors = [error for each in folders for error in each.errors(home, allows_any=False)]
    branch = await current_branch(client) if any(each.scoped for each in folders) else ""
    diffs, replacements = (each.scoped.get(branch, each.flat) for each in folders)
    steps: tuple[ir.PatchApply | ir.FileMaterialize, ...] = (
        *(ir.PatchApply(path=path) for path in diffs.values() if path.endswith(b".diff")),
        *(ir.FileMaterialize(src=path, dst=inside) for inside, path in replacements.items()),
    )
    return Special(home, files, steps, errors)
