"""`compose --with-deps`: what a tree must hold for some ports to be built in it."""

import os
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from coordinator.app.commands.deps import absences
from coordinator.app.evaluations import DependencyWalk, port_of, require_ports
from coordinator.app.session import Session
from coordinator.engine.inputs import Inputs
from protocol.diagnostics import Diagnostic
from protocol.labels import Label
from protocol.objects import Node
from recipes.bmake import TO_BUILD, Description, Packages, Port, named_by
from recipes.compose import UPSTREAM, ports_among, top_files
from recipes.policy import layout


class Closure(NamedTuple):
    """All that a tree must hold for some ports to be built in it."""

    labels: list[Label]  # ports, and framework folders
    top_files: list[Label]
    loose: dict[bytes, Node]  # the files that the ports' categories have beside them
    diagnostics: list[Diagnostic]


async def closure_of(session: Session, ports: list[Label]) -> Closure:
    """Return what every flavor of `ports` needs, directly or not.

    Each dependency is also followed in its default flavor, so that it can be built by itself.
    """
    branch = ports[0].branch
    await require_ports(session, ports)
    inputs = session.inputs(branch)
    walk, leads = DependencyWalk(session, branch), partial(_leads, inputs)
    await walk.run(starts := list(map(port_of, ports)), leads)
    flavored = [Port(port.origin, name) for port in starts for name in walk.flavors.get(port, ())]
    await walk.run(flavored, leads)
    broken = (port for port, failures in walk.failures.items() if failures)
    origins = sorted({os.fsencode(port.origin) for port in (*starts, *walk.found, *broken)})
    loose = {
        category + b"/" + name: node
        for category in {origin.partition(b"/")[0] for origin in origins}
        for name, node in session.files_in(inputs.source(UPSTREAM + category)).items()
        if name != b"Makefile"
    }
    return Closure(
        [Label(path, branch=branch) for path in (*origins, *layout().framework)],
        [label.on(branch) for label in top_files()],
        loose,
        absences(walk, Packages(walk.descriptions()), walk.failures, TO_BUILD),
    )


def _leads(inputs: Inputs, package: Description) -> Iterator[Port]:
    """Yield the ports that a package depends on, and those whose files it reads."""
    for port in named_by(package, TO_BUILD):
        yield from (port, Port(port.origin))
    for origin in ports_among(map(os.fsencode, package.inputs)):
        if (node := inputs.source(UPSTREAM + origin)) is None or node.is_tree:  # no loose file
            yield Port(os.fsdecode(origin))
