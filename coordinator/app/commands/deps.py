"""`deps` and `rdeps`: the ports that some ports need, or that need them."""

from collections.abc import Callable, Iterable
from functools import partial

import msgspec

from coordinator import api
from coordinator.app.evaluations import (
    DependencyWalk,
    all_packages,
    port_of,
    require_ports,
)
from coordinator.app.report import conclude
from coordinator.app.session import Session
from protocol.diagnostics import Diagnostic
from recipes.bmake import (
    TO_BUILD,
    Packages,
    Port,
    build_order,
    cycle_warning,
    missing_warning,
    named_by,
    reach,
)
from recipes.keys import DEPENDENCY_KINDS


async def dependencies(
    session: Session, request: api.Deps, warnings: list[Diagnostic]
) -> api.Dependencies:
    kinds = request.kinds or TO_BUILD
    ordering = {*kinds, *TO_BUILD}  # an order must suit the kinds that are not listed, too
    asked, walk = list(map(port_of, request.ports)), DependencyWalk(session, request.branch)
    await require_ports(session, request.ports)
    await walk.run(asked, lambda package: () if request.reverse else named_by(package, ordering))
    step: Callable[[Port], Iterable[Port]]
    if request.reverse:
        described, faults = await all_packages(session, request.branch)
        packages = Packages(described)
        warnings = warnings + [msgspec.structs.replace(each, severity="warning") for each in faults]
        starts = {port for port in packages.known if port in asked or Port(port.origin) in asked}
        step = packages.users(kinds).__getitem__
    else:
        packages = Packages(walk.descriptions())
        starts, step = set(map(packages.exact, asked)), partial(packages.needs, kinds=kinds)
    listed = reach(starts, step) if request.recursive else {p for s in starts for p in step(s)}
    order, cycles = build_order(listed | starts, partial(packages.needs, kinds=ordering))
    cycles = [cycle for cycle in cycles if (listed | starts).intersection(cycle)]

    def ties(port: Port) -> list[str]:
        if request.reverse:
            return [
                kind
                for kind in DEPENDENCY_KINDS
                if starts.intersection(packages.needs(port, [kind]))
            ]
        return [
            kind
            for kind in DEPENDENCY_KINDS
            if any(port in packages.needs(s, [kind]) for s in starts)
        ]

    rows = [
        api.Dependency(port.origin, port.flavor or None, _package(packages, port), ties(port))
        for port in order
        if port in listed
    ]
    result = api.Dependencies(
        target=request.branch, ports=rows, cycles=[list(map(str, cycle)) for cycle in cycles]
    )
    faults = [found for port in asked for found in walk.faults.get(port, ())]
    faults += absences(walk, packages, listed, kinds)
    return conclude(session, result, [*warnings, *faults, *map(cycle_warning, cycles)])


def absences(
    walk: DependencyWalk, packages: Packages, ports: Iterable[Port], kinds: Iterable[str]
) -> list[Diagnostic]:
    """Why each of these ports that could not be evaluated is missing."""
    lacking = sorted(walk.faults.keys() & set(ports))
    users = packages.users(list(kinds)) if lacking else {}
    return [
        found
        for port in lacking
        for found in walk.faults[port] or [missing_warning(port, sorted(map(str, users[port])))]
    ]


def _package(packages: Packages, port: Port) -> str | None:
    return packages.known[port].name if port in packages.known else None
