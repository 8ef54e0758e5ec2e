"""The choices that make an overlay compose to a wanted port."""

from collections.abc import Container, Iterator, Sequence

from recipes.compose.port import MAKEFILE
from recipes.migrate.suggest import differing
from recipes.repair.choices import Choice, choices, harmed, scoping
from recipes.repair.loaded import Files, LoadedOverlay
from recipes.repair.saving import add_steps, revise_steps, unfinished
from recipes.repair.walk import Walk
from recipes.repair.writing import scoped, shared


def reaching(
    walk: Walk,
    edited: Files,
    others: Sequence[LoadedOverlay],
    may_change: Container[str],
    is_sturdy: bool = False,
    is_scoped: bool = False,
) -> Iterator[Choice]:
    """Yield the choices whose port is `edited`, the best first.

    With `is_sturdy`, the first have `mk` ops, and so a Makefile that bmake must compare. A branch
    that `may_change` gets the edits too, unless they are `is_scoped` or it would fail. But where a
    step fails here and not there, the mending of that step is never passed on.
    """
    overlay, seen = walk.overlay, list[Files]()
    wanted = unfinished(overlay, walk.files, edited)
    for sturdy in (True, False) if is_sturdy else (False,):
        revision, reached = revise_steps(walk, wanted, sturdy)
        firsts = choices(overlay, revision, others, () if walk.failed else may_change, is_scoped)
        for first in firsts if revision else [Choice(overlay, [])]:
            rest = [other.with_files(first.overlay.files) for other in others]
            for last in _additions(
                first.overlay, reached, wanted, rest, may_change, sturdy, is_scoped
            ):
                composed = last.overlay.composed
                wrong = (
                    set(differing(composed, edited, respace=False))
                    if composed is not None
                    else {b""}
                )
                if wrong <= ({MAKEFILE} if sturdy else set()) and last.overlay.files not in seen:
                    seen.append(last.overlay.files)
                    mends = list(dict.fromkeys([*first.mends, *last.mends]))
                    yield Choice(last.overlay, mends, {overlay.branch: edited})


def _additions(
    overlay: LoadedOverlay,
    reached: Files,
    wanted: Files,
    others: Sequence[LoadedOverlay],
    may_change: Container[str],
    is_sturdy: bool,
    is_scoped: bool,
) -> Iterator[Choice]:
    """Yield an overlay with new steps for every branch, and then with steps for its own."""
    revision = add_steps(overlay, reached, wanted, is_sturdy, is_scoped=False)
    files = shared(overlay, revision)
    victims = harmed(others, files, revision, may_change)
    if not revision or not (victims or is_scoped):
        yield Choice(overlay.with_files(files), revision.mends)
    if revision:
        revision = add_steps(overlay, reached, wanted, is_sturdy, is_scoped=True)
        files = next(scoped(overlay, revision, [other.branch for other in others]))
        notes = [scoping(overlay, victims)] if not is_scoped else []
        if not harmed(others, files, revision, ()):
            yield Choice(overlay.with_files(files), [*revision.mends, *notes])
