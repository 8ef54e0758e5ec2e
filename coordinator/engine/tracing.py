"""Checking whether a trace holds, and making a deep trace from a shallow one."""

from collections.abc import Callable, Sequence

from coordinator.engine.catalog import Catalog
from coordinator.engine.inputs import Inputs
from coordinator.engine.record import Needs
from protocol.diagnostics import Problem
from protocol.labels import Label
from store.traces import UNCACHED, Borrowed, Deep, Input, Notebook, Notes, Reads, Rows, Shallow


class Tracer:
    """Compares traces with one request's inputs, which `inputs` gives for each branch."""

    def __init__(
        self, inputs: Callable[[str], Inputs], catalog: Catalog, notebook: Notebook
    ) -> None:
        self._inputs = inputs
        self._catalog = catalog
        self._notebook = notebook

    def deep_that_holds(self, label: Label, traces: list[Deep]) -> Deep | None:
        for trace in traces:
            if self._inputs_hold(label, trace.rows):
                return trace
        return None

    async def shallow_that_holds(
        self, label: Label, traces: list[Shallow], need: Needs
    ) -> Shallow | None:
        """Find a trace whose inputs hold, and whose needs `need` resolves as they were."""
        for trace in traces:
            if self._inputs_hold(label, trace.rows) and await self._needs_hold(label, trace, need):
                return trace
        return None

    def deepen(self, label: Label, trace: Shallow, found: dict[Label, Deep]) -> Deep:
        """Join a shallow trace with the deep traces, in `found`, of the targets that it needed."""
        below = [found[view.label].rows for view in trace.views]
        notes: Notes = [trace.note] if trace.note else []
        borrowed: dict[str, Notes] = {}
        for index, (labels, _) in enumerate(trace.needs):
            for needed in labels:
                deep = found[needed]
                below.append(_on_branch(deep.rows, needed.branch) if needed.branch else deep.rows)
                if index in trace.borrowed:
                    borrowed.setdefault(needed.branch, []).extend(deep.notes)
                elif index not in trace.quiet:
                    notes += deep.notes
        rows = self._inputs(label.branch).closure(trace.rows, below) if below else trace.rows
        notebook, cacheable = self._notebook, UNCACHED not in rows
        notes += [Borrowed(on, notebook.keep(n, cacheable)) for on, n in borrowed.items() if n]
        return Deep(rows, trace.outcome, notebook.bind(notes, cacheable), label.branch)

    def _inputs_hold(self, label: Label, rows: Rows) -> bool:
        for leaf, seen in rows.items():
            if leaf.branch and not self._branches_exist([leaf]):
                return False
            if self._inputs(leaf.branch or label.branch).fingerprint(leaf) != seen:
                return False
        return self._catalog.recipe_of(label).row in rows

    async def _needs_hold(self, label: Label, trace: Shallow, need: Needs) -> bool:
        """Check the needs in order, since a recipe's next need may depend on the last outcome."""
        for labels, outcomes in trace.needs:
            if not self._branches_exist(labels) or await need(labels) != outcomes:
                return False
        for view in trace.views:
            (seen,) = await need([view.label])
            if self._inputs(label.branch).parts_fingerprint(seen, view.paths) != view.fingerprint:
                return False
        return True

    def _branches_exist(self, named: Sequence[Label | Input]) -> bool:
        """Tell whether all these branches exist. An old trace may name one that is gone."""
        try:
            for branch in {each.branch for each in named} - {""}:
                self._inputs(branch)
        except Problem:
            return False
        return True


def _on_branch(rows: Rows, branch: str) -> Rows:
    """Mark the inputs that a target of another branch read as being that branch's."""
    marked: Rows = {}
    for leaf, seen in rows.items():
        stays = leaf.branch or leaf.reads is Reads.RECIPE
        marked[leaf if stays else Input(leaf.reads, leaf.name, branch)] = seen
    return marked
