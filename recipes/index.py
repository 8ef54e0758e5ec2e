"""The INDEX file, as the framework's `make index` writes it.

Each list holds a port's own dependencies of that kind, and all that those need in order to run.
As there, a dependency on a port with flavors names the package of its last flavor.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

from protocol.diagnostics import Code, Diagnostic, diagnose
from recipes.evaluating.results import KINDS, Description, Port
from recipes.packages import build_order, cycle_warning, missing_warning, reach

_FETCH, _EXTRACT, _PATCH, _BUILD, _LIB, _RUN = map(
    KINDS.index, ("fetch", "extract", "patch", "build", "lib", "run")
)


def render_index(packages: Sequence[Description]) -> tuple[bytes, list[Diagnostic]]:
    """`packages` are in the order of the SUBDIR lists, and of each port's flavors."""
    by_name = {package.name: package for package in packages}
    names = sorted(by_name)  # a package is its place here, since numbers sort and merge faster
    number = {name: place for place, name in enumerate(names)}
    of_origin = {package.origin: number[package.name] for package in packages}
    missing: set[str] = set()

    @cache
    def direct(words: str) -> frozenset[int]:
        origins = {word.partition(",")[0] for word in words.split()}
        missing.update(origins.difference(of_origin))
        return frozenset(of_origin[origin] for origin in origins if origin in of_origin)

    def to_run(place: int) -> frozenset[int]:
        needs = by_name[names[place]].needs
        return direct(f"{needs[_LIB]} {needs[_RUN]}")

    order, cycles = build_order(range(len(names)), to_run)
    looped = {place for cycle in cycles for place in cycle}
    closed = {place: frozenset(reach([place], to_run)) for place in looped}

    @cache
    def closure(places: frozenset[int]) -> frozenset[int]:
        return places.union(*[closed[place] for place in places])

    @cache
    def column(words: str) -> str:
        return " ".join(map(names.__getitem__, sorted(closure(direct(words)))))

    for place in order:
        if place not in looped:
            closed[place] = closure(to_run(place))
    lines = []
    for name, package in by_name.items():
        needs = package.needs
        build, run = (column(f"{needs[_LIB]} {needs[kind]}") for kind in (_BUILD, _RUN))
        early = "|".join([column(needs[kind]) for kind in (_EXTRACT, _PATCH, _FETCH)])
        lines.append(f"{name}|{package.head}|{build}|{run}|{package.www}|{early}\n")
    warnings = [cycle_warning(map(names.__getitem__, cycle)) for cycle in cycles]
    warnings += _missing(packages, missing)
    warnings += [
        _duplicate(each, by_name[each.name]) for each in packages if by_name[each.name] is not each
    ]
    return "".join(lines).encode(), warnings


def _missing(packages: Sequence[Description], origins: set[str]) -> list[Diagnostic]:
    users: dict[str, dict[str, None]] = defaultdict(dict)
    for package in packages if origins else ():
        for word in " ".join(package.needs[_FETCH : _RUN + 1]).split():
            if (origin := word.partition(",")[0]) in origins:
                users[origin][package.origin] = None
    return [missing_warning(origin, list(users[origin])) for origin in sorted(origins)]


def _duplicate(dropped: Description, kept: Description) -> Diagnostic:
    first, second = (Port(each.origin, each.flavor) for each in (dropped, kept))
    message = f"{first} and {second} both make {kept.name}; the index has the latter"
    return diagnose(Code.W_INDEX_DUPLICATE, message, "give one of them a PKGNAMESUFFIX")
