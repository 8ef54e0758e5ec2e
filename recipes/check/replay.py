"""A plan's steps, run one at a time, with the port as it was before and after each."""

from bisect import bisect_right
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import NamedTuple

from protocol.client import Client
from protocol.messages import NewFile
from protocol.objects import Node, Tree
from recipes.compose.arguments import arguments_of
from recipes.compose.plan import FILES, Plan
from recipes.compose.port import base_of, rewrites
from recipes.makefile import Makefile
from recipes.ops import Folder, Remark, apply_steps, paths_read
from recipes.ops.fetching import load, open_folder
from recipes.ops.folder import Entry
from recipes.overlap import common_lines
from recipes.overlay import ir

State = dict[bytes, Entry]


class ChangedLines(NamedTuple):
    """The whole lines from a step's first change in a file to its last, before and after."""

    old: bytes
    new: bytes
    above: bytes  # the line before them, without its end


class Replay:
    """The result of running steps one at a time. Creating it runs them, and changes `port`.

    *State* n is the port before step n, and the last state is the port after them all. Only each
    file's versions are kept, since a copy of each state would cost steps times files. `apply`, if
    given, runs each step in place of `apply_steps`.
    """

    def __init__(
        self,
        steps: tuple[ir.Step, ...],
        port: Folder,
        overlay: Folder,
        apply: Callable[[ir.Step, Folder], list[Remark]] | None = None,
    ) -> None:
        self.steps = steps
        self.port = port
        self.overlay = overlay
        self.remarks: list[list[Remark]] = []  # by step
        self.changed: list[set[bytes]] = []  # by step, the paths that it changed
        self._parsed: Makefile | None = None
        self._first = dict(port.entries)
        # By path, each version of the file, with the first state that has it.
        self._versions: dict[bytes, list[tuple[int, Entry | None]]] = {}
        self._differences: dict[tuple[int, bytes], ChangedLines] = {}
        for index, step in enumerate(steps):
            known = len(port.changes)
            self.remarks.append(
                apply(step, port) if apply else apply_steps([step], port, overlay, lints=True)
            )
            touched = {change.path for change in port.changes[known:]}
            self.changed.append({p for p in touched if port.entries.get(p) != self.entry(index, p)})
            for path in self.changed[index]:
                self._versions.setdefault(path, []).append((index + 1, port.entries.get(path)))

    def applied(self, index: int) -> bool:
        return all(remark.status == "applied" for remark in self.remarks[index])

    def failed(self, index: int) -> bool:
        return any(remark.status == "failed" for remark in self.remarks[index])

    def entry(self, state: int, path: bytes) -> Entry | None:
        """Return the file that a clean path has in that state."""
        versions = self._versions.get(path, ())
        count = bisect_right(versions, state, key=itemgetter(0))
        return versions[count - 1][1] if count else self._first.get(path)

    def state(self, state: int) -> State:
        """Return all the files of a state."""
        entries = ((path, self.entry(state, path)) for path in {**self._first, **self._versions})
        return {path: entry for path, entry in entries if entry}

    def text(self, state: int, path: bytes) -> bytes:
        """Return a file's bytes in a state. Only files that a step reads or writes are loaded."""
        entry = self.entry(state, ir.clean_path(path) or path)
        return self.port.data(entry) if entry else b""

    def makefile(self, state: int, path: bytes) -> Makefile:
        """Parse a file as it is in a state, reusing what it can of the last parse."""
        self._parsed = Makefile(self.text(state, path), self._parsed)
        return self._parsed

    def difference(self, index: int, path: bytes) -> ChangedLines:
        """Return what a step did to one file."""
        if (index, path) not in self._differences:
            old, new = self.text(index, path), self.text(index + 1, path)
            start, tail = common_lines(old, new)
            above = old[old.rfind(b"\n", 0, max(start - 1, 0)) + 1 : start].rstrip(b"\r\n")
            found = ChangedLines(old[start : len(old) - tail], new[start : len(new) - tail], above)
            self._differences[index, path] = found
        return self._differences[index, path]


async def replay(client: Client, origin: bytes, plan: Plan, plan_files: Tree) -> Replay | None:
    """Replay a plan on its base, or return None if there is no base."""
    port = await open_folder(
        client, "the port", await base_of(client, origin, plan.type, plan_files)
    )
    if not port.entries:
        return None
    overlay = await open_folder(client, "the overlay directory", plan_files.get(FILES))
    return await replay_on(client, plan.steps, port, overlay)


async def replay_on(
    client: Client, steps: tuple[ir.Step, ...], port: Folder, overlay: Folder
) -> Replay:
    """Load the files that the steps need, and replay them on `port`."""
    await load(client, overlay, overlay.entries)
    await load(client, port, paths_read(steps, overlay))
    done = Replay(steps, port, overlay)
    replaced = (path for paths in done.changed for path in paths)
    await client.load(_nodes(done.entry(0, path) for path in replaced))
    return done


async def read_state(client: Client, state: State) -> dict[bytes, NewFile]:
    """Return the files of a state, each with its bytes."""
    await client.load(_nodes(state.values()))
    return {
        path: NewFile(entry.kind, client.loaded(entry)) if isinstance(entry, Node) else entry
        for path, entry in state.items()
    }


async def finished(client: Client, state: State) -> dict[bytes, NewFile]:
    """Return the files of the port that a state would be composed into, with the rewrite rules."""
    files = await read_state(client, state)
    edits = await rewrites(client, arguments_of(client).policy, state)
    return files | {path: new for path, new in edits.items() if isinstance(new, NewFile)}


def _nodes(entries: Iterable[Entry | None]) -> list[Node]:
    return [entry for entry in entries if isinstance(entry, Node)]
