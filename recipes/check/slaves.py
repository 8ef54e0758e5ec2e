"""Warnings of what a master port's overlay does to its slaves, which it does not name."""

from protocol.client import Client
from protocol.diagnostics import Code, Diagnostic, diagnose, show
from protocol.labels import Label
from protocol.messages import Output
from recipes.bmake.culprits import blocker
from recipes.bmake.masters import Relative, masters_of
from recipes.check.dependencies import state_of
from recipes.check.oracle import evaluate_strictly, every_flavor
from recipes.check.replay import finished
from recipes.compose.composed_tree import composed
from recipes.compose.tree import UPSTREAM


def missing_master(origin: bytes, master: Relative, state: str) -> Diagnostic:
    """Return the warning for a slave whose master is masked or gone."""
    message = f"{show(origin)} is a slave of {show(master.origin)}, which is {state}"
    found = diagnose(Code.W_LINT_MASTER_MISSING, message, "mask it too, or bring the master back")
    return found.at(show(UPSTREAM + origin + b"/Makefile"), master.line)


async def judge_slave(client: Client, label: Label) -> Output:
    """Make `:slave`, which warns of each master whose overlay keeps the port from evaluating."""
    makefile = await composed(client, label.path + b"/Makefile")
    warnings = []
    for master in masters_of(label.path, await client.read(makefile) if makefile else b""):
        if await state_of(client, master.origin) == "changed":
            warnings += await _broken_by_master(client, label.path, master)
    return Output(diagnostics=warnings)


async def _broken_by_master(client: Client, origin: bytes, master: Relative) -> list[Diagnostic]:
    """Warn if a slave evaluates with upstream's master, but not with the composed one."""
    flavor, last = list((await every_flavor(client, origin)).items())[-1]
    if not last.error or blocker(client, last) or await client.peek(Label(master.origin)) is None:
        return []
    upstream = await client.source(UPSTREAM + master.origin)
    assert upstream
    files = await finished(client, dict(await client.files(upstream.tree)))
    if (await evaluate_strictly(client, origin, flavor, [b""], {master.origin: files})).error:
        return []
    message = f"with the overlay of {show(master.origin)}, bmake cannot evaluate its slave"
    remedy = "mend that overlay, so that it suits the slave too"
    found = diagnose(Code.W_ORACLE_BREAKS_SLAVE, f"{message} {show(origin)}: {last.error}", remedy)
    return [found.at(show(UPSTREAM + origin + b"/Makefile"), master.line)]
