"""The choices that make an overlay compose to a wanted port."""

import re
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

from recipes.compose.port import MAKEFILE
from recipes.migrate.suggest import differing
from recipes.repair.choices import Choice, choices_for, harmed, imbalance, scoping
from recipes.repair.loaded import Files, LoadedOverlay
from recipes.repair.saving.meaning import mean_the_same
from recipes.repair.saving.new_ops import Strategy
from recipes.repair.saving.new_steps import add_steps
from recipes.repair.saving.old_steps import revise_steps
from recipes.repair.saving.tracing import unfinished
from recipes.repair.walk import Walk
from recipes.repair.writing import scoped, shared

_LAYOUT = re.compile(rb"(?m)^\w+\+?=|\\$")


def choices_giving(
    walk: Walk,
    edited: Files,
    others: Sequence[LoadedOverlay],
    may_change: Container[str],
    is_structured: bool = False,
    is_scoped: bool = False,
) -> Iterator[Choice]:
    """Yield the choices whose port is `edited`, the best first.

    With `is_structured`, the first have `mk` ops, and so a Makefile that bmake must compare. A
    branch that `may_change` gets the edits too, unless `is_scoped` is set, or its port would fail,
    or would change by more than the edits. The repair of a failed step changes no other branch.
    """
    overlay, seen, is_exact = walk.overlay, list[Files](), False
    wanted = unfinished(overlay, walk.files, edited)
    edit = _WordChange.between(overlay.finished(walk.files), edited)
    for strategy in list(Strategy)[0 if is_structured else 1 :]:
        # As a last resort, no step takes an edit: each that failed keeps just what did apply.
        revision, reached = revise_steps(
            walk, walk.files if strategy is Strategy.WHOLE else wanted, strategy
        )
        firsts = choices_for(
            overlay, revision, others, () if walk.failed else may_change, is_scoped
        )
        for first in firsts if revision else [Choice(overlay, [])]:
            rest = [other.with_files(first.overlay.files) for other in others]
            additions = _additions(
                first.overlay, reached, wanted, rest, may_change, strategy, is_scoped
            )
            for last in additions:
                if last.overlay.files in seen or not _gives(last.overlay, edited, strategy):
                    continue
                if all(edit.covers(other, last.overlay.files) for other in others):
                    seen.append(last.overlay.files)
                    mends = list(dict.fromkeys([*first.mends, *last.mends]))
                    yield Choice(last.overlay, mends, {overlay.branch: edited})
                    is_exact |= last.overlay.composed == edited
        if is_exact:  # another strategy would give the same port, and fare no better
            return


class _WordChange(NamedTuple):
    """The words that a change takes out of a port's files and puts in, each with its path."""

    lost: Counter[tuple[bytes, bytes]]
    gained: Counter[tuple[bytes, bytes]]

    @classmethod
    def between(cls, old: Files, new: Files) -> "_WordChange":
        paths = differing(old, new, respace=False)
        before, after = (
            Counter((p, word) for p in paths if p in files for word in _words(files[p].data))
            for files in (old, new)
        )
        return cls(before - after, after - before)

    def covers(self, other: LoadedOverlay, files: Files) -> bool:
        """Tell whether these overlay files change another branch's port by no more than this.

        An op that sets a whole value, or copies a whole file, would bring this branch's along.
        """
        if other.composed is None or (new := other.with_files(files).composed) is None:
            return True  # `harmed` judges a port that fails
        theirs = self.between(other.composed, new)
        return theirs.lost <= self.lost and theirs.gained <= self.gained


def _words(data: bytes) -> list[bytes]:
    """Return a file's words, less those that an op adds or drops to lay an assignment out."""
    return _LAYOUT.sub(b" ", data).split()


def _gives(overlay: LoadedOverlay, edited: Files, strategy: Strategy) -> bool:
    if overlay.composed is None or imbalance(overlay, overlay.composed):
        return False
    wrong = differing(overlay.composed, edited, respace=False)
    if wrong == [MAKEFILE] and strategy is Strategy.STRUCTURED:
        return mean_the_same(overlay.composed.get(MAKEFILE), edited.get(MAKEFILE))
    return not wrong


def _additions(
    overlay: LoadedOverlay,
    reached: Files,
    wanted: Files,
    others: Sequence[LoadedOverlay],
    may_change: Container[str],
    strategy: Strategy,
    is_scoped: bool,
) -> Iterator[Choice]:
    """Yield an overlay with new steps for every branch, and then with steps for its own."""
    revision = add_steps(overlay, reached, wanted, strategy, is_scoped=False)
    files = shared(overlay, revision)
    victims = harmed(others, files, revision, may_change)
    if not revision or not (victims or is_scoped):
        yield Choice(overlay.with_files(files), revision.mends)
    if revision:
        revision = add_steps(overlay, reached, wanted, strategy, is_scoped=True)
        files = next(scoped(overlay, revision, [other.branch for other in others]))
        notes = [scoping(overlay, victims)] if not is_scoped else []
        if not harmed(others, files, revision, ()):
            yield Choice(overlay.with_files(files), [*revision.mends, *notes])
