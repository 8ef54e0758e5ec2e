"""A plan's steps, run one at a time, with the port as it was before and after each."""

from collections.abc import Iterable
from functools import lru_cache

from protocol.client import Client
from protocol.messages import NewFile
from protocol.objects import Node, Tree
from recipes import ir
from recipes.arguments import arguments_of
from recipes.folders import load, open_folder
from recipes.makefile import Makefile
from recipes.ops import Folder, Remark, apply_steps, paths_read
from recipes.ops.folder import Entry, clean_path
from recipes.plan import FILES, Plan
from recipes.port import base_of, rewrites

State = dict[bytes, Entry]

_parse = lru_cache(maxsize=16)(Makefile)


class Replay:
    """`states[n]` is the port before step n. The last is the port after them all."""

    def __init__(self, steps: tuple[ir.Step, ...], port: Folder, overlay: Folder) -> None:
        self.steps = steps
        self.port = port
        self.overlay = overlay
        self.states = [dict(port.entries)]
        self.remarks: list[list[Remark]] = []
        self.changed: list[set[bytes]] = []
        for step in steps:
            self.remarks.append(apply_steps([step], port, overlay, lints=True))
            before, after = self.states[-1], dict(port.entries)
            self.states.append(after)
            touched = {path for path, entry in after.items() if entry is not before.get(path)}
            differing = {path for path in touched if before.get(path) != after[path]}
            self.changed.append(differing | (before.keys() - after.keys()))

    def applied(self, index: int) -> bool:
        return all(remark.status == "applied" for remark in self.remarks[index])

    def text(self, state: int, path: bytes) -> bytes:
        """Of a file that some step reads or writes."""
        entry = self.states[state].get(clean_path(path) or path)
        return self.port.data(entry) if entry else b""

    def makefile(self, state: int, path: bytes) -> Makefile:
        return _parse(self.text(state, path))

    def ends_alike_without(self, index: int) -> bool:
        self.port.entries = dict(self.states[index])
        remarks = apply_steps(self.steps[index + 1 :], self.port, self.overlay)
        failed = any(remark.status == "failed" for remark in remarks)
        return not failed and self.port.entries == self.states[-1]


async def replay(client: Client, origin: bytes, plan: Plan, carried: Tree) -> Replay | None:
    """None if there is no base."""
    port = await open_folder(client, "the port", await base_of(client, origin, plan.type, carried))
    if not port.entries:
        return None
    overlay = await open_folder(client, "the overlay directory", carried.get(FILES))
    return await replay_on(client, plan.steps, port, overlay)


async def replay_on(
    client: Client, steps: tuple[ir.Step, ...], port: Folder, overlay: Folder
) -> Replay:
    await load(client, overlay, overlay.entries)
    await load(client, port, paths_read(steps, overlay))
    done = Replay(steps, port, overlay)
    replaced = (path for paths in done.changed for path in paths)
    await client.load(_nodes(done.states[0].get(path) for path in replaced))
    return done


async def finished(client: Client, state: State) -> dict[bytes, NewFile]:
    """A state as the port would be composed from it, with every file's bytes."""
    await client.load(_nodes(state.values()))
    entries = state | await rewrites(client, arguments_of(client).policy, state)
    return {
        path: NewFile(entry.kind, client.loaded(entry)) if isinstance(entry, Node) else entry
        for path, entry in entries.items()
        if entry
    }


def _nodes(entries: Iterable[Entry | None]) -> list[Node]:
    return [entry for entry in entries if isinstance(entry, Node)]
