"""The ways to write a revision that do no harm on another branch, as far as composing can tell."""

from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple

from protocol.diagnostics import quote, show
from recipes.makefile import Makefile
from recipes.migrate.suggest import differing
from recipes.overlay.spelling import DOPS, STATUS, TOML
from recipes.repair.assumptions import Assumptions
from recipes.repair.loaded import Files, LoadedOverlay, Style
from recipes.repair.revision import Mend, Revision
from recipes.repair.writing import scoped, shared

_IN_ORDER = "to keep their order, the later ops are now for the pinned and named branches alone"


class Choice(NamedTuple):
    """New files for an overlay, which have yet to be proven with bmake.

    `meant` has, by branch, a port that bmake must be unable to tell from the composed one.
    """

    overlay: LoadedOverlay
    mends: list[Mend]
    meant: Mapping[str, Files] = {}
    elsewhere: Mapping[bytes, Files] = {}  # the new files of other overlays, by their names
    assumptions: Assumptions | None = None  # for bmake to confirm


def choices_for(
    overlay: LoadedOverlay,
    revision: Revision,
    others: Sequence[LoadedOverlay],
    may_change: Container[str] = (),
    is_scoped: bool = False,
) -> Iterator[Choice]:
    """Yield the revision written for every branch, and then for this one alone, each if harmless.

    `others` are the overlay on the other pinned branches. Their ports must stay as they are, but on
    a branch that `may_change` it is enough that they still compose.
    """
    first = overlay.with_files(shared(overlay, revision, may_change))
    if (goal := first.composed) is None or imbalance(first, goal):
        return
    if not (victims := harmed(others, first.files, revision, may_change)) and not is_scoped:
        yield Choice(first, revision.mends)
    branches = [other.branch for other in others]
    ways = scoped(overlay, revision, branches) if others or is_scoped else ()
    for keeps_order, files in enumerate(ways):
        own = overlay.with_files(files)
        is_same = own.composed is not None and not differing(own.composed, goal, respace=True)
        if is_same and not harmed(others, files, revision, ()):
            note = scoping(overlay, victims)
            if keeps_order:
                note = note._replace(
                    detail=_IN_ORDER if is_scoped else f"{note.detail}; {_IN_ORDER}"
                )
            notes = [note] if keeps_order or not is_scoped else []
            yield Choice(own, [*revision.mends, *notes])


def harmed(
    others: Sequence[LoadedOverlay], files: Files, revision: Revision, may_change: Container[str]
) -> list[str]:
    """Return the branches on which these files, written for a revision, would do harm."""
    drops = any(mend.kind == "dropped" for mend in revision.mends)
    return [old.branch for old in others if _harms(old, old.with_files(files), drops, may_change)]


def scoping(overlay: LoadedOverlay, victims: Sequence[str]) -> Mend:
    others = ", ".join(victims) or "another pinned target"
    detail = f"this is for {overlay.branch} alone, since it would not do for {others}"
    return Mend("scoped", show(overlay.home), None, detail)


def _harms(old: LoadedOverlay, new: LoadedOverlay, drops: bool, may_change: Container[str]) -> bool:
    if old.composed is None:  # it is to be mended there too, and must lose nothing until then
        return drops and bool(differing(old.outcome[0], new.outcome[0], respace=True))
    if new.composed is None:
        return True
    if old.branch in may_change:
        return False
    return bool(differing(old.composed, new.composed, respace=True) or _codes(new) - _codes(old))


def _codes(overlay: LoadedOverlay) -> Counter[str]:
    return Counter(each.diagnostic.code for each in overlay.findings if each.diagnostic)


def imbalance(overlay: LoadedOverlay, composed: Files) -> str:
    """Say which changed framework file has unbalanced blocks. Few ports may read it to find out."""
    if overlay.style is not Style.SPECIAL:
        return ""
    changed = (p for p in composed if p.endswith(b".mk") and composed[p] != overlay.base.get(p))
    for path in sorted(changed):
        if found := Makefile(composed[path].data).imbalance:
            return f"in {quote(path)}, on line {found[0]}, {found[1]}"
    return ""


def without_idle_file(choice: Choice) -> Choice:
    """Return a choice without its `overlay.dops`, if that is left with nothing to do."""
    overlay, directory = choice.overlay, choice.overlay.directory
    is_idle = directory and directory.facts.type == "port" and not directory.facts.total_ops
    if not is_idle or DOPS not in overlay.files or overlay.files.keys() - {DOPS, STATUS, TOML}:
        return choice
    bare = overlay.with_files({path: file for path, file in overlay.files.items() if path != DOPS})
    if bare.style is Style.OPS or bare.type != "port":  # the other files would take its place
        return choice
    mend = Mend("dropped", show(overlay.home + b"/" + DOPS), None, "it has no op left")
    return choice._replace(overlay=bare, mends=[*choice.mends, mend])
