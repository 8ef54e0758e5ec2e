"""Recording what a recipe reads and needs as it runs."""

from collections.abc import Awaitable, Callable
from typing import TypeAlias

from coordinator.engine.catalog import NEVER
from coordinator.engine.inputs import Inputs
from protocol.diagnostics import Diagnostic
from protocol.labels import Label
from protocol.messages import Note, Outcome
from protocol.objects import Node
from store.traces import UNCACHED, Input, Reads, Rows, Shallow, View, node_fingerprint

Needs: TypeAlias = Callable[[list[Label]], Awaitable[list[Outcome]]]


class Record:
    """The dependencies of one run of one recipe, which become its shallow trace.

    Every input reaches the recipe through here, so none can go unrecorded.
    """

    __slots__ = (
        "_borrowed",
        "_need",
        "_needs",
        "_peeked",
        "_quiet",
        "_rows",
        "diagnostics",
        "inputs",
        "label",
    )

    def __init__(self, label: Label, inputs: Inputs, need: Needs) -> None:
        self.label = label
        self.inputs = inputs
        self.diagnostics: list[Diagnostic] = []
        self._need = need
        self._rows: Rows = {}
        self._borrowed: tuple[int, ...] = ()
        self._quiet: tuple[int, ...] = ()
        self._peeked: dict[Label, tuple[Outcome, set[bytes]]] = {}
        self._needs: list[tuple[list[Label], list[Outcome]]] = []

    def read(self, leaf: Input) -> None:
        """Depend on an input."""
        self._rows[leaf] = self.inputs.fingerprint(leaf)

    def forbid_reuse(self) -> None:
        """Add a row that never holds, so that the next request runs the recipe again."""
        self._rows[UNCACHED] = NEVER

    def config(self, key: str) -> str | None:
        self.read(Input(Reads.CONFIG, key.encode()))
        return self.inputs.config(key)

    def source(self, path: bytes) -> Node | None:
        node = self.inputs.source(path)
        self._rows[Input(Reads.SOURCE, path)] = node_fingerprint(node)
        return node

    def glob(self, pattern: bytes, content: bool) -> dict[bytes, Node]:
        """Return the matches. Depend on their names and kinds, and if asked on their `content`."""
        self.read(leaf := Input(Reads.GLOB if content else Reads.LISTING, pattern))
        return self.inputs.glob(leaf)

    async def need(self, labels: list[Label], quiet: bool = False) -> list[Outcome]:
        """Resolve targets and depend on their outcomes. If `quiet`, leave out their notes."""
        outcomes = await self._need(labels)
        if quiet:
            self._quiet += (len(self._needs),)
        self._needs.append((labels, outcomes))
        return outcomes

    async def peek(self, labels: list[Label]) -> list[Outcome]:
        """Resolve targets, but depend only on the paths that are later passed to `used`."""
        outcomes = await self._need(labels)
        for label, outcome in zip(labels, outcomes, strict=True):
            self._peeked.setdefault(label, (outcome, set()))
        return outcomes

    def used(self, label: Label, paths: list[bytes]) -> None:
        """Depend on these paths in the output of a target that was peeked at."""
        self._peeked[label][1].update(paths)

    async def borrow(self, labels: list[Label]) -> list[Outcome]:
        """Need targets for a user's recipe, and keep their notes apart as borrowed.

        They may be any targets, on any branch.
        """
        self._borrowed += (len(self._needs),)
        return await self.need(labels)

    def trace(self, outcome: Outcome, facts: bytes = b"") -> Shallow:
        """Return the shallow trace of the finished run."""
        note = None
        if outcome.failed or self.diagnostics or facts:
            note = Note(self.label.on(""), outcome.failed, self.diagnostics, facts)
        views = []
        for label, (seen, used) in self._peeked.items():
            if paths := sorted(used):
                views.append(View(label, paths, self.inputs.parts_fingerprint(seen, paths)))
        return Shallow(self._rows, self._needs, outcome, note, self._borrowed, self._quiet, views)
