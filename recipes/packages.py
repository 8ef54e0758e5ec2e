"""The graph of packages: who needs whom, an order to build them in, and the INDEX file."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cache
from typing import TypeVar

from protocol.diagnostics import Code, Diagnostic, diagnose
from recipes.evaluating.results import KINDS, Description, Port

T = TypeVar("T", bound=Port | int | bytes)

TO_BUILD = tuple(kind for kind in KINDS if kind != "test")
_COLUMN = {kind: number for number, kind in enumerate(KINDS)}


@cache
def _port(word: str) -> Port:
    origin, _, flavor = word.partition(",")
    return Port(origin, flavor)


def named_by(package: Description, kinds: Iterable[str]) -> Iterator[Port]:
    return (_port(word) for kind in kinds for word in package.needs[_COLUMN[kind]].split())


class Packages:
    """A port that is known goes by its flavor, even where the default one was asked for."""

    def __init__(self, descriptions: Iterable[Description]) -> None:
        self.known = {Port(each.origin, each.flavor): each for each in descriptions}
        self._defaults = {port.origin: port for port, each in self.known.items() if each.is_default}

    def exact(self, port: Port) -> Port:
        return port if port.flavor else self._defaults.get(port.origin, port)

    def needs(self, port: Port, kinds: Iterable[str]) -> list[Port]:
        package = self.known.get(port)
        return sorted(set(map(self.exact, named_by(package, kinds)))) if package else []

    def users(self, kinds: Collection[str]) -> dict[Port, list[Port]]:
        users = defaultdict(list)
        for port in self.known:
            for needed in self.needs(port, kinds):
                users[needed].append(port)
        return users


def reach(starts: Iterable[T], step: Callable[[T], Iterable[T]]) -> set[T]:
    """All that is one or more steps away."""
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
    """Each after all that it needs, and otherwise by name; and the cycles that had to be cut."""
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
    others = f" and {len(users) - 3:,} more" * (len(users) > 3)
    message = (
        f"{port} is missing or does not evaluate, and is needed by {', '.join(users[:3])}{others}"
    )
    remedy = (
        f"`dports explain {str(port).partition(',')[0]}` tells why. Drop it there, or mask them"
    )
    return diagnose(Code.W_DEPENDENCY_MISSING, message, remedy)
