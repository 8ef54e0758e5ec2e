"""Whether the other ports that an overlay counts on are in the tree."""

import re

from protocol import globs
from protocol.client import Client
from protocol.diagnostics import Code, Diagnostic, diagnose, show
from protocol.labels import Label
from protocol.objects import Tree
from recipes import keys
from recipes.bmake.results import needed_by
from recipes.compose.composed_tree import contents
from recipes.compose.port import read_plan
from recipes.compose.tree import UPSTREAM
from recipes.policy import layout

# One make expression for all the dependencies of a port and its subpackages.
DEPENDENCIES = b" ".join(
    b"${%b_DEPENDS%b}" % (kind.upper().encode(), every)
    for kind in keys.DEPENDENCY_KINDS
    for every in (b"", b"_ALL")
)


async def state_of(client: Client, origin: bytes) -> str:
    """Return `masked`, `gone`, `changed` (by an overlay's steps), or else the empty string."""
    (planned,) = await client.need([Label(origin, keys.PLAN)], quiet=True)
    plan = (await read_plan(client, planned.tree))[0] if planned.tree else None
    if plan and plan.type != "port":
        return "masked" if plan.type == "mask" else ""
    if not await client.listing(globs.escape(UPSTREAM + origin)):
        return "gone"
    return "changed" if plan and plan.steps else ""


async def missing_dependencies(
    client: Client, words: list[bytes], portsdir: bytes, plan_files: Tree
) -> list[Diagnostic]:
    """Warn of each dependency in `words` that is masked or gone, if the overlay names it.

    The others are left alone, since many of upstream's ports need one that is masked.
    """
    files = [await contents(client, b"", node) for node in plan_files.values()]
    text = b"\n".join(file.data for some in files for file in some.values())
    warnings = []
    for origin in sorted({port.origin for port in needed_by(map(show, words), show(portsdir))}):
        path = origin.encode()
        if not re.search(rb"%b(?![\w.+-])" % re.escape(path), text):
            continue
        is_origin = path.count(b"/") == 1 and layout().is_category(path.partition(b"/")[0])
        state = await state_of(client, path) if is_origin else "gone"
        if state in ("masked", "gone"):
            why = "is masked" if state == "masked" else "is not in the tree"
            message = f"the overlay makes the port depend on {origin}, which {why}"
            remedy = "check its spelling and MOVED, or drop the dependency"
            warnings.append(diagnose(Code.W_ORACLE_DEPENDENCY_MISSING, message, remedy))
    return warnings
