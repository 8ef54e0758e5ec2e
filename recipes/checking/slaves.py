"""What overlays do to ports that they do not name: the slaves of their own."""

from protocol import globs
from protocol.client import Client
from protocol.diagnostics import Code, Diagnostic, diagnose, show
from protocol.labels import Label
from recipes.checking.oracle import every_flavor
from recipes.checking.replay import finished
from recipes.evaluating.evaluate import evaluate
from recipes.port import read_plan
from recipes.relatives import Relative
from recipes.tree import UPSTREAM


async def master_state(client: Client, master: bytes) -> str:
    """`masked`, `gone`, `changed` by an overlay's steps, or nothing."""
    (planned,) = await client.need([Label(master, "plan")], quiet=True)
    plan = (await read_plan(client, planned.tree))[0] if planned.tree else None
    if plan and plan.type != "port":
        return "masked" if plan.type == "mask" else ""
    if not await client.listing(globs.escape(UPSTREAM + master)):
        return "gone"
    return "changed" if plan and plan.steps else ""


def missing_master(origin: bytes, master: Relative, state: str) -> Diagnostic:
    message = f"{show(origin)} is a slave of {show(master.origin)}, which is {state}"
    found = diagnose(Code.W_LINT_MASTER_MISSING, message, "mask it too, or bring the master back")
    return found.at(show(UPSTREAM + origin + b"/Makefile"), master.line)


async def broken_by_master(client: Client, origin: bytes, master: Relative) -> list[Diagnostic]:
    flavor, last = list((await every_flavor(client, origin)).items())[-1]
    if not last.fault or await client.peek(Label(master.origin)) is None:
        return []
    upstream = await client.source(UPSTREAM + master.origin)
    assert upstream
    files = await finished(client, dict(await client.files(upstream.tree)))
    if (await evaluate(client, origin, flavor, [b""], {master.origin: files})).fault:
        return []
    message = f"with the overlay of {show(master.origin)}, bmake cannot evaluate its slave"
    remedy = "mend that overlay, so that it suits the slave too"
    found = diagnose(Code.W_ORACLE_BREAKS_SLAVE, f"{message} {show(origin)}: {last.fault}", remedy)
    return [found.at(show(UPSTREAM + origin + b"/Makefile"), master.line)]
