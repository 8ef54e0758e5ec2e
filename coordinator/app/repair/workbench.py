"""A workbench: the overlays as a draft has them so far, on each branch that matters."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial

from msgspec.structs import replace

from coordinator import api
from coordinator.app.proposals import Draft, files_at, read_files
from coordinator.app.repair.branches import Includers, UpstreamAt, earlier_upstreams, pinned
from coordinator.app.report import add_work, work_of
from coordinator.app.session import Session
from coordinator.runtime.tasks import in_thread
from protocol import globs
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, show
from protocol.labels import SUBTREE, Label
from protocol.messages import NewFile
from protocol.objects import Node, directory, join
from recipes import keys
from recipes.policy import layout, policy
from recipes.repair import Choice, Files, LoadedOverlay, Mend, home_of

BLOCKED = (Code.W_ORACLE_BLOCKED, Code.E_EVALUATION_BLOCKED)

Edits = Mapping[bytes, NewFile | None]  # by their paths in the overlay root


def name_of(label: Label) -> bytes:
    """Return the origin, or the folder of `special/`, whose overlay makes a label's target."""
    return label.path if b"/" in label.path or label.path in layout().framework else b"treetop"


def label_of(name: bytes, product: str, branch: str) -> Label:
    return Label(layout().users.file if name == b"treetop" else name, product, branch=branch)


