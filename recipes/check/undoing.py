"""Finding the steps that a later one undoes, so that the port ends the same without them.

The proof is to run the later steps again without the one in question. Doing that for every step
would cost the square of their number, so each is run only as far as the last step that gives cause
for suspicion: one that takes back its lines or words, or that replaces what holds them. Suspicion
decides only what is tried, and so can hide a finding but never invent one.
"""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator

from recipes.check.replay import Replay
from recipes.ops import apply_steps, paths_read
from recipes.ops.folder import Entry
from recipes.overlay import ir

_EDITS_IN_PLACE = ir.MkOp | ir.TextOp | ir.PatchApply
_REPLACES_A_BLOCK = ir.TargetSet | ir.TargetRemove | ir.BlockSet


def find_undone(played: Replay) -> dict[int, int]:
    """Map each step that the port would end the same without to the step that undoes it."""
    count = len(played.steps)
    # Nothing is known of how the port would end once a step has failed.
    first = max((n for n in range(count) if played.failed(n)), default=-1) + 1
    users = _Users(played)
    candidates = [n for n in range(first, count) if users.after(n, played.changed[n], count, 1)]
    if not candidates:
        return {}
    sources = (
        _taken_back(played, bytes.splitlines),
        _taken_back(played, bytes.split),
        _next_replacement(played),
        _next_of_that_name(played),
        _gaps_replaced(played),
    )
    undone: dict[int, int] = {}
    for index in reversed(candidates):
        suspects = [found[index] for found in sources if index in found]
        if not any(played.difference(index, path).new for path in played.changed[index]):
            suspects += users.after(index, played.changed[index], count, 1)
        # A step that only edits the same line again passes it on to whatever undoes that step.
        suspects += [undone[suspect] for suspect in suspects if suspect in undone]
        if suspects and (later := _undoer(played, users, index, max(suspects))) is not None:
            undone[index] = later
    return undone


class _Users:
    """An index of the steps that read or write each file."""

    def __init__(self, played: Replay) -> None:
        self.paths = [
            {*changed, *paths_read([step], played.overlay), *_subject(step)}
            for step, changed in zip(played.steps, played.changed, strict=True)
        ]
        self._steps: dict[bytes, list[int]] = defaultdict(list)
        for index, paths in enumerate(self.paths):
            for path in paths:
                self._steps[path].append(index)

    def after(
        self, index: int, paths: Iterable[bytes], last: int, most: int | None = None
    ) -> list[int]:
        """Return the steps after `index`, up to `last`, that use these files; `most` for each."""
        found: set[int] = set()
        for steps in map(self._steps.__getitem__, paths):
            start, stop = bisect_right(steps, index), bisect_right(steps, last)
            found.update(steps[start : stop if most is None else min(stop, start + most)])
        return sorted(found)


def _subject(step: ir.Step) -> Iterator[bytes]:
    """Yield the file that a step would write or remove, even if it had no need to."""
    if isinstance(step, ir.FileCopy | ir.FileMaterialize):
        yield ir.clean_path(step.dst) or step.dst
    elif isinstance(step, ir.FileRemove | ir.Purge):
        yield ir.clean_path(step.path) or step.path


def _undoer(played: Replay, users: _Users, index: int, last: int) -> int | None:
    """Return the step, up to `last`, after which it makes no difference whether `index` ran."""
    paths, port = played.changed[index], played.port
    without: dict[bytes, Entry | None] = {path: played.entry(index, path) for path in paths}
    for later in users.after(index, paths, last):
        files = {path: played.entry(later, path) for path in users.paths[later]} | without
        port = port.holding({path: entry for path, entry in files.items() if entry})
        remarks = apply_steps([played.steps[later]], port, played.overlay)
        differing = {
            path
            for path in {*files, *port.entries}
            if port.entries.get(path) != played.entry(later + 1, path)
        }
        if differing - paths or any(remark.status == "failed" for remark in remarks):
            return None  # the later step needs this one, or carries its effect to another file
        if not differing:
            return later if paths & played.changed[later] else None  # else it only repeats it
        without = {path: port.entries.get(path) for path in paths}
    return None


def _taken_back(played: Replay, split: Callable[[bytes], list[bytes]]) -> dict[int, int]:
    """Map each step to the one that takes back the last of the lines, or words, that it added.

    A step that added none is taken back by the first that brings back one of those it removed.
    """
    adders: dict[tuple[bytes, bytes], list[int]] = defaultdict(list)
    removers: dict[tuple[bytes, bytes], list[int]] = defaultdict(list)
    standing: Counter[int] = Counter()
    taken: dict[int, int] = {}
    for index, paths in enumerate(played.changed):
        for path in paths:
            difference = played.difference(index, path)
            removed, added = _net(split(difference.old), split(difference.new))
            for piece in removed.elements():
                if stack := adders[path, piece]:
                    standing[adder := stack.pop()] -= 1
                    if not standing[adder]:
                        taken[adder] = index
                if not added:
                    removers[path, piece].append(index)
            for piece in added.elements():
                if stack := removers[path, piece]:
                    taken.setdefault(stack.pop(), index)
                adders[path, piece].append(index)
                standing[index] += 1
    return taken


def _net(old: list[bytes], new: list[bytes]) -> tuple[Counter[bytes], Counter[bytes]]:
    """Return what was removed and what was added. Most of a long line is in both."""
    before, after = Counter(old).items(), Counter(new).items()
    lost, gained = Counter(dict(before - after)), Counter(dict(after - before))
    return lost - gained, gained - lost


def _next_replacement(played: Replay) -> dict[int, int]:
    """Map each step to the one by which all its files have been replaced or removed as a whole."""
    upcoming: dict[bytes, int] = {}
    found: dict[int, int] = {}
    for index in reversed(range(len(played.steps))):
        paths = played.changed[index]
        if replacers := [upcoming[path] for path in paths if path in upcoming]:
            found[index] = max(replacers)
        if not isinstance(played.steps[index], _EDITS_IN_PLACE):
            upcoming |= dict.fromkeys(paths, index)
    return found


def _next_of_that_name(played: Replay) -> dict[int, int]:
    """Map each op on a variable, rule or block to the next that sets or removes the same one."""
    upcoming: dict[tuple[bytes, bytes], int] = {}
    found: dict[int, int] = {}
    for index, step in reversed(list(enumerate(played.steps))):
        name = step.condition if isinstance(step, ir.BlockSet) else getattr(step, "name", None)
        if isinstance(step, ir.MkOp) and name and played.changed[index]:
            if (step.file, name) in upcoming:
                found[index] = upcoming[step.file, name]
            if isinstance(step, ir.VarSet | ir.VarUnset | _REPLACES_A_BLOCK):
                upcoming[step.file, name] = index
    return found


def _gaps_replaced(played: Replay) -> dict[int, int]:
    """Map each step that only removed lines to the one that replaces the rule or block there."""
    beside: dict[tuple[bytes, bytes], list[int]] = defaultdict(list)
    found: dict[int, int] = {}
    for index, paths in enumerate(played.changed):
        for path in paths:
            difference = played.difference(index, path)
            if isinstance(played.steps[index], _REPLACES_A_BLOCK):
                for line in (*difference.old.splitlines(), difference.above):
                    found |= dict.fromkeys(beside.pop((path, line), ()), index)
            if not difference.new:
                beside[path, difference.above].append(index)
    return found
