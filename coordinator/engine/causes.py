"""Why a recipe had to run: how its new traces differ from the nearest old ones."""

import time

from protocol.labels import Label
from protocol.messages import Outcome
from store.traces import Cause, Deep, Input, Shallow


def cause_of(
    forced: bool, past: list[Deep], runs: list[Shallow], deep: Deep, run: Shallow
) -> Cause:
    """Describe why a recipe ran, from the traces before the run and the two that it made."""
    cause = Cause(int(time.time()), deep.branch, forced)
    if past:  # of equals, `min` takes the first, which was used last
        before = min(past, key=lambda old: (len(_changes(old, deep)), old.branch != deep.branch))
        cause.since, cause.inputs = before.branch, _changes(before, deep)
        if earlier := next((other for other in runs if other.outcome == before.outcome), None):
            old, new = _needs(earlier), _needs(run)
            cause.needs = [needed for needed in new if old.get(needed) != new[needed]]
    return cause


def _changes(old: Deep, new: Deep) -> list[tuple[Input, bytes, bytes]]:
    """Return each input that differs between two traces, with its old and new fingerprint."""
    rows = new.rows
    return [
        (leaf, seen, rows[leaf]) for leaf, seen in old.rows.items() if rows.get(leaf, seen) != seen
    ]


def _needs(run: Shallow) -> dict[Label, Outcome | bytes]:
    return {view.label: view.fingerprint for view in run.views} | {
        label: outcome
        for labels, outcomes in run.needs
        for label, outcome in zip(labels, outcomes, strict=True)
    }
