"""`deps` and `rdeps`: the ports that some ports need, or that need them."""

from collections.abc import Callable, Iterable
from functools import partial

import msgspec

from coordinator import api
from coordinator.app.evaluations import DependencyWalk, all_packages, port_of, require_ports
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
        described, errors = await all_packages(session, request.branch)
        packages = Packages(described)
        warnings = warnings + [msgspec.structs.replace(each, severity="warning") for each in errors]
        starts = {port for port in packages.known if port in asked or (port.origin, "") in asked}
        step = packages.users(kinds)
    else:
        packages = Packages(walk.descriptions())
        starts, step = set(map(packages.exact, asked)), partial(packages.needs, kinds=kinds)
    listed = reach(starts, step) if request.recursive else {p for s in starts for p in step(s)}
    order, cycles = build_order(listed | starts, partial(packages.needs, kinds=ordering))
    cycles = [cycle for cycle in cycles if (listed | starts).intersection(cycle)]

    def is_direct(port: Port, kind: str) -> bool:
        if request.reverse:
            return not starts.isdisjoint(packages.needs(port, [kind]))
        return any(port in packages.needs(start, [kind]) for start in starts)

    def row(port: Port) -> api.Dependency:
        package = packages.known[port].name if port in packages.known else None
        direct = [kind for kind in DEPENDENCY_KINDS if is_direct(port, kind)]
        return api.Dependency(port.origin, port.flavor or None, package, direct)

    rows = [row(port) for port in order if port in listed]
    result = api.Dependencies(
        target=request.branch, ports=rows, cycles=[list(map(str, cycle)) for cycle in cycles]
    )
    errors = [found for port in asked for found in walk.failures.get(port, ())]
    errors += absences(walk, packages, listed, kinds)
    return conclude(session, result, [*warnings, *errors, *map(cycle_warning, cycles)])


def absences(
    walk: DependencyWalk, packages: Packages, ports: Iterable[Port], kinds: Iterable[str]
) -> list[Diagnostic]:
    """Return diagnostics that say why some of these ports could not be evaluated."""
    lacking = sorted(walk.failures.keys() & set(ports))
    if not lacking:
        return []
    users = packages.users(list(kinds))
    return [
        found
        for port in lacking
        for found in walk.failures[port] or [missing_warning(port, sorted(map(str, users(port))))]
    ]
