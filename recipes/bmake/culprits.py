"""Finding the overlay to blame for a bad evaluation, when it is not the port's own."""

import re

from protocol.client import Client
from protocol.diagnostics import Code, Diagnostic, diagnose
from protocol.labels import Label
from protocol.messages import NewFile
from protocol.objects import Kind
from recipes.bmake.evaluation import Evaluation, evaluate
from recipes.compose import MAKEFILE, UPSTREAM, ports_among
from recipes.compose.composed_tree import composed
from recipes.compose.special import read_special
from recipes.makefile import Makefile
from recipes.policy import layout

_SIMPLEST_PORT = b"PORTNAME= a\nPORTVERSION= 1\nCATEGORIES= misc\n.include <bsd.port.mk>\n"
_PLACE = re.compile(rb'"([^"]+)" line (\d+): ')


def blocker(client: Client, found: Evaluation) -> bytes | None:
    """Return the port or framework folder that has failed, if the run missed a file of it.

    The run need not have failed: a `!=` command or a silent include goes on with a wrong value.
    """
    missed = [path for path, is_there in found.inputs.items() if not is_there]
    tops = {path.partition(b"/")[0] for path in missed}
    for unit in (*sorted(tops.intersection(layout().framework)), *ports_among(missed)):
        if client.peeked_at_failure(Label(unit)):
            return unit
    return None


async def broken_framework(client: Client, origin: bytes) -> Diagnostic | None:
    """Blame `special/Mk` if even the simplest port, put at `origin`, does not evaluate."""
    if not (await read_special(client, b"Mk")).steps:
        return None
    simplest = {origin: {MAKEFILE: NewFile(Kind.FILE, _SIMPLEST_PORT)}}
    error = (await evaluate(client, origin, b"", [b""], simplest)).error
    return _blame_special(error) if error else None


async def broken_framework_file(client: Client, found: Evaluation) -> Diagnostic | None:
    """Blame `special/Mk` if a run failed on a line that it wrote, or a file that it unbalanced."""
    place = _PLACE.match(found.error.encode())
    path = found.in_tree(place[1]) if place else None
    if not (place and path and path.startswith(b"Mk/")):
        return None
    ours, theirs = await composed(client, path), await client.source(UPSTREAM + path)
    if ours is None or ours == theirs:
        return None
    text = await client.read(ours)
    before = await client.read(theirs) if theirs and not theirs.is_tree else b""
    line = b"".join(text.split(b"\n")[int(place[2]) - 1 :][:1])
    is_ours = line not in before.split(b"\n") or Makefile(text).imbalance
    return _blame_special(found.error) if is_ours else None


def _blame_special(error: str) -> Diagnostic:
    message = f"the overlay of Mk breaks the framework ({error})"
    remedy = "mend the diff or replacement of that file. `dports build //Mk` shows what it made"
    return diagnose(Code.E_EVALUATION_BLOCKED, message, remedy).at("special/Mk")
