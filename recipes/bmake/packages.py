"""The graph of packages: who needs whom, and an order to build them in."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cache
from typing import TypeVar

from protocol.diagnostics import Code, Diagnostic, diagnose, first_few
from recipes.bmake.results import Package, Port
from recipes.keys import DEPENDENCY_KINDS

T = TypeVar("T", bound=Port | int | bytes | str)

TO_BUILD = tuple(kind for kind in DEPENDENCY_KINDS if kind != "test")
_COLUMN = {kind: number for number, kind in enumerate(DEPENDENCY_KINDS)}


@cache
def _port(word: str) -> Port:
    origin, _, flavor = word.partition(",")
    return Port(origin, flavor)


@cache
def origins_in(words: str) -> frozenset[str]:
    """Return the origins of the ports in one of a package's lists."""
    return frozenset(_port(word).origin for word in words.split())


def named_by(package: Package, kinds: Iterable[str]) -> Iterator[Port]:
    """Yield the ports that a package needs directly, by these kinds of dependency."""
    return (_port(word) for kind in kinds for word in package.needs[_COLUMN[kind]].split())


class Packages:
    """The described packages, as a graph.

    Each is keyed by its real flavor, even where the default one was asked for.
    """

    def __init__(self, descriptions: Iterable[Package]) -> None:
        self.known = {Port(each.origin, each.flavor): each for each in descriptions}
        self._defaults = {port.origin: port for port, each in self.known.items() if each.is_default}

    def exact(self, port: Port) -> Port:
        """Fill in a port's default flavor, if it names none and is known."""
        return port if port.flavor else self._defaults.get(port.origin, port)

    def needs(self, port: Port, kinds: Iterable[str]) -> list[Port]:
        """Return, sorted, the ports that this one needs directly."""
        package = self.known.get(port)
        return sorted(set(map(self.exact, named_by(package, kinds)))) if package else []

    def users(self, kinds: Collection[str]) -> Callable[[Port], list[Port]]:
        """Return a function that gives the ports which need one directly."""
        by_origin, columns = defaultdict(list), [_COLUMN[kind] for kind in kinds]
        for port, package in self.known.items():
            for origin in origins_in(" ".join([package.needs[each] for each in columns])):
                by_origin[origin].append(port)
        needs = cache(lambda user: set(self.needs(user, kinds)))
        return lambda port: [user for user in by_origin[port.origin] if port in needs(user)]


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
    origin = str(port).partition(",")[0]
    message = f"{port} is missing or does not evaluate, and is needed by {first_few(users)}"
    remedy = f"`dports explain {origin}` tells why. Drop it there, or mask them"
    return diagnose(Code.W_DEPENDENCY_MISSING, message, remedy)
