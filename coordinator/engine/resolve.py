"""Resolution: finding each target's outcome with as little work as is safe.

A *target* is made by a *recipe*. As it runs, a recipe reads *inputs* (source files, config values,
its own id) and *needs* other targets. Its *outcome* is a tree id, and whether it failed. Nothing is
declared beforehand. Instead, each run is recorded in two *traces*:

- The *shallow* trace has a fingerprint of each input that this recipe read, and the outcome of each
  target that it needed.
- The *deep* trace has the fingerprints of the inputs of this target and of every target below it,
  and names no target.

A trace *holds* if all that it recorded is still so. A recipe is a pure function of what it reads
and needs, so a trace that holds gives the outcome that a new run would:

    resolve(target):
        if a deep trace holds:                  # nothing below it has changed
            return its outcome
        if a shallow trace's inputs hold, and each target that it needed resolves as it did:
            outcome = its outcome               # early cutoff
        else:
            outcome = run the recipe, resolving each target that it needs
        record both traces

Deep traces make a build with no change one lookup. Shallow traces stop a change from spreading:
if a comment in an overlay leaves the port's plan as it was, the port's recipe does not run.

The one rule is that the result equals a build from an empty store. A `Resolver` serves one request,
and so one snapshot of the inputs. `--force`, `--verify` and `graph` each change which traces it
takes, through a `Strategy`. In the terms of "Build Systems à la Carte", this is a suspending
scheduler with constructive traces, shallow and deep.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

from coordinator.engine.causes import cause_of
from coordinator.engine.inputs import Inputs
from coordinator.engine.runner import Runner
from coordinator.engine.strategies import Strategy, WorkDone
from coordinator.engine.tracing import Tracer
from coordinator.engine.waits import Building
from coordinator.runtime.tasks import map_each
from protocol.labels import Label
from protocol.messages import Outcome
from store.traces import UNCACHED, Deep, Traces

# Of all the requests in a process, the one that is at work on each target, whatever the branch.
Leaders: TypeAlias = dict[Label, Building]

# A lone need is awaited in place, which spares a task, but a long chain would fill the stack.
_INLINE_DEPTH = 16
_TASKS = 1500  # needs nest, so without a bound their widths would multiply


class Resolver:
    """Resolves targets for one request.

    Labels here always name their branch. Those in traces name it only if a recipe did.
    """

    def __init__(
        self, traces: Traces, inputs: Callable[[str], Inputs], runner: Runner, leaders: Leaders
    ) -> None:
        self.work = WorkDone()
        self.strategy = Strategy()
        # Only the results that a deep trace would not give again. A whole tree's would be large.
        self.memo: dict[Label, Deep] = {}
        self._traces = traces
        self._tracer = Tracer(inputs, runner.catalog, traces.notebook)
        self._inputs = inputs
        self._runner = runner
        self._leaders = leaders
        self._building: dict[Label, Building] = {}
        self._spare_tasks = _TASKS

    async def resolve(self, labels: Sequence[Label], depth: int = 0) -> list[Deep]:
        """Return a deep trace that holds for each of these targets, which has its outcome."""
        if len(labels) == 1 and depth % _INLINE_DEPTH:
            return [await self._resolve(labels[0], depth)]
        more = max(0, min(len(labels) - 1, self._runner.width - 1, self._spare_tasks))
        self._spare_tasks -= more
        try:
            return await map_each(labels, partial(self._resolve, depth=depth), 1 + more)
        finally:
            self._spare_tasks += more

    async def _resolve(self, label: Label, depth: int) -> Deep:
        while label in self._building:
            await self._building[label].finished()
        if label in self.memo:
            return self.memo[label]
        past = self._traces.deep.recent(label)
        if past and (deep := self._by_deep_trace(label, past)):
            return deep
        building = self._building[label] = Building(label, depth, self._building)
        target = label.on("")
        try:
            # If another request is at work on this target, its traces may well serve this one.
            while (leader := self._leaders.setdefault(target, building)) is not building:
                if not await building.follow(leader):
                    break
                if deep := self._by_deep_trace(label, past := self._traces.deep.recent(label)):
                    return deep
            return await self._build(building, past)
        finally:
            if self._leaders.get(target) is building:
                del self._leaders[target]
            del self._building[label]
            building.finish()

    def _by_deep_trace(self, label: Label, past: list[Deep]) -> Deep | None:
        deep = self._tracer.deep_that_holds(label, past)
        if deep is None or not self.strategy.takes_deep(label, deep):
            return None
        if deep is not past[0]:
            self._traces.deep.remember(label, deep, past)
        self.work.deep_hits += 1
        return deep

    async def _build(self, building: Building, past: list[Deep]) -> Deep:
        """Take a shallow trace or run the recipe, and record the result."""
        label, strategy, traces = building.label, self.strategy, self._traces
        found: dict[Label, Deep] = {}
        need = partial(self._need, building, found)
        runs = traces.shallow.recent(label) if past else []
        held = await self._tracer.shallow_that_holds(label, runs, need) if runs else None
        reruns = strategy.reruns(label)
        if held and not reruns:
            shallow = held
            self.work.shallow_hits += 1
        else:
            shallow = await self._runner.run(label, self._inputs(label.branch), need)
            self.work.ran.append(label)
        cached = (held or self._tracer.deep_that_holds(label, past)) if reruns else None
        strategy.built(label, shallow, cached)

        deep = self._tracer.deepen(label, shallow, found)
        if (forced := strategy.forces(label)) or (past and not (held or cached)):
            traces.causes.remember(label, cause_of(forced, past, runs, deep, shallow), [])
        if shallow.needs or shallow.views:  # otherwise the deep trace has all that it has
            traces.shallow.remember(label, shallow, runs)
        traces.deep.remember(label, deep, past)
        if strategy.refuses_traces or UNCACHED in deep.rows:
            self.memo[label] = deep
        return deep

    async def _need(
        self, building: Building, found: dict[Label, Deep], labels: list[Label]
    ) -> list[Outcome]:
        """Resolve what a target needs. `found` collects the results, by the labels that it used."""
        if new := [label for label in labels if label not in found]:
            branched = [label.on(label.branch or building.label.branch) for label in new]
            building.now_needs(branched)
            try:
                built = await self.resolve(branched, building.depth + 1)
            finally:
                building.now_needs(())
            found.update(zip(new, built, strict=True))
        return [found[label].outcome for label in labels]
