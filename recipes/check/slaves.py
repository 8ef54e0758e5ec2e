"""What overlays do to ports that they do not name: the slaves of their own."""

from protocol.client import Client
from protocol.diagnostics import Code, Diagnostic, diagnose, show
from protocol.labels import Label
from recipes.bmake.culprits import blocker
from recipes.bmake.masters import Relative
from recipes.check.oracle import every_flavor, judged
from recipes.check.replay import finished
from recipes.compose.tree import UPSTREAM


def missing_master(origin: bytes, master: Relative, state: str) -> Diagnostic:
    message = f"{show(origin)} is a slave of {show(master.origin)}, which is {state}"
    found = diagnose(Code.W_LINT_MASTER_MISSING, message, "mask it too, or bring the master back")
    return found.at(show(UPSTREAM + origin + b"/Makefile"), master.line)


async def broken_by_master(client: Client, origin: bytes, master: Relative) -> list[Diagnostic]:
    flavor, last = list((await every_flavor(client, origin)).items())[-1]
    if not last.fault or blocker(client, last) or await client.peek(Label(master.origin)) is None:
        return []
    upstream = await client.source(UPSTREAM + master.origin)
    assert upstream
    files = await finished(client, dict(await client.files(upstream.tree)))
    if (await judged(client, origin, flavor, [b""], {master.origin: files})).fault:
        return []
    message = f"with the overlay of {show(master.origin)}, bmake cannot evaluate its slave"
    remedy = "mend that overlay, so that it suits the slave too"
    found = diagnose(Code.W_ORACLE_BREAKS_SLAVE, f"{message} {show(origin)}: {last.fault}", remedy)
    return [found.at(show(UPSTREAM + origin + b"/Makefile"), master.line)]
