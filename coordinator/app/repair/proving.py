"""Proving changes to overlays with bmake, each by the best of its choices that holds.

All the choices of a round are tried together, since one port may read another's files.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from coordinator.app.repair.branches import UpstreamAt
from coordinator.app.repair.workbench import BLOCKED, Edits, Workbench, label_of, name_of
from coordinator.app.report import gather
from coordinator.app.session import Session
from coordinator.runtime.tasks import computed
from protocol.diagnostics import Code, Diagnostic, show
from protocol.labels import Label
from recipes import keys
from recipes.repair import Choice, LoadedOverlay

_UNPROVEN = (*BLOCKED, Code.W_ORACLE_UPSTREAM_FAILS)


class Bar(Enum):
    """What a choice must clear. On another branch, it must always add no error."""

    COMPOSES = auto()  # the port composes, and evaluates if it did without its overlay
    EVALUATES = auto()
    ADDS_NOTHING = auto()  # it evaluates, and `check` finds nothing more


class Candidate(NamedTuple):
    """An overlay's choices, and the overlay as it was on the workbench's other branches."""

    choices: Iterator[Choice]
    others: Sequence[LoadedOverlay]


class Verdicts(NamedTuple):
    """What became of the candidates. One that had no choice at all is in neither."""

    taken: dict[bytes, Choice]
    refused: dict[bytes, Diagnostic]  # why its last choice did not hold
    doubts: list[Diagnostic]  # why some that were taken could not be evaluated


async def prove(bench: Workbench, candidates: Mapping[bytes, Candidate], bar: Bar) -> Verdicts:
    """Find the first choice of each candidate that holds. It is for the caller to take them."""
    verdicts, progress = Verdicts({}, {}, []), bench.session.progress

    def advance(names: list[bytes]) -> None:
        progress.begin("planning repairs", len(names))
        for name in names:
            verdicts.taken.pop(name, None)
            if choice := next(candidates[name].choices, None):
                verdicts.taken[name] = choice
                verdicts.refused.pop(name, None)
            progress.advance()

    failing = list(candidates)
    while candidates:
        await computed(progress, partial(advance, failing))
        faults, doubts = await _Round(bench, verdicts.taken, candidates, bar).faults()
        if bench.set_aside(doubts):
            failing = []
            continue
        verdicts.refused.update(faults)
        verdicts.doubts[:] = doubts
        if not (failing := list(faults)):
            break
    return verdicts


class _Round:
    """One trial of one choice for each overlay."""

    def __init__(
        self,
        bench: Workbench,
        chosen: Mapping[bytes, Choice],
        candidates: Mapping[bytes, Candidate],
        bar: Bar,
    ) -> None:
        self._bench = bench
        self._chosen = chosen
        self._candidates = candidates
        self._bar = bar
        self._edits = {p: f for each in chosen.values() for p, f in bench.edits_of(each).items()}

    async def faults(self) -> tuple[dict[bytes, Diagnostic], list[Diagnostic]]:
        """Return the first fault of each choice that has one, and what kept any from evaluating."""
        bench, faults, doubts = self._bench, dict[bytes, Diagnostic](), list[Diagnostic]()
        versions = {name: choice.overlay for name, choice in self._chosen.items()}
        for index, at in enumerate([bench.here, *bench.others]):
            if index:
                olds = {name: self._candidates[name].others[index - 1] for name in self._chosen}
                news = {n: old.with_files(self._chosen[n].overlay.files) for n, old in olds.items()}
                versions = {n: new for n, new in news.items() if new.composed != olds[n].composed}
            names = [name for name in versions if name not in faults]
            is_compared = bool(index) or self._bar is Bar.ADDS_NOTHING
            before = await self._findings(at, names, {}) if is_compared else {}
            for name, found in (await self._findings(at, names, self._edits)).items():
                known = Counter(each.code for each in before.get(name, ()))
                added = Counter(each.code for each in found) - known
                doubts += [each for each in found if each.code in _UNPROVEN and not index]
                for each in found:
                    if self._is_fault(each, each.code in added, versions[name], not index):
                        faults.setdefault(name, each)
            sound = {name: each for name, each in versions.items() if name not in faults}
            faults |= await self._unlike(at, sound)
            if not index:
                faults |= await self._refuted(sound)
        return faults, doubts

    def _is_fault(
        self, found: Diagnostic, is_new: bool, overlay: LoadedOverlay, is_here: bool
    ) -> bool:
        if self._bar is Bar.ADDS_NOTHING:
            meant = self._chosen[overlay.name].meant.get(overlay.branch)
            return is_new or (
                found.code in _UNPROVEN and meant is not None and meant != overlay.composed
            )
        if found.code in _UNPROVEN:
            return is_here and self._bar is Bar.EVALUATES
        return found.is_error and is_new

    async def _findings(
        self, at: UpstreamAt, names: list[bytes], edits: Edits
    ) -> dict[bytes, list[Diagnostic]]:
        labels = [label_of(name, keys.CHECK, at.branch) for name in names]
        labels += [Label(b"Mk", keys.ORACLE, branch=at.branch)] if b"Mk" in names else []
        with self._bench.trial(at, {**self._bench.aside, **edits}) as session:
            return await _by_name(session, labels)

    async def _unlike(
        self, at: UpstreamAt, versions: Mapping[bytes, LoadedOverlay]
    ) -> dict[bytes, Diagnostic]:
        """Return a fault for each port that bmake can tell from the one that was meant."""
        bench, config, labels = self._bench, {}, []
        for name, overlay in versions.items():
            meant = self._chosen[name].meant.get(at.branch)
            if meant and meant != overlay.composed and (tree := bench.tree_of(meant)):
                config[keys.MEANT + show(name)] = tree.id.hex()
                labels.append(Label(name, keys.ALIKE, branch=at.branch))
        if not labels:
            return {}
        config |= bench.session.setup.config | await bench.slaves(
            at, (each.path for each in labels)
        )
        workspace = bench.without_after_hooks()
        with bench.trial(
            at, bench.aside | self._edits, config=config, workspace=workspace
        ) as session:
            found = await _by_name(session, labels)
        return _errors(found)

    async def _refuted(self, names: Iterable[bytes]) -> dict[bytes, Diagnostic]:
        """Return a fault for each choice that assumes what bmake finds to be false."""
        bench, config, labels = self._bench, dict(self._bench.session.setup.config), []
        for name in names:
            if assumed := self._chosen[name].assumptions:
                config[keys.ASSUMED + show(name)] = assumed.encode()
                labels.append(Label(name, keys.ASSUMPTIONS, branch=bench.here.branch))
        if not labels:
            return {}
        with bench.trial(bench.here, bench.aside | self._edits, config=config) as session:
            return _errors(await _by_name(session, labels))


def _errors(found: Mapping[bytes, list[Diagnostic]]) -> dict[bytes, Diagnostic]:
    return {name: each for name, some in found.items() for each in some if each.is_error}


async def _by_name(session: Session, labels: list[Label]) -> dict[bytes, list[Diagnostic]]:
    """Build some targets, and return the diagnostics of each one's own overlay."""
    found: dict[bytes, list[Diagnostic]] = defaultdict(list)
    if labels:
        await session.read(labels)
        names = {show(label.path): name_of(label) for label in labels}
        for _, each in gather(session, labels, await session.resolve(labels)).diagnostics:
            if name := names.get(each.origin or ""):
                found[name].append(each)
    return found
