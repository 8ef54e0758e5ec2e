"""A revision: what is to become of an overlay's steps on one branch, however it is written."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from protocol.messages import NewFile
from recipes.overlay import ir

MendKind: TypeAlias = Literal[
    "placed",
    "merged",
    "refreshed",
    "dropped",
    "reordered",
    "moved",
    "copied",
    "rewritten",
    "added",
    "scoped",
]


class Mend(NamedTuple):
    """One thing that was done to an overlay, for its maintainer to read."""

    kind: MendKind
    path: str  # from the overlay root
    line: int | None
    detail: str


@dataclass
class Revision:
    """Changes to an overlay. Each `int` is the index of one of its steps."""

    replaced: dict[int, list[ir.Op]] = field(default_factory=dict)  # by no ops, if it is dropped
    contents: dict[int, NewFile] = field(default_factory=dict)  # of the file that the step reads
    hoisted: dict[int, int] = field(default_factory=dict)  # the step that it is put above
    added: list[ir.Op] = field(default_factory=list)
    files: dict[bytes, NewFile | None] = field(default_factory=dict)  # such as new ops read
    mends: list[Mend] = field(default_factory=list)
    doubts: list[tuple[int, str]] = field(default_factory=list)  # of steps that it leaves alone

    @property
    def steps(self) -> set[int]:
        """The steps that it changes."""
        return {*self.replaced, *self.contents, *self.hoisted}

    def __bool__(self) -> bool:
        return bool(self.steps or self.added or self.files)
