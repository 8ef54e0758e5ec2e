"""`:assumptions`: bmake's word on what a repair has concluded from the text alone."""

from typing import Self

import msgspec

from protocol.client import Client
from protocol.diagnostics import Code, diagnose, quote, show
from protocol.labels import Label
from protocol.messages import Output
from protocol.objects import join, within
from recipes import keys
from recipes.bmake.evaluation import Evaluation, evaluate
from recipes.check.claims import survives
from recipes.repair.removals import Removal, Survivors, describes_the_port
from recipes.repair.walk import Walk
from recipes.stages import spec


class Assumptions(msgspec.Struct, frozen=True):
    """What must be true of a repaired port, in each flavor."""

    removals: list[Removal]  # their subjects are gone
    distinfos: list[bytes]  # if the port uses one of these files, it has every checksum

    @classmethod
    def of(cls, walk: Walk) -> Self | None:
        """Return what a walk's revision assumes, if anything."""
        removals = [each for each in walk.removals if describes_the_port(each.path)]
        distinfos = sorted({visit.path for visit in walk.visits if b"distinfo" in visit.path})
        return cls(removals, distinfos) if removals or distinfos else None

    def encode(self) -> str:
        return msgspec.json.encode(self).decode()


async def assumptions(client: Client, label: Label) -> Output:
    """Make `:assumptions`, which fails if one of those that the request gives is false."""
    origin = label.path
    if (text := await client.config_get(keys.ASSUMED + show(origin))) is None:
        return Output(failed=True)
    assumed = msgspec.json.decode(text, type=Assumptions)
    values = [pair for removal in assumed.removals for pair in removal.values()]
    asked = [b"${FLAVORS}", *(each for name, word in values for each in (b"${%b}" % name, word))]
    default = await evaluate(client, origin, b"", asked)
    for flavor in [b""] if default.error else [b"", *default.values[0].split()[1:]]:
        found = await evaluate(client, origin, flavor, asked) if flavor else default
        why = found.error or _survivor(origin, assumed.removals, values, found)
        if why := why or await _unsummed(client, Label(origin, flavor=show(flavor)), assumed):
            return Output(failed=True, diagnostics=[diagnose(Code.E_MIGRATE, why, "")])
    return Output()


def _survivor(
    origin: bytes, removals: list[Removal], values: list[tuple[bytes, bytes]], found: Evaluation
) -> str:
    """Say where the subject of a removal lives on: in a value, or in a file of another port."""
    expanded = zip(values, found.values[1::2], found.values[2::2], strict=True)
    for (name, word), actual, expected in expanded:
        if expected.strip() and survives(actual, expected):
            return f"{show(name)} still has {quote(word)}, which the overlay is to remove"
    others = {
        path: file
        for path, file in found.files.items()
        if describes_the_port(path) and not within(path, origin)
    }
    return next(filter(None, map(Survivors(others, {}, is_port=True).of, removals)), "")


async def _unsummed(client: Client, port: Label, assumed: Assumptions) -> str:
    """Say which distfile has no checksum, if the repair is of the port's distinfo."""
    fetching = await spec.read_spec(client, port, spec.Fetching) if assumed.distinfos else None
    if fetching and fetching.distinfo in (join(port.path, path) for path in assumed.distinfos):
        for file in fetching.files:
            if not file.sha256:
                return f"{show(fetching.distinfo)} has no checksum for {quote(file.name)}"
    return ""
