"""Which of the traces that hold a request takes. A plain build takes them all."""

from collections.abc import Callable, Collection

import msgspec

from coordinator.engine.catalog import SETTINGS, Catalog
from protocol.labels import Label
from protocol.messages import Outcome
from store.traces import Deep, Shallow


class WorkDone(msgspec.Struct):
    """What a resolver has done so far."""

    deep_hits: int = 0
    shallow_hits: int = 0
    ran: list[Label] = []
    verified: int = 0
    different: dict[Label, tuple[Outcome, Outcome]] = {}  # the cached outcome, and the new one
    misled: bool = False  # whether a trace has turned out to be wrong


class Strategy:
    """The strategy of a plain build, which takes every trace that holds."""

    refuses_traces = False  # if it may refuse one, the resolver must remember what it has built

    def takes_deep(self, label: Label, trace: Deep) -> bool:
        """Tell whether to take this deep trace, which holds, and so skip all below the target."""
        return True

    def reruns(self, label: Label) -> bool:
        """Tell whether the target's recipe must run even if a shallow trace holds."""
        return False

    def forces(self, label: Label) -> bool:
        """Tell whether the user has named the target, which `explain` then gives as the cause."""
        return False

    def built(self, label: Label, run: Shallow, cached: Deep | Shallow | None) -> None:
        """Learn of a result. If the recipe was rerun, `cached` is the trace that held."""


class Walk(Strategy):
    """The strategy of `graph`: reach every target, by taking no deep trace that covers others."""

    refuses_traces = True

    def __init__(self) -> None:
        self.visited: dict[Label, Shallow] = {}

    def takes_deep(self, label: Label, trace: Deep) -> bool:
        if _covers_others(trace):
            return False
        self.visited[label] = Shallow(trace.rows, [], trace.outcome, None)
        return True

    def built(self, label: Label, run: Shallow, cached: Deep | Shallow | None) -> None:
        self.visited[label] = run


class Verify(Strategy):
    """The strategy of `--verify`: reach every target, and rerun those that `sample` picks."""

    refuses_traces = True

    def __init__(self, sample: Callable[[Label], bool], work: WorkDone, catalog: Catalog) -> None:
        self._sample = sample
        self._work = work
        self._catalog = catalog

    def takes_deep(self, label: Label, trace: Deep) -> bool:
        return not (_covers_others(trace) or self._sample(label))

    def reruns(self, label: Label) -> bool:
        return self._sample(label)

    def built(self, label: Label, run: Shallow, cached: Deep | Shallow | None) -> None:
        if expected := _compare(run, cached, self._work, self._catalog):
            self._work.verified += 1
            if expected != run.outcome:
                self._work.different[label] = expected, run.outcome


class Force(Strategy):
    """The strategy of `--force`: rerun some targets, and leave the rest to another strategy.

    If a target that `may_vary` comes out different, that casts no doubt on its recipe's others.
    """

    refuses_traces = True

    def __init__(
        self,
        labels: Collection[Label],
        rest: Strategy,
        work: WorkDone,
        catalog: Catalog,
        may_vary: Callable[[Label], bool] = lambda label: False,
    ) -> None:
        self._may_vary = may_vary
        self._labels = set(labels)
        self._rest = rest
        self._work = work
        self._catalog = catalog

    def takes_deep(self, label: Label, trace: Deep) -> bool:
        return label not in self._labels and self._rest.takes_deep(label, trace)

    def reruns(self, label: Label) -> bool:
        return label in self._labels or self._rest.reruns(label)

    def forces(self, label: Label) -> bool:
        return label in self._labels

    def built(self, label: Label, run: Shallow, cached: Deep | Shallow | None) -> None:
        if label in self._labels:
            only = label if self._may_vary(label) else None
            _compare(run, cached, self._work, self._catalog, only)
        else:
            self._rest.built(label, run, cached)


def _covers_others(trace: Deep | Shallow) -> bool:
    """Tell whether the trace has the inputs of other targets, as well as those of its own."""
    return SETTINGS in trace.rows


def _compare(
    run: Shallow,
    cached: Deep | Shallow | None,
    work: WorkDone,
    catalog: Catalog,
    only: Label | None = None,
) -> Outcome | None:
    """Return the cached outcome, if any. If the run's differs, void its recipe's traces.

    Once one trace was wrong, a deep trace above it is not compared, since it may have been misled.
    """
    if cached is None or (work.misled and _covers_others(cached)):
        return None
    if cached.outcome != run.outcome:
        work.misled = True
        catalog.invalidate(run.rows, only)
    return cached.outcome
