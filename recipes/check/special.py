"""`//Mk:check` and its like: the lints of a port's overlay, on a folder of `special/`."""

from collections.abc import Iterator

from protocol.client import Client
from protocol.diagnostics import Code, Diagnostic, diagnose, quote, show
from protocol.labels import Label
from protocol.messages import Output
from recipes.check.files import unused_file
from recipes.check.lints import lint_steps
from recipes.check.replay import replay_on
from recipes.compose.framework import base_of, component_of, components
from recipes.compose.history import MOVED, UPDATING
from recipes.compose.port import MAKEFILE
from recipes.compose.special import REPLACEMENTS, SPECIAL, TREETOP, Special, read_special
from recipes.compose.tree import OVERLAYS
from recipes.overlay.spelling import DIFFS, DOPS, FRAGMENT, STATUS, TOML


async def check_special(client: Client, label: Label) -> Output:
    """Lint one folder of `special/`. That of the top of the tree also finds stray files."""
    await client.need([Label(label.path)])  # which reports what fails
    name = component_of(label.path)
    special, (_, folder) = await read_special(client, name), await base_of(client, name)
    warnings = [*_unused(special, has_base=bool(folder.entries)), *_idle_folders(special)]
    if name == TREETOP:
        warnings += [*await _strays(client), *await _misplaced(client)]
    if special.steps and folder.entries:
        played = await replay_on(client, special.steps, folder, special.files)
        remarks = lint_steps(played, lambda step: quote(special.source(step)))
        warnings += special.located(remarks, line=1)
        for step, changed in enumerate(played.changed if name == TREETOP else ()):
            if changed and changed <= {MAKEFILE, MOVED, UPDATING}:
                why = f"{quote(min(changed))} is made by a rule of its own"
                warnings.append(unused_file(special.home + b"/" + special.source(step), why))
    return Output(diagnostics=warnings)


def _unused(special: Special, has_base: bool) -> Iterator[Diagnostic]:
    """Warn of each file in the folder that no step can use.

    Loose files at its top are taken for documentation, unless they are named as patches are.
    """
    for path in sorted(special.files.entries):
        top, _, rest = path.partition(b"/")
        place = special.home + b"/" + path
        if not rest and not path.endswith((b".diff", b".patch")):
            continue
        if top not in (DIFFS, REPLACEMENTS):
            yield unused_file(place, "it is in neither diffs/ nor replacements/", "move it there")
        elif top == DIFFS and not path.endswith(b".diff"):
            yield unused_file(place, "its name does not end in .diff", "rename it")
        elif not has_base:
            yield unused_file(place, "upstream has nothing for it to change")


def _idle_folders(special: Special) -> Iterator[Diagnostic]:
    """Warn if `diffs/` or `replacements/` has files, but none for this branch.

    A folder for one branch stands in place of the unscoped files, even if it has no diff.
    """
    in_use = {special.source(step).partition(b"/")[0] for step in range(len(special.steps))}
    for name in (name for name in (DIFFS, REPLACEMENTS) if name not in in_use):
        files = special.files.below(name)
        if any(name == REPLACEMENTS or path.endswith(b".diff") for path in files):
            message = "none of the files in this folder is for this branch"
            remedy = "check its `@` folders: one for this branch hides the unscoped files"
            found = diagnose(Code.W_LINT_IDLE_OVERLAY, message, remedy)
            yield found.at(show(special.home + b"/" + name))


async def _misplaced(client: Client) -> list[Diagnostic]:
    """Warn of an overlay's files that lie directly in a category."""
    patterns = (OVERLAYS + b"*/" + name for name in (DOPS, TOML, STATUS, FRAGMENT))
    paths = [path for pattern in patterns for path in await client.listing(pattern)]
    why, way = "it is in no port's directory", "move it to ports/CATEGORY/PORT/"
    return [unused_file(path.removeprefix(b"overlay/"), why, way) for path in sorted(paths)]


async def _strays(client: Client) -> list[Diagnostic]:
    """Warn of the folders of `special/` that belong to no part of the tree."""
    listing = await client.listing(b"overlay/" + SPECIAL + b"*")
    names = {path.rpartition(b"/")[2] for path, kind in listing.items() if not kind.is_regular}
    known = ", ".join(map(show, components()))
    return [
        unused_file(SPECIAL + name, f"its name is none of {known}", "rename it")
        for name in sorted(names - set(components()))
    ]
