"""What a patch says, whichever format it was written in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from itertools import takewhile
from typing import Literal, NamedTuple, TypeAlias

NO_FILE = b"/dev/null"

Mark: TypeAlias = Literal[" ", "-", "+"]


def physical_lines(data: bytes) -> list[bytes]:
    """Split at `\\n` and nothing else. Each line keeps its `\\n`, which only the last may lack."""
    *ended, last = data.split(b"\n")
    lines = [line + b"\n" for line in ended]
    return [*lines, last] if last else lines


class HunkLine(NamedTuple):
    mark: Mark  # context, removed or added
    text: bytes


@dataclass(frozen=True)
class Hunk:
    """One run of changed lines, with its context.

    `old_start` and `new_start` count the lines above it, before and after the patch.
    """

    line: int  # where it begins in the patch
    old_start: int
    new_start: int
    lines: tuple[HunkLine, ...]

    def texts(self, marks: str) -> list[bytes]:
        """Return the text of each line that has one of these marks."""
        return [text for mark, text in self.lines if mark in marks]

    @cached_property
    def old(self) -> list[bytes]:
        """The lines that it looks for."""
        return self.texts(" -")

    @cached_property
    def new(self) -> list[bytes]:
        """The lines that it leaves in their place: its result."""
        return self.texts(" +")

    @cached_property
    def leading(self) -> int:
        """The number of context lines above its first change."""
        return len(list(takewhile(_is_context, self.lines)))

    @cached_property
    def trailing(self) -> int:
        """The number of context lines below its last change."""
        return len(list(takewhile(_is_context, reversed(self.lines[self.leading :]))))

    def trimmed(self, head: int, tail: int) -> "Hunk":
        """Return the same hunk without that many lines of context at each end."""
        if not head and not tail:
            return self
        lines = self.lines[head : len(self.lines) - tail]
        return Hunk(self.line, self.old_start + head, self.new_start + head, lines)


def _is_context(line: HunkLine) -> bool:
    return line.mark == " "


class Header(NamedTuple):
    """One of the two lines that name a part's file."""

    name: bytes = b""  # empty if the line is missing
    is_dated_1970: bool = False


@dataclass(frozen=True)
class Part:
    """The hunks for one file."""

    line: int  # where it begins in the patch
    old: Header
    new: Header
    hunks: tuple[Hunk, ...]
    is_unified: bool = True  # otherwise it is a context diff
    is_crlf: bool = False  # the patch itself was saved with CRLF line ends
    is_executable: bool = False  # git says so of a new file
    has_git_prefixes: bool = False  # such as a/ and b/
    last_line: int = 0

    @property
    def names(self) -> list[bytes]:
        """The old and the new name, leaving out one that is missing or is /dev/null."""
        return [header.name for header in (self.old, self.new) if header.name not in (b"", NO_FILE)]

    @property
    def starts_from_nothing(self) -> bool:
        """Whether it can apply where there is no file."""
        first = self.hunks[0]
        return not first.old and (first.old_start == 0 or self.old.name == NO_FILE)

    # `diff -N` dates an absent file 1970, but so are real files in reproducible archives. The date
    # therefore counts only where that side has no lines.
    @property
    def creates(self) -> bool:
        is_dated = self.old.is_dated_1970 and self.starts_from_nothing
        return is_dated or self.old.name == NO_FILE

    @property
    def deletes(self) -> bool:
        last = self.hunks[-1]
        is_dated = self.new.is_dated_1970 and not last.new and last.new_start == 0
        return is_dated or self.new.name == NO_FILE

    def with_lines(self, change: Callable[[HunkLine], bytes]) -> "Part":
        """Return the same part, with each line's text replaced by what `change` gives."""
        hunks = (
            replace(hunk, lines=tuple(HunkLine(line.mark, change(line)) for line in hunk.lines))
            for hunk in self.hunks
        )
        return replace(self, hunks=tuple(hunks))


class FaultKind(Enum):
    """The kinds of `Fault`."""

    NO_DIFF = auto()  # nothing in the file is a diff
    NO_HEADER = auto()  # a hunk names no file
    BAD_HUNK = auto()  # its first line is garbled, or its lines do not match its counts
    OTHER_FORMAT = auto()  # a normal diff or an ed script
    GIT_CHANGE = auto()  # what git says without a hunk: a rename, a mode, a symlink, an empty file
    BINARY = auto()
    PAST_COUNTS = auto()  # an added or removed line follows the last one that its hunk counts
    NO_HUNK = auto()  # a header has no hunk
    ONLY_IN = auto()  # `diff -r` without `-N` names a file, and leaves out its lines


class Fault(NamedTuple):
    """A line of a patch that stands for a change, and is in no hunk that could be read."""

    kind: FaultKind
    line: int
    text: bytes


class Patch(NamedTuple):
    """A parsed patch: the parts that could be read, and the faults in the rest."""

    parts: list[Part]
    faults: list[Fault]
