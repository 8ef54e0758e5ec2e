"""Running one target's recipe, in a worker or as a user's command, and answering its requests."""

import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from typing import TypeAlias

from coordinator.api import Command
from coordinator.engine.catalog import Catalog, Recipe
from coordinator.engine.inputs import Inputs
from coordinator.engine.record import Needs, Record
from coordinator.engine.workers import Job, Pool, Query, WorkerLost
from coordinator.runtime.progress import Progress, Span
from coordinator.snapshots.content import Content
from protocol import globs
from protocol import messages as m
from protocol.diagnostics import Code, Problem, quote
from protocol.framing import ProtocolError
from protocol.labels import Label
from protocol.objects import BlobId, Node, decode_tree, is_inside
from store import Store
from store.traces import Shallow

# A function that runs a user's recipe. A hook also gets the tree so far.
Launch: TypeAlias = Callable[[Command, Record, m.Outcome | None], Awaitable[m.Outcome]]

_ATTEMPTS = 3  # a worker that dies takes its other, innocent jobs with it


class Runner:
    """Runs recipes for one request, and records what each reads."""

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
        self.tallies: dict[str, list[Label]] = defaultdict(list)  # by the kind of costly work
        self._store = store
        self._content = content
        self._pool = pool
        self._launch = launch
        self._progress = progress
        self._records: dict[Job, Record] = {}

    async def run(self, label: Label, inputs: Inputs, need: Needs) -> Shallow:
        """Run a target's recipe and return its shallow trace. `need` resolves other targets."""
        recipe, spans = self.catalog.recipe_of(label), self._progress.spans
        started = 0 if spans is None else time.monotonic()
        if recipe.command:
            record = Record(label, inputs, need)
            trace = record.trace(await self._launch(recipe.command, record, None))
        else:
            trace = await self._run_built_in(recipe, label, inputs, need)
        if spans is not None:
            spans.append(Span("recipes", str(label), started, time.monotonic()))
        self._progress.advance()
        return trace

    async def _run_built_in(
        self, recipe: Recipe, label: Label, inputs: Inputs, need: Needs
    ) -> Shallow:
        """Run a recipe in a worker, and start it again if that worker dies."""
        for _ in range(_ATTEMPTS):
            start = m.Start(label.on(""), recipe.arguments, self.catalog.advice)
            job = self._pool.start(start, self._answer)
            record = self._records[job] = Record(label, inputs, need)
            record.read(recipe.row)
            try:
                while isinstance(message := await job.receive(), (m.Need, m.Peek, m.Call)):
                    if isinstance(message, m.Need):
                        job.send(m.Outcomes(await record.need(message.labels, message.quiet)))
                    elif isinstance(message, m.Peek):
                        job.send(m.Outcomes(await record.peek(message.labels)))
                    else:
                        command = self.catalog.commands[message.recipe]
                        given = self._store_output(message.given)
                        job.send(m.Outcomes([await self._launch(command, record, given)]))
                break
            except WorkerLost as lost:
                message = m.Crash(str(lost))
            finally:
                del self._records[job]
                job.close()
        if isinstance(message, m.Crash):
            what = f"{label} came to no result: {message.reason.rstrip()}"
            remedy = "nothing was cached for it: mend the cause and run again"
            raise Problem(Code.E_RECIPE_CRASHED, what, remedy)
        assert isinstance(message, m.Output)
        record.diagnostics += message.diagnostics
        if not message.cacheable:
            record.forbid_reuse()
        return record.trace(self._store_output(message), message.facts)

    def _answer(self, queries: list[tuple[Job, Query]]) -> None:
        """Answer a batch of queries. Blobs are read last, in one round trip to git for them all."""
        replies: list[tuple[Job, m.Reply]] = []
        unread: list[tuple[dict[bytes, bytes], BlobId]] = []
        for job, query in queries:
            record = self._records[job]
            if isinstance(query, m.Log):
                self._progress.messages.append(f"{record.label}: {query.text}")
            elif isinstance(query, m.Used):
                record.used(query.label, query.paths)
            elif isinstance(query, m.Tally):
                self.tallies[query.activity].append(record.label)
            elif isinstance(query, m.Waited):
                assert self._progress.spans is not None
                name = str(record.label)
                self._progress.spans.append(Span("tools", name, query.start, query.end))
            else:
                replies.append((job, self._reply(query, record, unread)))
        contents = self._content.read([blob for _, blob in unread])
        for (objects, blob), data in zip(unread, contents, strict=True):
            objects[blob] = data
        for job, reply in replies:
            job.send(reply)

    def _reply(
        self,
        query: m.Source | m.Read | m.Glob | m.ConfigGet | m.Keep | m.Adopt | m.Locate,
        record: Record,
        unread: list[tuple[dict[bytes, bytes], BlobId]],
    ) -> m.Reply:
        """Make the reply to one query. Each blob that it still lacks is added to `unread`."""
        trees = self._store.trees
        objects: dict[bytes, bytes] = {}
        if isinstance(query, m.Source):
            node = record.source(query.path)
            if node and node.is_tree and query.prefetch:
                objects[node.id] = body = trees.body(node.tree)
                entries = decode_tree(body)
                names = filter(globs.matcher(*query.prefetch).fullmatch, entries)
                unread += [(objects, entries[n].blob) for n in names if not entries[n].is_tree]
            return m.Found(node, objects)
        if isinstance(query, m.Read):
            objects.update((node.id, trees.body(node.tree)) for node in query.nodes if node.is_tree)
            unread += [(objects, node.blob) for node in query.nodes if not node.is_tree]
            return m.Objects(objects)
        if isinstance(query, m.Glob):
            return m.Matches(record.glob(query.pattern, query.content))
        if isinstance(query, m.Keep):
            for data in query.blobs:
                self._store.blobs.put(data)
            return m.Objects(objects)
        if isinstance(query, m.Adopt):
            self._store.blobs.adopt(query.path, query.blob)
        if isinstance(query, m.Adopt | m.Locate):
            return m.Located(bytes(self._store.blobs.file_of(query.blob)))
        return m.Value(record.config(query.key))

    def _store_output(self, output: m.Output) -> m.Outcome:
        """Put the tree that a recipe's output describes in the store, and return the outcome."""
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
