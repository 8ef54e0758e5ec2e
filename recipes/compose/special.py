"""Reading a folder of `special/` as the steps that it means on one branch."""

from collections.abc import Collection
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
    folders = scoped_folders(files.entries)
    errors = [error for each in folders for error in each.errors(home, allows_any=False)]
    branch = await current_branch(client) if any(each.scoped for each in folders) else ""
    return Special(home, files, special_steps(folders, branch), errors)


def scoped_folders(paths: Collection[bytes]) -> list[ScopedFolder]:
    """Return the `diffs/` and the `replacements/` among the paths of a folder of `special/`."""
    return [ScopedFolder(DIFFS, paths), ScopedFolder(REPLACEMENTS, paths)]


def special_steps(
    folders: list[ScopedFolder], branch: str
) -> tuple[ir.PatchApply | ir.FileMaterialize, ...]:
    diffs, replacements = (each.scoped.get(branch, each.flat) for each in folders)
    return (
        *(ir.PatchApply(path=path) for path in diffs.values() if path.endswith(b".diff")),
        *(ir.FileMaterialize(src=path, dst=inside) for inside, path in replacements.items()),
    )
