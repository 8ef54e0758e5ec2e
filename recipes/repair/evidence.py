"""Weighing whether a step, or a change of one, may be dropped because upstream has made it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from enum import Enum, auto

from recipes.check.lints import may_lose_its_words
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


def is_needless(op: ir.Step, port: Files) -> bool:
    """Tell whether a step that changes nothing in this port has what it is there for."""
    if isinstance(op, ir.Purge):
        return failed_ops.is_file_gone(op.path, port)
    if isinstance(op, ir.TokenAdd) and op.file in port:
        return not may_lose_its_words(op, failed_ops.parsed(port[op.file].data))
    return True


class Witness(Enum):
    """Who must confirm a removal whose subject is in none of the files at hand."""

    TEXT = auto()  # nobody, unless the port includes another's makefile
    BMAKE = auto()  # the caller will ask bmake
    PERSON = auto()  # it is a conflict


class Evidence:
    """The evidence for one overlay. `accepted` has the removals that upstream has made."""

    def __init__(
        self, overlay: LoadedOverlay, earlier: Sequence[LoadedOverlay], witness: Witness
    ) -> None:
        self.accepted: list[Removal] = []
        self._overlay = overlay
        self._earlier = earlier
        self._witness = witness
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

    def why_needed(self, step: int, port: Files) -> str:
        """Say why an op whose subject is missing may not be dropped, or return the empty string."""
        op = self._overlay.steps[step]
        if isinstance(op, ir.FileRemove):
            return "" if self.is_file_gone(step, op.path, (), port) else "it may have been moved"
        if failed_ops.has_new_condition(op, port):
            return ""
        if (removal := failed_ops.removal_by(op, port)) is None:
            return "upstream may have reworded it"
        if why := self._why_body_needed(step, removal.path, port):
            return why
        if self._survivors.files != port:  # it stays the same while ops are only dropped
            self._survivors = Survivors(port, {}, self._is_port)
        return self._objection(removal, self._survivors, port)

    def _why_body_needed(self, step: int, path: bytes, port: Files) -> str:
        """Look for the value, rule or block that an op took away from an earlier upstream."""
        op = self._overlay.steps[step]
        if not isinstance(op, ir.VarUnset | ir.TargetRemove | ir.BlockDisable):
            return ""
        for overlay in self._earlier:
            files = overlay.files_before(step)
            if path in files and (lines := failed_ops.subject_lines(op, files[path].data)):
                known = {name: lines_of(file) for name, file in files.items()}
                known[path] = [*(Counter(known[path]) - Counter(lines)).elements()]
                survivors = Survivors(port, known, self._is_port)
                return self._objection(Removal(path, tuple(lines)), survivors, port)
        is_block = isinstance(op, ir.BlockDisable)
        return "upstream may have kept the block's lines, with no condition" if is_block else ""

    def is_file_gone(self, step: int, path: bytes, lines: Sequence[bytes], port: Files) -> bool:
        """Tell whether a missing file is under no other name. `lines` are its own, if known."""
        if not failed_ops.is_file_gone(path, port):
            return False
        known = self._lines_before(step, path, lines)
        removal = Removal(path, tuple(known.get(path, lines)))
        return not self._objection(removal, Survivors(port, known, self._is_port), port)

    def _objection(self, removal: Removal, survivors: Survivors, port: Files) -> str:
        if why := survivors.of(removal):
            return why
        is_of_the_port = self._is_port and describes_the_port(removal.path)
        if is_of_the_port and self._witness is Witness.TEXT and includes_another_port(port):
            return "what it removes may have moved to another port that this one includes"
        if self._witness is Witness.PERSON:
            return "upstream seems to have made this removal"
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