class Workbench:
    """Loads overlays, and takes their changes. A *name* is an origin, or a folder of `special/`."""

    def __init__(self, session: Session, branch: str) -> None:
        self.session = session
        self.draft = Draft(session, branch)
        self.here = UpstreamAt(branch, session.setup.upstream_rev)
        self.others = [UpstreamAt(other) for other in pinned(session.setup) if other != branch]
        self.aside: dict[bytes, NewFile | None] = {}  # edits for evaluations, and no more
        self._taken: dict[bytes, Files] = {}  # the files that the draft gives some overlays
        self._work = api.Work()
        self._includers: dict[UpstreamAt, Includers] = {}
        workspace = session.setup.workspace
        self.policy = policy(workspace.policy if workspace else b"")

    @contextmanager
    def trial(
        self, at: UpstreamAt, edits: Edits | None = None, **changes: object
    ) -> Iterator[Session]:
        """Give a session that reads the overlays as the draft and these edits leave them."""
        with self.draft.trial_session(edits or {}, upstream_rev=at.revision, **changes) as session:
            yield session
            add_work(self._work, work_of(session))

    def set_aside(self, diagnostics: Iterable[Diagnostic]) -> bool:
        """Let upstream's port stand in for each whose failing overlay has blocked an evaluation.

        Otherwise one such port would hold up the repair of all that read its files. Return whether
        any was new.
        """
        places = (each.path or "" for each in diagnostics if each.code in BLOCKED)
        names = {place.removeprefix("ports/") for place in places if place.startswith("ports/")}
        paths = {
            path for name in names for path in self.paths_of(name.encode())
        } - self.aside.keys()
        self.aside |= dict.fromkeys(paths)
        return bool(paths)

    async def failing_framework(self) -> Diagnostic | None:
        """Return a warning if bmake is to prove a port, and cannot since `special/Mk` fails."""
        if not self.session.has_oracle:
            return None
        labels = [Label(b"Mk", branch=self.here.branch)]
        await self.session.read(labels)
        if not (await self.session.resolve(labels))[0].outcome.failed:
            return None
        message = "bmake cannot evaluate the port, since special/Mk does not compose"
        remedy = "mend that first, with `dports rebase Mk` or `dports edit Mk`"
        return diagnose(Code.W_ORACLE_BLOCKED, message, remedy)

    def is_replaced(self, name: bytes) -> bool:
        """Tell whether a hook makes a port instead of its overlay."""
        hooks = self.session.setup.workspace.hooks if self.session.setup.workspace else []
        own = (hook for hook in hooks if hook.when == "instead_of" and not hook.stage)
        return any(globs.matcher(*hook.origins).fullmatch(name) for hook in own)

    async def load(
        self, names: Collection[bytes], at: UpstreamAt | None = None
    ) -> dict[bytes, LoadedOverlay]:
        """Return these overlays with their bases, by default on the workbench's own branch.

        An overlay has no base if it is stale, or if a hook before it fails.
        """
        at = at or self.here
        labels = [label_of(name, keys.BASE, at.branch) for name in names]
        if not labels:
            return {}
        with self.trial(at) as session:
            await session.read(labels)
            built = await session.resolve(labels)
            bases = zip(names, (directory(deep.outcome.tree) for deep in built), strict=True)

            def loaded(name: bytes, base: Node | None) -> LoadedOverlay:
                upstream = read_files(session, files_at(session, base))
                return LoadedOverlay(name, self._files_of(name), upstream, at.branch, self.policy)

            def read() -> dict[bytes, LoadedOverlay]:
                self.draft.overlay.capture(map(home_of, names))
                return {name: loaded(name, base) for name, base in bases}

            return await in_thread(session.progress, read)

    def _files_of(self, name: bytes) -> Files:
        """Return an overlay's files from the draft's own snapshot, and never from a trial's.

        The edits are checked against that one, so a file that has changed since is not overwritten.
        """
        if name in self._taken:
            return self._taken[name]
        home = self.draft.overlay.node(home_of(name))
        return read_files(self.session, files_at(self.session, home))

    async def load_others(self, names: Collection[bytes]) -> dict[bytes, list[LoadedOverlay]]:
        """Return these overlays on each of the other pinned branches."""
        loaded = [await self.load(names, at) for at in self.others]
        return {name: [each[name] for each in loaded] for name in names}

    def earlier(self, named: str | None) -> list[UpstreamAt]:
        """Return the earlier upstreams. One that the clone lacks is passed over, unless `named`."""
        found = []
        for at in earlier_upstreams(self.session.setup, self.here.branch, named):
            try:
                with self.trial(at) as session:
                    session.roots.upstream(at.branch)
                found.append(at)
            except Problem as problem:
                code, message = problem.diagnostic.code, problem.diagnostic.message
                if code is not Code.E_REVISION_MISSING:
                    raise
                if named:
                    raise Problem(code, message, "fetch it, or check --from") from None
                self.session.progress.messages.append(f"an earlier upstream is not used: {message}")
        return found

    async def load_earlier(
        self, names: Collection[bytes], named: str | None
    ) -> dict[bytes, list[Files]]:
        """Return the bases that these overlays have on each earlier upstream."""
        upstreams = self.earlier(named) if names or named else []
        loaded = [await self.load(names, at) for at in upstreams]
        return {name: [each[name].upstream for each in loaded] for name in names}

    def paths_of(self, name: bytes) -> list[bytes]:
        """Return the path of each file that an overlay has, or that the draft gives it."""
        home = home_of(name)
        present = files_at(self.session, self.draft.overlay.node(home))
        return [join(home, path) for path in (*present, *self._taken.get(name, ()))]

    def edits_of(self, choice: Choice) -> dict[bytes, NewFile | None]:
        """Return the edits that would give the overlay root a choice's files."""
        edits: dict[bytes, NewFile | None] = {}
        for name, files in {choice.overlay.name: choice.overlay.files, **choice.elsewhere}.items():
            edits |= dict.fromkeys(self.paths_of(name))
            edits |= {join(home_of(name), path): file for path, file in files.items()}
        return edits

    def take(self, choice: Choice) -> None:
        """Add a choice to the draft."""
        self.draft.files |= (edits := self.edits_of(choice))
        self._taken |= {choice.overlay.name: choice.overlay.files, **choice.elsewhere}
        for path in edits:
            self.aside.pop(path, None)
        self.note(choice.overlay.name, choice.mends)

    def note(self, name: bytes, mends: Iterable[Mend]) -> None:
        result = self.draft.result
        result.repairs += [api.Repair(show(name), *mend) for mend in mends]
        result.origins = sorted({*result.origins, show(name)})

    def leave(self, name: bytes, cause: str, detail: str = "") -> None:
        self.draft.result.declined.append(api.LeftAlone(show(name), cause, detail))

    def tree_of(self, files: Files, over: Node | None = None) -> Node | None:
        """Put files in the store, and return their tree."""
        store = self.session.store
        nodes = {path: Node(file.kind, store.blobs.put(file.data)) for path, file in files.items()}
        return store.trees.edit(over, nodes)

    async def slaves(self, at: UpstreamAt, origins: Iterable[bytes]) -> dict[str, str]:
        """Return config values that list the slaves of these origins."""
        if at not in self._includers:
            with self.trial(at) as session:
                await session.read([Label(b"", SUBTREE, branch=at.branch)])
                find = partial(Includers, session, at.branch)
                self._includers[at] = await in_thread(session.progress, find)
        return self._includers[at].config(origins)

    def without_after_hooks(self) -> api.Workspace | None:
        workspace = self.session.setup.workspace
        hooks = [h for h in workspace.hooks if h.stage or h.when != "after"] if workspace else []
        return workspace and replace(workspace, hooks=hooks)

    def work(self) -> api.Work:
        """Return what all the sessions have done."""
        return add_work(work_of(self.session), self._work)

    def answer(self, diagnostics: Iterable[Diagnostic]) -> api.Proposed:
        answer = self.draft.answer(diagnostics)
        answer.result.work = self.work()
        answer.result.declined.sort(key=lambda each: each.origin)
        return answer
