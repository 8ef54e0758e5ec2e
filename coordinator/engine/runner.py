"""Running one target's recipe, in a worker or as a user's command, and answering its requests."""

from collections import defaultdict
from collections.abc import Awaitable, Callable
from typing import TypeAlias

from coordinator.api import Command
from coordinator.engine.catalog import Catalog, Recipe
from coordinator.engine.inputs import Inputs
from coordinator.engine.record import Needs, Record
from coordinator.engine.workers import Job, Pool, Query, WorkerLost
from coordinator.runtime.progress import Progress
from coordinator.snapshots.content import Content
from protocol import globs
from protocol import messages as m
from protocol.diagnostics import Code, Problem, quote
from protocol.framing import ProtocolError
from protocol.labels import Label
from protocol.objects import BlobId, Node, decode_tree, is_inside
from store import Store
from store.traces import Shallow

# Runs a user's recipe, with the tree so far if it is a hook.
Launch: TypeAlias = Callable[[Command, Record, m.Outcome | None], Awaitable[m.Outcome]]

_ATTEMPTS = 3  # a worker that dies takes its other, innocent jobs with it


class Runner:
    def __init__(
        self,
        store: Store,
        content: Content,
        pool: Pool,
        catalog: Catalog,
        launch: Launch,
        progress: Progress,
    ) -> None:
        # How many of one `need`'s targets are worked on at once.
        self.width = max(8, pool.size)
        self.catalog = catalog
        self.tallies: dict[str, list[Label]] = defaultdict(list)  # who did each deed
        self._store = store
        self._content = content
        self._pool = pool
        self._launch = launch
        self._progress = progress
        self._records: dict[Job, Record] = {}

    async def run(self, label: Label, inputs: Inputs, need: Needs) -> Shallow:
        recipe = self.catalog.recipe_of(label)
        if recipe.command:
            record = Record(label, inputs, need)
            trace = record.trace(await self._launch(recipe.command, record, None))
        else:
            trace = await self._in_a_worker(recipe, label, inputs, need)
        self._progress.advance()
        return trace

    async def _in_a_worker(
        self, recipe: Recipe, label: Label, inputs: Inputs, need: Needs
    ) -> Shallow:
        for _ in range(_ATTEMPTS):
            start = m.Start(label.on(""), recipe.arguments, self.catalog.advice)
            job = self._pool.start(start, self._answer)
            record = self._records[job] = Record(label, inputs, need)
            record.read(recipe.row)
            try:
                while isinstance(turn := await job.receive(), (m.Need, m.Peek, m.Call)):
                    if isinstance(turn, m.Need):
                        job.send(m.Outcomes(await record.need(turn.labels, turn.quiet)))
                    elif isinstance(turn, m.Peek):
                        job.send(m.Outcomes(await record.peek(turn.labels)))
                    else:
                        command, given = self.catalog.commands[turn.recipe], self._keep(turn.given)
                        job.send(m.Outcomes([await self._launch(command, record, given)]))
                break
            except WorkerLost as lost:
                turn = m.Crash(str(lost))
            finally:
                del self._records[job]
                job.close()
        if isinstance(turn, m.Crash):
            message = f"{label} came to no result: {turn.reason.rstrip()}"
            remedy = "nothing was cached for it: mend the cause and run again"
            raise Problem(Code.E_RECIPE_CRASHED, message, remedy)
        assert isinstance(turn, m.Output)
        record.diagnostics += turn.diagnostics
        if not turn.lasting:
            record.forbid_reuse()
        return record.trace(self._keep(turn), turn.facts)

    def _answer(self, queries: list[tuple[Job, Query]]) -> None:
        """The replies' blobs are filled in last, with one round trip to git for them all."""
        replies: list[tuple[Job, m.Reply]] = []
        owed: list[tuple[dict[bytes, bytes], BlobId]] = []
        for job, query in queries:
            record = self._records[job]
            if isinstance(query, m.Log):
                self._progress.messages.append(f"{record.label}: {query.text}")
            elif isinstance(query, m.Used):
                record.used(query.label, query.paths)
            elif isinstance(query, m.Tally):
                self.tallies[query.deed].append(record.label)
            else:
                replies.append((job, self._reply(query, record, owed)))
        contents = self._content.read([blob for _, blob in owed])
        for (objects, blob), data in zip(owed, contents, strict=True):
            objects[blob] = data
        for job, reply in replies:
            job.send(reply)

    def _reply(
        self,
        query: m.Source | m.Read | m.Glob | m.ConfigGet | m.Keep,
        record: Record,
        owed: list[tuple[dict[bytes, bytes], BlobId]],
    ) -> m.Reply:
        trees = self._store.trees
        objects: dict[bytes, bytes] = {}
        if isinstance(query, m.Source):
            node = record.source(query.path)
            if node and node.is_tree and query.prefetch:
                objects[node.id] = body = trees.body(node.tree)
                entries = decode_tree(body)
                wanted = map(
                    entries.__getitem__, filter(globs.matcher(*query.prefetch).fullmatch, entries)
                )
                owed += [(objects, entry.blob) for entry in wanted if not entry.is_tree]
            return m.Found(node, objects)
        if isinstance(query, m.Read):
            objects.update((node.id, trees.body(node.tree)) for node in query.nodes if node.is_tree)
            owed += [(objects, node.blob) for node in query.nodes if not node.is_tree]
            return m.Objects(objects)
        if isinstance(query, m.Glob):
            return m.Matches(record.glob(query.pattern, query.content))
        if isinstance(query, m.Keep):
            for data in query.blobs:
                self._store.blobs.put(data)
            return m.Objects(objects)
        return m.Value(record.config(query.key))

    def _keep(self, output: m.Output) -> m.Outcome:
        trees = self._store.trees
        if not output.edits and len(output.layers) <= 1:
            return m.Outcome(output.layers[0] if output.layers else None, output.failed)
        edits: dict[bytes, Node | None] = {}
        for path, new in output.edits.items():
            if not path or not is_inside(path):
                raise ProtocolError(f"a recipe's output has the path {quote(path)}")
            if isinstance(new, m.NewFile):
                new = Node(new.kind, self._store.blobs.put(new.data))
            edits[path] = new
        entries = trees.edited(trees.merge(output.layers), edits)
        return m.Outcome(trees.put(entries) if entries else None, output.failed)
