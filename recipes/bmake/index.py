"""The INDEX file: a line for each package, with all that it needs, directly or not."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

from protocol.diagnostics import Code, Diagnostic, diagnose
from recipes.bmake.packages import build_order, cycle_warning, missing_warning, origins_in, reach
from recipes.bmake.results import Package, Port
from recipes.keys import DEPENDENCY_KINDS

_FETCH, _EXTRACT, _PATCH, _BUILD, _LIB, _RUN = map(
    DEPENDENCY_KINDS.index, ("fetch", "extract", "patch", "build", "lib", "run")
)


class _Line(NamedTuple):
    package: Package
    named: frozenset[str]  # the origins that it needs directly
    text: bytes


# By origin, all of it that another's line can show: its name, and the origins that it needs to run.
_Shown: TypeAlias = Mapping[str, tuple[str, frozenset[str]]]


class Index(NamedTuple):
    """An INDEX, with what is needed to make the next one by changing only some lines."""

    lines: dict[str, _Line]  # by the package's name
    shown: _Shown
    cycles: list[list[str]]
    warnings: list[Diagnostic]

    @property
    def text(self) -> bytes:
        return b"".join([line.text for line in self.lines.values()])


def make_index(packages: Sequence[Package], last: Index | None = None) -> Index:
    """Return the INDEX, with warnings of cycles, missing ports and duplicate names.

    `packages` must be in the order of the SUBDIR lists, and of each port's flavors. `last` is any
    earlier one, which only saves time.
    """
    last = last or Index({}, {}, [], [])
    by_name = {package.name: package for package in packages}
    shown = {each.origin: (each.name, _to_run(by_name[each.name])) for each in packages}
    stale = _stale_origins(last.shown, shown)
    graph = _Graph(by_name, {origin: name for origin, (name, _) in shown.items()})
    lines = {}
    for name, package in by_name.items():
        old = last.lines.get(name)
        holds = old and old.package == package and stale.isdisjoint(old.named)
        lines[name] = old if old and holds else graph.line(package)
    # Where the search enters a cycle, and so how it is named, depends on what any package needs.
    is_same_graph = (
        not stale
        and lines.keys() == last.lines.keys()
        and all(
            line is last.lines[name] or _to_run(line.package) == _to_run(last.lines[name].package)
            for name, line in lines.items()
        )
    )
    cycles = last.cycles if is_same_graph else graph.cycles()
    missing = set[str]().union(*[line.named for line in lines.values()]).difference(shown)
    warnings = [*map(cycle_warning, cycles), *_missing(packages, missing)]
    warnings += [
        _duplicate(each, by_name[each.name]) for each in packages if by_name[each.name] is not each
    ]
    return Index(lines, shown, cycles, warnings)


def _to_run(package: Package) -> frozenset[str]:
    return origins_in(f"{package.needs[_LIB]} {package.needs[_RUN]}")


def _named(package: Package) -> frozenset[str]:
    return origins_in(" ".join(package.needs[_FETCH : _RUN + 1]))


def _stale_origins(old: _Shown, new: _Shown) -> set[str]:
    """Return the origins that now bring other names than before into the lines that need them."""
    changed = {origin for origin, each in new.items() if old.get(origin) != each}
    changed |= old.keys() - new.keys()
    users = defaultdict(list)
    for origin, (_, needed) in new.items() if changed and old else ():
        for each in needed:
            users[each].append(origin)
    return changed | reach(changed, users.__getitem__)


class _Graph:
    """What each package needs to run. Packages go by number, since those sort and merge faster."""

    def __init__(self, by_name: dict[str, Package], name_of: dict[str, str]) -> None:
        self._names = sorted(by_name)
        self._packages = list(map(by_name.__getitem__, self._names))
        number = {name: place for place, name in enumerate(self._names)}
        self._of_origin = {origin: number[name] for origin, name in name_of.items()}
        self._closed: dict[int, frozenset[int]] = {}  # all that each needs, directly or not
        self._direct = cache(self._numbers_of)
        self._column = cache(self._column_of)

    def cycles(self) -> list[list[str]]:
        _, cycles = build_order(range(len(self._names)), lambda each: sorted(self._needs(each)))
        return [list(map(self._names.__getitem__, cycle)) for cycle in cycles]

    def line(self, package: Package) -> _Line:
        needs, column = package.needs, self._column
        build, run = (column(f"{needs[_LIB]} {needs[kind]}") for kind in (_BUILD, _RUN))
        early = "|".join([column(needs[kind]) for kind in (_EXTRACT, _PATCH, _FETCH)])
        text = f"{package.name}|{package.head}|{build}|{run}|{package.www}|{early}\n"
        return _Line(package, _named(package), text.encode())

    def _numbers_of(self, origins: frozenset[str]) -> frozenset[int]:
        return frozenset(self._of_origin[each] for each in origins if each in self._of_origin)

    def _needs(self, number: int) -> frozenset[int]:
        return self._direct(_to_run(self._packages[number]))

    def _column_of(self, words: str) -> str:
        direct = self._direct(origins_in(words))
        self._close(direct)
        every = direct.union(*map(self._closed.__getitem__, direct))
        return " ".join(map(self._names.__getitem__, sorted(every)))

    def _close(self, starts: Iterable[int]) -> None:
        """Find all that these packages need."""

        def unclosed(numbers: Iterable[int]) -> list[int]:
            return [each for each in numbers if each not in self._closed]

        if not (starts := unclosed(starts)):
            return
        order, cycles = build_order(starts, lambda number: unclosed(self._needs(number)))
        for number in {number for cycle in cycles for number in cycle}:
            self._closed[number] = frozenset(reach([number], self._needs))
        for number in unclosed(order):
            needs = self._needs(number)
            self._closed[number] = needs.union(*map(self._closed.__getitem__, needs))


def _missing(packages: Sequence[Package], origins: set[str]) -> list[Diagnostic]:
    users: dict[str, dict[str, None]] = defaultdict(dict)
    for package in packages if origins else ():
        for origin in _named(package) & origins:
            users[origin][package.origin] = None
    return [missing_warning(origin, list(users[origin])) for origin in sorted(origins)]


def _duplicate(dropped: Package, kept: Package) -> Diagnostic:
    first, second = (Port(each.origin, each.flavor) for each in (dropped, kept))
    message = f"{first} and {second} both make {kept.name}; the index has the latter"
    return diagnose(Code.W_INDEX_DUPLICATE, message, "give one of them a PKGNAMESUFFIX")
