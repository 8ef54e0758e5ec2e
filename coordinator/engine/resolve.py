"""Resolution: a deep trace, else a shallow trace, else run the recipe.

The one rule is that the result equals a build from nothing. A `Resolver` serves one request, so
its memo and its cycle check belong to one snapshot and one configuration.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import TypeAlias

import msgspec

from coordinator.engine.catalog import SETTINGS
from coordinator.engine.causes import cause_of
from coordinator.engine.inputs import Inputs
from coordinator.engine.record import Needs
from coordinator.engine.runner import Runner
from coordinator.engine.waits import Building
from coordinator.runtime.tasks import map_each
from protocol.diagnostics import Problem
from protocol.labels import Label
from protocol.messages import Outcome
from store.traces import UNCACHED, Borrowed, Deep, Input, Notes, Reads, Rows, Shallow, Traces

# Of all the requests in a process, the one that is at work on each target, whatever the branch.
Leaders: TypeAlias = dict[Label, Building]

# A lone need is awaited in place, which spares a task, but a long chain would fill the stack.
_INLINE_DEPTH = 16
_TASKS = 1500  # needs nest, so without a bound their widths would multiply


class Work(msgspec.Struct):
    deep_hits: int = 0
    shallow_hits: int = 0
    ran: list[Label] = []
    verified: int = 0
    different: dict[Label, tuple[Outcome, Outcome]] = {}  # what was promised, and what came


class Resolver:
    """Labels here always name their branch; those in traces name it only if a recipe did."""

    def __init__(
        self, traces: Traces, inputs: Callable[[str], Inputs], runner: Runner, leaders: Leaders
    ) -> None:
        self.work = Work()
        self._traces = traces
        self._inputs = inputs
        self._runner = runner
        self._leaders = leaders
        self._building: dict[Label, Building] = {}
        self._spare_tasks = _TASKS
        self._forced: Collection[Label] = ()
        self._walk = False  # trust no deep trace that speaks for other targets
        self._misled = False  # a trace has turned out to be wrong
        self._doubted: Callable[[Label], bool] = lambda label: False
        self._visit: Callable[[Label, Shallow], None] = lambda label, trace: None
        # Only what a deep trace would not answer for again: a whole tree's would be large.
        self._memo: dict[Label, Deep] = {}

    async def resolve(self, labels: Sequence[Label], depth: int = 0) -> list[Deep]:
        if len(labels) == 1 and depth % _INLINE_DEPTH:
            return [await self._resolve(labels[0], depth)]
        more = max(0, min(len(labels) - 1, self._runner.width - 1, self._spare_tasks))
        self._spare_tasks -= more
        try:
            return await map_each(labels, partial(self._resolve, depth=depth), 1 + more)
        finally:
            self._spare_tasks += more

    def verify(self, doubted: Callable[[Label], bool]) -> None:
        """From now on, run these recipes even if a trace holds, and compare."""
        self._walk, self._doubted = True, doubted

    def survey(self, visit: Callable[[Label, Shallow], None]) -> None:
        """From now on, show `visit` every target that a result is made of."""
        self._walk, self._visit = True, visit

    async def force(self, labels: Sequence[Label]) -> list[Deep]:
        """Run these recipes whatever their traces say. Call it before `resolve`."""
        self._forced = set(labels)
        built = await self.resolve(labels)
        self._forced = ()
        if self._misled:  # the deep traces of those above them are wrong too
            self._walk = True
            self._memo.clear()
        return built

    async def _resolve(self, label: Label, depth: int) -> Deep:
        while label in self._building:
            await self._building[label].finished()
        if label in self._memo:
            return self._memo[label]
        past = self._traces.deep.recent(label)
        if past and (deep := self._by_deep_trace(label, past)):
            return deep
        building = self._building[label] = Building(label, depth, self._building)
        target = label.on("")
        try:
            while (leader := self._leaders.setdefault(target, building)) is not building:
                if not await building.follow(leader):
                    break
                if deep := self._by_deep_trace(label, past := self._traces.deep.recent(label)):
                    return deep
            deep = await self._build(building, past)
            if self._walk or self._forced or UNCACHED in deep.rows:
                self._memo[label] = deep
            return deep
        finally:
            if self._leaders.get(target) is building:
                del self._leaders[target]
            del self._building[label]
            building.finish()

    def _by_deep_trace(self, label: Label, past: list[Deep]) -> Deep | None:
        trace = self._holding(label, past)
        if trace is None or label in self._forced:
            return None
        if self._walk:
            if SETTINGS in trace.rows or self._doubted(label):
                return None
            self._visit(label, Shallow(trace.rows, [], trace.outcome, None))
        if trace is not past[0]:
            self._traces.deep.remember(label, trace, past)
        self.work.deep_hits += 1
        return trace

    async def _build(self, building: Building, past: list[Deep]) -> Deep:
        label = building.label
        found: dict[Label, Deep] = {}
        need = partial(self._need, building, found)
        runs = self._traces.shallow.recent(label) if past else []
        forced = label in self._forced
        reused = None if forced or not runs else await self._by_shallow_trace(label, runs, need)
        promise = self._promise(label, reused, past) if forced or self._doubted(label) else None
        if reused and not promise:
            self.work.shallow_hits += 1
            shallow = reused
        else:
            shallow = await self._runner.run(label, self._inputs(label.branch), need)
            self.work.ran.append(label)
        deep = self._deepen(label, shallow, found)
        if promise:
            self._compare(label, promise, shallow)
        if forced or (past and not (reused or promise)):
            self._traces.causes.remember(label, cause_of(forced, past, runs, deep, shallow), [])
        self._visit(label, shallow)
        if shallow.needs or shallow.views:  # or it would say no more than the deep one
            self._traces.shallow.remember(label, shallow, runs)
        self._traces.deep.remember(label, deep, past)
        return deep

    async def _by_shallow_trace(
        self, label: Label, runs: list[Shallow], need: Needs
    ) -> Shallow | None:
        for trace in runs:
            if self._holds(label, trace.rows) and await self._needs_hold(label, trace, need):
                return trace
        return None

    async def _needs_hold(self, label: Label, trace: Shallow, need: Needs) -> bool:
        """In order: only if one `need` gives what it gave would the recipe ask the next."""
        for labels, outcomes in trace.needs:
            if not self._branches_exist(labels) or await need(labels) != outcomes:
                return False
        for view in trace.views:
            (seen,) = await need([view.label])
            if self._inputs(label.branch).parts_fingerprint(seen, view.paths) != view.fingerprint:
                return False
        return True

    def _promise(self, label: Label, reused: Shallow | None, past: list[Deep]) -> Outcome | None:
        """What its traces say, unless a wrong one below may have misled them."""
        trace = reused or self._holding(label, past)
        return None if trace is None or (self._misled and SETTINGS in trace.rows) else trace.outcome

    def _compare(self, label: Label, promise: Outcome, run: Shallow) -> None:
        if promise != run.outcome:
            self._misled = True
            self._runner.catalog.discredit(run.rows)
        if label not in self._forced:
            self.work.verified += 1
            if promise != run.outcome:
                self.work.different[label] = promise, run.outcome

    async def _need(
        self, building: Building, found: dict[Label, Deep], labels: list[Label]
    ) -> list[Outcome]:
        """`found` is what this target has been given so far, by the labels that it used."""
        if new := [label for label in labels if label not in found]:
            branched = [label.on(label.branch or building.label.branch) for label in new]
            building.now_needs(branched)
            try:
                built = await self.resolve(branched, building.depth + 1)
            finally:
                building.now_needs(())
            found.update(zip(new, built, strict=True))
        return [found[label].outcome for label in labels]

    def _holding(self, label: Label, past: list[Deep]) -> Deep | None:
        for trace in past:
            if self._holds(label, trace.rows):
                return trace
        return None

    def _holds(self, label: Label, rows: Rows) -> bool:
        for leaf, seen in rows.items():
            if leaf.branch and not self._branches_exist([leaf]):
                return False
            if self._inputs(leaf.branch or label.branch).fingerprint(leaf) != seen:
                return False
        return self._runner.catalog.recipe_of(label).row in rows

    def _branches_exist(self, named: Sequence[Label | Input]) -> bool:
        """A trace may name a branch that is gone, and that the recipe no longer wants."""
        try:
            for branch in {each.branch for each in named} - {""}:
                self._inputs(branch)
        except Problem:
            return False
        return True

    def _deepen(self, label: Label, trace: Shallow, found: dict[Label, Deep]) -> Deep:
        below = [found[view.label].rows for view in trace.views]
        notes: Notes = [trace.note] if trace.note else []
        lent: dict[str, Notes] = {}
        for turn, (labels, _) in enumerate(trace.needs):
            for needed in labels:
                deep = found[needed]
                below.append(_pinned(deep.rows, needed.branch) if needed.branch else deep.rows)
                if turn in trace.borrowed:
                    lent.setdefault(needed.branch, []).extend(deep.notes)
                elif turn not in trace.quiet:
                    notes += deep.notes
        rows = self._inputs(label.branch).closure(trace.rows, below) if below else trace.rows
        notebook, lasting = self._traces.notebook, UNCACHED not in rows
        notes += [Borrowed(on, notebook.keep(more, lasting)) for on, more in lent.items() if more]
        return Deep(rows, trace.outcome, notebook.bind(notes, lasting), label.branch)


def _pinned(rows: Rows, branch: str) -> Rows:
    return {
        leaf
        if leaf.branch or leaf.reads is Reads.RECIPE
        else Input(leaf.reads, leaf.name, branch): seen
        for leaf, seen in rows.items()
    }
