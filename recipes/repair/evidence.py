"""Weighing whether a step, or a change of one, may be dropped because upstream has made it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache

from recipes.check.lints import may_lose_its_words
from recipes.makefile import Makefile
from recipes.overlay import ir
from recipes.patch.merge import Taken
from recipes.repair import failed_ops
from recipes.repair.hunks import Judged, taken_of
from recipes.repair.loaded import Files, LoadedOverlay, Style
from recipes.repair.removals import (
    Removal,
    Survivors,
    describes_the_port,
    includes_another_port,
    opening_of,
)
from recipes.repair.steps import lines_of

_parsed = lru_cache(maxsize=1)(Makefile)  # ops that change nothing all ask about one text


def is_needless(op: ir.Step, port: Files) -> bool:
    """Tell whether a step that changes nothing in this port has what it is there for."""
    if isinstance(op, ir.Purge):
        return failed_ops.is_file_gone(op.path, port)
    if isinstance(op, ir.TokenAdd) and op.file in port:
        return not may_lose_its_words(op, _parsed(port[op.file].data))
    return True


class Evidence:
    """The evidence for one overlay. `accepted` has the removals that were found to be upstream's.

    With `asks_bmake`, the makefiles of other ports are left for bmake to search.
    """

    def __init__(
        self, overlay: LoadedOverlay, earlier: Sequence[LoadedOverlay], asks_bmake: bool
    ) -> None:
        self.accepted: list[Removal] = []
        self._overlay = overlay
        self._earlier = earlier
        self._asks_bmake = asks_bmake
        self._is_port = overlay.style in (Style.OPS, Style.LEGACY)
        self._survivors = Survivors({}, {}, self._is_port)

    def reviewed(
        self, step: int, path: bytes, judged: list[Judged], shown: Iterable[bytes], port: Files
    ) -> list[Judged]:
        """Make a conflict of each taken removal whose subject lives on.

        `shown` are the lines that the step knows the file to have had.
        """
        if not (taken := taken_of(judged)):
            return judged
        removed = [line for each in taken for line in each.expected]
        added = [line for each in taken for line in each.change.new]
        known = self._lines_before(step, path, removed) or {path: list(shown)}
        known[path] = [*(Counter(known[path]) - Counter(removed)).elements(), *added]
        survivors, lines, result = Survivors(port, known, self._is_port), lines_of(port[path]), []
        for each in judged:
            why = ""
            if isinstance(each.outcome, Taken):
                head = opening_of(lines, each.outcome.at)
                removal = Removal(path, (*head, *each.expected), (*head, *each.change.new))
                if each.expected and removal.adds_no_word:
                    why = self._objection(removal, survivors, port)
            result.append(each.as_conflict(why) if why else each)
        return result

    def against_dropping(self, step: int, port: Files) -> str | None:
        """Return None if an op whose subject is missing may be dropped, or else what was seen."""
        op = self._overlay.steps[step]
        if isinstance(op, ir.FileRemove):
            return None if self.is_file_gone(step, op.path, (), port) else ""
        if failed_ops.has_new_condition(op, port):
            return None
        if removal := failed_ops.removal_by(op, port):
            if self._survivors.files != port:  # it stays the same while ops are only dropped
                self._survivors = Survivors(port, {}, self._is_port)
            return self._objection(removal, self._survivors, port) or None
        return ""

    def is_file_gone(self, step: int, path: bytes, lines: Sequence[bytes], port: Files) -> bool:
        """Tell whether a missing file is under no other name. `lines` are its own, if known."""
        known = self._lines_before(step, path, lines)
        removal = Removal(path, tuple(known.get(path, lines)))
        survivors = Survivors(port, known, self._is_port)
        return failed_ops.is_file_gone(path, port) and not self._objection(removal, survivors, port)

    def _objection(self, removal: Removal, survivors: Survivors, port: Files) -> str:
        if why := survivors.of(removal):
            return why
        is_of_the_port = self._is_port and describes_the_port(removal.path)
        if is_of_the_port and not self._asks_bmake and includes_another_port(port):
            return "what it removes may have moved to another port that this one includes"
        self.accepted.append(removal)
        return ""

    def _lines_before(
        self, step: int, path: bytes, removed: Sequence[bytes]
    ) -> dict[bytes, list[bytes]]:
        """Return each file's lines on the first earlier upstream that has these, if any does."""
        for overlay in self._earlier:
            files = overlay.files_before(step)
            if path in files and set(lines_of(files[path])).issuperset(removed):
                return {name: lines_of(file) for name, file in files.items()}
        return {}
