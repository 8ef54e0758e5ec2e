"""`show`: the values of a port's variables."""

import msgspec

from coordinator import api
from coordinator.app.evaluations import require_ports, variables_of
from coordinator.app.report import conclude, diagnostics_of
from coordinator.app.session import Session
from protocol.diagnostics import Diagnostic, show
from protocol.labels import Label
from recipes import keys
from recipes.bmake import USUAL


async def values(first: Session, request: api.Show, warnings: list[Diagnostic]) -> api.Values:
    """Evaluate in a second session, whose config tells the recipe which variables are wanted."""
    port, names = request.port, request.names or list(USUAL)
    product = keys.EVAL if set(names) <= set(USUAL) else keys.VALUES
    labels = [Label(port.path, product, port.flavor, port.branch), Label(b"Mk", branch=port.branch)]
    config = first.setup.config | {keys.VARIABLES: msgspec.json.encode(names).decode()}
    with first.varied(config=config) as session:
        await require_ports(session, [port])
        built = await session.build(labels)
        found = variables_of(session, built[0])
        result = api.Values(
            target=request.branch,
            origin=show(port.path),
            flavor=port.flavor or None,
            variables={name: found.values[name] for name in names} if found else {},
        )
        return conclude(session, result, [*warnings, *diagnostics_of(session, labels, built)])
