"""One run of one recipe: answering its requests, and writing down each as an input."""

from collections.abc import Awaitable, Callable
from typing import TypeAlias

from coordinator.engine.inputs import Inputs
from coordinator.engine.workers import Job, Pool, Query, WorkerLost
from coordinator.progress import Progress
from coordinator.sources.content import Content
from protocol import globs
from protocol import messages as m
from protocol.diagnostics import Code, Problem, quote
from protocol.framing import ProtocolError
from protocol.labels import Label
from protocol.objects import BlobId, Node, decode_tree, is_inside
from store import Store
from store.traces import Input, Reads, Rows, Shallow, node_fingerprint

Needs: TypeAlias = Callable[[list[Label]], Awaitable[list[m.Outcome]]]

BUILT_IN = b"built-in"
_BUILT_IN_ROW = Input(Reads.RECIPE, BUILT_IN)
_ATTEMPTS = 3  # a worker that dies takes its other, innocent jobs with it


class Runner:
    def __init__(self, store: Store, content: Content, pool: Pool, progress: Progress) -> None:
        # How many of one `need`'s targets are worked on at once.
        self.width = max(8, pool.size)
        self._store = store
        self._content = content
        self._pool = pool
        self._progress = progress
        self._runs: dict[Job, tuple[Label, Inputs, Rows]] = {}

    def recipe_of(self, label: Label) -> Input:
        return _BUILT_IN_ROW

    async def run(self, label: Label, inputs: Inputs, need: Needs) -> Shallow:
        recipe, unbranched = self.recipe_of(label), label.on("")
        for _ in range(_ATTEMPTS):
            rows = {recipe: inputs.fingerprint(recipe)}
            needs = []
            job = self._pool.start(unbranched, self._answer)
            self._runs[job] = label, inputs, rows
            try:
                while isinstance(turn := await job.receive(), m.Need):
                    outcomes = await need(turn.labels)
                    needs.append((turn.labels, outcomes))
                    job.send(m.Outcomes(outcomes))
                break
            except WorkerLost as lost:
                turn = m.Crash(str(lost))
            finally:
                del self._runs[job]
                job.close()
        if isinstance(turn, m.Crash):
            message = f"{label} came to no result: {turn.reason.rstrip()}"
            remedy = "nothing was cached for it: mend the cause and run again"
            raise Problem(Code.E_RECIPE_CRASHED, message, remedy)
        assert isinstance(turn, m.Output)
        self._progress.advance()
        note = None
        if turn.failed or turn.diagnostics or turn.facts:
            note = m.Note(unbranched, turn.failed, turn.diagnostics, turn.facts)
        return Shallow(rows, needs, self._keep(turn), note)

    def _answer(self, queries: list[tuple[Job, Query]]) -> None:
        """The replies' blobs are filled in last, with one round trip to git for them all."""
        replies: list[tuple[Job, m.Reply]] = []
        owed: list[tuple[dict[bytes, bytes], BlobId]] = []
        for job, query in queries:
            label, inputs, rows = self._runs[job]
            if isinstance(query, m.Log):
                self._progress.messages.append(f"{label}: {query.text}")
            else:
                replies.append((job, self._reply(query, inputs, rows, owed)))
        contents = self._content.read([blob for _, blob in owed])
        for (objects, blob), data in zip(owed, contents, strict=True):
            objects[blob] = data
        for job, reply in replies:
            job.send(reply)

    def _reply(
        self,
        query: m.Source | m.Read | m.Glob | m.ConfigGet,
        inputs: Inputs,
        rows: Rows,
        owed: list[tuple[dict[bytes, bytes], BlobId]],
    ) -> m.Reply:
        trees = self._store.trees
        objects: dict[bytes, bytes] = {}
        if isinstance(query, m.Source):
            node = inputs.source(query.path)
            rows[Input(Reads.SOURCE, query.path)] = node_fingerprint(node)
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
            leaf = Input(Reads.GLOB if query.content else Reads.LISTING, query.pattern)
            rows[leaf] = inputs.fingerprint(leaf)
            return m.Matches(inputs.glob(leaf))
        leaf = Input(Reads.CONFIG, query.key.encode())
        rows[leaf] = inputs.fingerprint(leaf)
        return m.Value(inputs.config.get(query.key))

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
