"""A Makefile and the few edits that every `mk` op is made of. Each returns the new file."""

from collections.abc import Sequence

from protocol.diagnostics import Code
from recipes.makefile import Makefile
from recipes.ops.lines import Text
from recipes.ops.matching import AtLines, at_most_one


class Editor(Makefile):
    """A parsed Makefile whose blocks balance. An edit returns new bytes, and leaves it as it is."""

    def __init__(self, data: bytes, earlier: Makefile | None = None) -> None:
        self.unchanged = data
        self._text = Text(data)
        super().__init__(self._text.data, earlier)
        if self.imbalance:
            number, reason = self.imbalance
            raise AtLines(
                Code.E_APPLY_PARSE_FAILED,
                lambda numbered: f"line {numbered(number)}: {reason}",
                "balance the blocks; an earlier op or patch may have cut one",
            )

    def one(self, matches: Sequence[int], subject: str, remedy: str) -> int | None:
        """Return the only line index in `matches`, or None. Several are an error."""
        return at_most_one(matches, subject, lambda index: self.lines[index].number, remedy)

    def holds(self, lines: Sequence[bytes], start: int, stop: int = 0) -> bool:
        """Return whether the file has `lines` at index `start`, reaching at least to `stop`."""
        text = self._text.render(lines)
        found = self._text.data.startswith(text, self.offset(start))
        runs_on = text.rstrip(b"\r\n").endswith(b"\\")  # into a line that is not ours to replace
        return found and (runs_on or len(text) >= len(self.text(start, stop)))

    def holds_anywhere(self, lines: Sequence[bytes]) -> bool:
        """Return whether the file has `lines` at the start of any logical line."""
        text, data = self._text.render(lines), self._text.data
        return text in data and any(data.startswith(text, line.offset) for line in self.lines)

    def replace(self, start: int, stop: int, lines: Sequence[bytes]) -> bytes:
        """Replace the lines from `start` up to `stop`.

        Nothing changes if the result is already in place, which is what makes ops repeatable.
        """
        if lines and self.holds(lines, start, stop):
            return self.unchanged
        return self._splice(start, stop, lines)

    def insert(self, point: int, lines: Sequence[bytes]) -> bytes:
        return self._splice(point, point, lines)

    def insert_paragraph(self, lines: Sequence[bytes]) -> bytes:
        """Insert `lines` at the tail point, with a blank line below, unless the file has them."""
        if self.holds_anywhere(lines):
            return self.unchanged
        point = self.tail_point()
        return self.insert(point, lines if point == len(self.lines) else [*lines, b""])

    def _splice(self, start: int, stop: int, lines: Sequence[bytes]) -> bytes:
        before = self.text(0, start)
        if lines and start == len(self.lines) and before.endswith((b"\\\n", b"\\\r\n")):
            lines = [b"", *lines]  # or the file's last line would continue into ours
        after = self.text(stop, len(self.lines))
        return self._text.finish(before + self._text.render(lines) + after)
