"""`//category/port:check` and `//...:check`. They make no tree, only diagnostics."""

from protocol import globs
from protocol.client import Client
from protocol.diagnostics import show
from protocol.labels import Label
from protocol.messages import Edits, Output
from protocol.objects import Node, TreeId, directory
from recipes import keys
from recipes.bmake.masters import masters_of
from recipes.check.dependencies import state_of
from recipes.check.files import doubled_patches
from recipes.check.idle import survey
from recipes.check.lints import lint_steps
from recipes.check.replay import replay
from recipes.check.slaves import missing_master
from recipes.compose import facts
from recipes.compose.arguments import arguments_of
from recipes.compose.plan import is_plain
from recipes.compose.port import MAKEFILE, read_plan
from recipes.compose.tree import OVERLAYS, UPSTREAM
from recipes.ops import Remark
from recipes.overlay import ir
from recipes.overlay.directory import OverlayDirectory
from recipes.overlay.dsl.silences import Silence
from recipes.overlay.spelling import PAYLOAD, STATUS


async def check_ports(client: Client, origins: list[bytes]) -> Edits:
    """Check those of these ports in which there may be something to find."""
    if suspects := [origin for origin in origins if await _is_worth_checking(client, origin)]:
        await client.need([Label(origin, keys.CHECK) for origin in suspects])
    return {}


async def _is_worth_checking(client: Client, origin: bytes) -> bool:
    """Return whether a port has a hook, a real overlay, or a master that is not upstream's.

    Four ports in five are upstream's as they stand, and are not worth a target each.
    """
    hooked = arguments_of(client).hooked
    if hooked and globs.matcher(*hooked).fullmatch(origin):
        return True
    if home := await client.source(OVERLAYS + origin, (STATUS,)):
        files = await client.tree(home.tree) if home.is_tree else {}
        if list(files) != [STATUS] or not is_plain(await client.read(files[STATUS])):
            return True
    makefile = await _makefile(client, await client.source(UPSTREAM + origin, (MAKEFILE,)))
    if makefile is None:
        return home is not None
    return any([await state_of(client, master.origin) for master in masters_of(origin, makefile)])


async def check_port(client: Client, label: Label) -> Output:
    """Lint a port's overlay, and run the oracle and try its patches if the request asks."""
    origin, oracle = label.path, await client.config_get(keys.ORACLE_ON)
    (judged,) = await client.need([Label(origin, keys.ORACLE if oracle else "")])
    if await client.config_get(keys.PATCHES_ON):
        payload = await client.lookup(directory(judged.tree), PAYLOAD)
        names = await client.tree(payload.tree) if payload and payload.is_tree else {}
        if any(name.startswith(b"patch-") for name in names):
            await client.need([Label(origin, keys.PATCHES)])
    planned, port = await client.need([Label(origin, keys.PLAN), Label(origin)], quiet=True)
    overlay, warnings = await survey(client, origin)
    remarks: list[Remark] = []
    if overlay and planned.tree:
        remarks = await _lint_steps(client, origin, overlay, planned.tree, port.tree)
    makefile = await _makefile(client, directory(port.tree))
    for master in masters_of(origin, makefile or b""):
        state = await state_of(client, master.origin)
        if state in ("masked", "gone"):
            warnings.append(missing_master(origin, master, state))
        elif state and oracle and not (overlay and overlay.steps):
            await client.need([Label(origin, keys.SLAVE)])
    quiet = _silences(overlay, has_oracle=bool(oracle)) if overlay else []
    return Output(diagnostics=warnings, facts=facts.of_remarks(remarks, quiet))


def _silences(overlay: OverlayDirectory, has_oracle: bool) -> list[Silence]:
    """Return an overlay's silences, but for those whose ops or whose oracle do not run here."""
    lines = {site.position.line for site in overlay.facts.sites}
    elsewhere = overlay.op_lines - lines
    found = (each for each in overlay.silences() if each.op_line not in elsewhere)
    return [each for each in found if has_oracle or not each.code.startswith("W_ORACLE_")]


async def _lint_steps(
    client: Client, origin: bytes, overlay: OverlayDirectory, planned: TreeId, port: TreeId | None
) -> list[Remark]:
    plan, plan_files = await read_plan(client, planned)

    def name_of(step: int) -> str:
        site = overlay.facts.sites[step]
        return f"the op on line {site.position.line}" if site.is_op else f"`{show(site.file)}`"

    played = await replay(client, origin, plan, plan_files) if plan.steps else None
    remarks = lint_steps(played, name_of, overlay.scoped_steps) if played else []
    installs = {op.dst: n for n, op in enumerate(plan.steps) if isinstance(op, ir.FileMaterialize)}
    for path, found in await doubled_patches(client, await client.files(port) if port else {}):
        if path in installs:
            remarks.append(Remark(installs[path], "applied", found))
    return remarks


async def _makefile(client: Client, port: Node | None) -> bytes | None:
    node = await client.lookup(port, MAKEFILE)
    return None if node is None or node.is_tree else await client.read(node)
