"""The graph of packages: who needs whom, an order to build them in, and the INDEX file."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cache
from typing import TypeVar

from protocol.diagnostics import Code, Diagnostic, diagnose
from recipes.bmake.results import Description, Port
from recipes.keys import DEPENDENCY_KINDS

T = TypeVar("T", bound=Port | int | bytes)

TO_BUILD = tuple(kind for kind in DEPENDENCY_KINDS if kind != "test")
_COLUMN = {kind: number for number, kind in enumerate(DEPENDENCY_KINDS)}


@cache
def _port(word: str) -> Port:
    origin, _, flavor = word.partition(",")
    return Port(origin, flavor)


def named_by(package: Description, kinds: Iterable[str]) -> Iterator[Port]:
    """Yield the ports that a package needs directly, by these kinds of dependency."""
    return (_port(word) for kind in kinds for word in package.needs[_COLUMN[kind]].split())


class Packages:
    """The described packages, as a graph.

    Each is keyed by its real flavor, even where the default one was asked for.
    """

    def __init__(self, descriptions: Iterable[Description]) -> None:
        self.known = {Port(each.origin, each.flavor): each for each in descriptions}
        self._defaults = {port.origin: port for port, each in self.known.items() if each.is_default}

    def exact(self, port: Port) -> Port:
        """Fill in a port's default flavor, if it names none and is known."""
        return port if port.flavor else self._defaults.get(port.origin, port)

    def needs(self, port: Port, kinds: Iterable[str]) -> list[Port]:
        """Return, sorted, the ports that this one needs directly."""
        package = self.known.get(port)
        return sorted(set(map(self.exact, named_by(package, kinds)))) if package else []

    def users(self, kinds: Collection[str]) -> dict[Port, list[Port]]:
        """Map each port to those that need it directly."""
        users = defaultdict(list)
        for port in self.known:
            for needed in self.needs(port, kinds):
                users[needed].append(port)
        return users


def reach(starts: Iterable[T], step: Callable[[T], Iterable[T]]) -> set[T]:
    """Return every node that is one or more steps away from any of `starts`."""
    found: set[T] = set()
    unread = list(starts)
    while unread:
        fresh = set(step(unread.pop())) - found
        found |= fresh
        unread += fresh
    return found


def build_order(
    starts: Iterable[T], needs: Callable[[T], Iterable[T]]
) -> tuple[list[T], list[list[T]]]:
    """Return the nodes in an order to build them in, and the cycles that had to be cut.

    Each node comes after all that it needs. Otherwise the order is by name.
    """
    done: dict[T, None] = {}
    cycles: list[list[T]] = []
    for start in (start for start in sorted(starts) if start not in done):
        path: dict[T, Iterator[T]] = {start: iter(needs(start))}
        while path:
            last = next(reversed(path))
            for following in path[last]:
                if following in path:
                    steps = list(path)
                    cycles.append([*steps[steps.index(following) :], following])
                elif following not in done:
                    path[following] = iter(needs(following))
                    break
            else:
                done[path.popitem()[0]] = None
    return list(done), cycles


def cycle_warning(cycle: Iterable[object]) -> Diagnostic:
    message = f"ports need each other: {' -> '.join(map(str, cycle))}"
    return diagnose(Code.W_DEPENDENCY_CYCLE, message, "remove one of these dependencies")


def missing_warning(port: object, users: list[str]) -> Diagnostic:
    """Return a warning that `users` need a port which has no description."""
    named = ", ".join(users[:3])
    if len(users) > 3:
        named += f" and {len(users) - 3:,} more"
    origin = str(port).partition(",")[0]
    message = f"{port} is missing or does not evaluate, and is needed by {named}"
    remedy = f"`dports explain {origin}` tells why. Drop it there, or mask them"
    return diagnose(Code.W_DEPENDENCY_MISSING, message, remedy)


_FETCH, _EXTRACT, _PATCH, _BUILD, _LIB, _RUN = map(
    DEPENDENCY_KINDS.index, ("fetch", "extract", "patch", "build", "lib", "run")
)


def render_index(packages: Sequence[Description]) -> tuple[bytes, list[Diagnostic]]:
    """Return the text of INDEX, and warnings of cycles, missing ports and duplicate names.

    `packages` must be in the order of the SUBDIR lists, and of each port's flavors.
    """
    by_name = {package.name: package for package in packages}
    names = sorted(by_name)  # packages go by their index here, as numbers sort and merge faster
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
