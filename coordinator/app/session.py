"""The state of one request: its snapshots, its configuration and its resolver."""

import sys
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from functools import partial
from typing import Any

import msgspec

from coordinator.api import MAKE_PREFIX, Command, Setup
from coordinator.app.catalog import catalog_of
from coordinator.app.engine import Engine
from coordinator.app.input_caveats import InputCaveats
from coordinator.app.roots import UPSTREAM, Roots
from coordinator.app.sandbox import require
from coordinator.engine.inputs import Inputs
from coordinator.engine.record import Record
from coordinator.engine.resolve import Resolver
from coordinator.engine.runner import Runner
from coordinator.output.directory import OutputDirectory
from coordinator.runtime.progress import Progress
from coordinator.runtime.tasks import in_thread, map_each
from protocol.diagnostics import Code, Problem, show
from protocol.labels import SUBTREE, Label
from protocol.messages import NewFile, Outcome
from protocol.objects import Node, Tree
from protocol.sandbox.config import SandboxConfig
from recipes import keys
from recipes.policy import defaults, layout, policy
from recipes.targets import kind_of, make_digest
from store import Traces
from store.database import ScratchDatabase
from store.traces import Deep


class Session:
    """What a command uses to read the roots and to build targets, for one request.

    Without `keeps_traces` it is a dry run: recipes run as usual, but their traces are not stored.
    """

    def __init__(
        self, engine: Engine, setup: Setup, progress: Progress, keeps_traces: bool = True
    ) -> None:
        self.store = engine.store
        self.parsed_notes = engine.parsed_notes
        self.last = engine.last
        self.pool = engine.pool
        self.setup = setup
        self.progress = progress
        self.roots = Roots(engine.store, setup, progress, engine.watches)
        self.content = self.roots.content
        self.caveats = InputCaveats(self.roots.on)
        database = self.store.database
        self.traces = Traces(database if keeps_traces else ScratchDatabase(database))
        self._sandbox = require(setup.sandbox)
        self.catalog = catalog_of(
            engine.code, self.store.generations, setup.workspace, self._sandbox.recipes
        )
        self.catalog.advice = msgspec.structs.replace(
            setup.advice, logs=bytes(self.store.logs), is_dry=not keeps_traces
        )
        self._config = _config_of(setup, self._sandbox.bmake)
        runner = Runner(self.store, self.content, engine.pool, self.catalog, self._launch, progress)
        self.tallies = runner.tallies
        self._shared = engine.state_of(setup)
        leaders = self._shared.leaders if keeps_traces else {}
        self.resolver = Resolver(self.traces, self.inputs, runner, leaders)
        self._engine = engine
        self._inputs: dict[str, Inputs] = {}

    def close(self) -> None:
        self.roots.close()
        del self.resolver  # it points back here, and a daemon should not wait for the collector
        self.store.database.commit()

    def varied(self, **changes: Any) -> "closing[Session]":
        """Return another session for the same request, whose setup differs in these fields."""
        setup = msgspec.structs.replace(self.setup, **changes)
        return closing(Session(self._engine, setup, self.progress))

    @property
    def platform(self) -> object:
        """A value, only for comparing, of all that an evaluation depends on outside the tree."""
        rules = policy(self.setup.workspace.policy if self.setup.workspace else b"")
        system = rules.platform, rules.system_files, rules.compiler_version
        return system, self._config.get(keys.MAKE_CONF)

    @property
    def has_oracle(self) -> bool:
        """Whether bmake is there, and is to evaluate what overlays change."""
        return keys.ORACLE_ON in self._config

    def inputs(self, branch: str) -> Inputs:
        if branch not in self._inputs:
            roots = self.roots.on(branch)
            date = self.roots.upstream(branch).date
            config = ({keys.DATE: date} if date else {}) | self._config | {keys.BRANCH: branch}
            self._inputs[branch] = Inputs(self.store.trees, roots, config, self.catalog)
        return self._inputs[branch]

    def folders_in(self, node: Node | None) -> Tree:
        """Return the entries of a directory that are directories themselves."""
        return {name: e for name, e in self.store.trees.entries(node).items() if e.is_tree}

    def files_in(self, node: Node | None) -> Tree:
        """Return the entries of a directory that are files or symlinks."""
        return {name: e for name, e in self.store.trees.entries(node).items() if not e.is_tree}

    def read_file(self, node: Node | None) -> NewFile | None:
        return NewFile(node.kind, self.content.get(node.blob)) if node else None

    def output(self, path: bytes) -> OutputDirectory:
        is_local = layout().is_local
        watch = self.roots.watch("output", path, lambda name: not is_local(name))
        return OutputDirectory(self.store, path, is_local, layout().in_build, self.progress, watch)

    async def read(self, labels: Sequence[Label], *beside: Callable[[], object]) -> None:
        """Read what these targets are likely to need from the roots, all roots at once.

        Each function in `beside` is other slow work, which runs in a thread at the same time.
        """
        self.progress.begin("reading sources")
        await self._read(labels, *beside)
        self.progress.begin("running recipes")

    async def _read(self, labels: Sequence[Label], *beside: Callable[[], object]) -> None:
        reads = list(beside)
        for branch in dict.fromkeys(label.branch for label in labels):
            likely = [
                path.partition(b"/")
                for label in labels
                if label.branch == branch and (kind := kind_of(label))
                for path in kind.likely_reads(label.path)
            ]
            for name, snapshot in self.roots.on(branch).items():
                if wanted := [path for root, _, path in likely if root == name]:
                    reads.append(partial(snapshot.capture, wanted))
        whole = [label for label in labels if not label.path and label.product.startswith(SUBTREE)]
        async with self._engine.read_lock(self.setup.freebsd_root) if whole else nullcontext():
            await map_each(reads, partial(in_thread, self.progress), len(reads))
        for label in whole:
            self.check_upstream(label.branch)

    async def _launch(self, command: Command, record: Record, given: Outcome | None) -> Outcome:
        """Run a user's recipe."""
        from coordinator.user_recipes.run import RecipeRun, RunContext

        context = RunContext(
            self.store,
            self.content,
            self.catalog,
            self._shared.slots,
            self.progress,
            self._read,
            _remedy_if_emptied,
            self._sandbox.recipes,
        )
        return await RecipeRun(context, command, record, given).outcome()

    async def build(self, labels: Sequence[Label]) -> list[Deep]:
        """Resolve the targets that a request names, and record their use for `store gc`.

        If the oracle is on, each port is replaced by its `:oracle`.
        """
        if self.has_oracle:
            labels = list(map(_with_oracle, labels))
        built = await self.resolve(labels)
        for label, deep in zip(labels, built, strict=True):
            self.store.usage.built(label, deep.outcome)
        return built

    async def resolve(self, labels: Sequence[Label]) -> list[Deep]:
        """Resolve these targets, and review their inputs for what git has left out or unmerged."""
        built = await self.resolver.resolve(labels)
        self.caveats.review(labels, built)
        return built

    def check_upstream(self, branch: str) -> None:
        """Raise a `Problem` unless upstream looks like a ports tree.

        Composing from a wrong or empty directory would empty the output.
        """
        top = self.store.trees.entries(self.inputs(branch).source(UPSTREAM))
        categories = (node for name, node in top.items() if layout().is_category(name))
        has_ports = any(map(self.folders_in, categories))
        if b"special" in top or not (has_ports or top.keys() & set(layout().framework)):
            message = f"{show(self.setup.freebsd_root)} is not a FreeBSD ports tree on {branch}"
            remedy = "give --freebsd-root the directory that holds Mk/ and the categories"
            raise Problem(Code.E_ROOT_INVALID, message, remedy)


def _config_of(setup: Setup, sandbox: SandboxConfig | None) -> dict[str, str]:
    """Return the config values that recipes see: the user's, and those derived from the setup."""
    config, prefix = dict(setup.config), MAKE_PREFIX
    conf = {key: config[key] for key in config if key in defaults()["platform"]}
    conf |= {key[len(prefix) :]: config[key] for key in config if key.startswith(prefix)}
    if conf:
        config[keys.MAKE_CONF] = msgspec.json.encode(conf, order="sorted").decode()
    config[keys.HOST_KIND] = sys.platform
    if make := make_digest():
        config[keys.MAKE] = make
        if sandbox:
            config[keys.SANDBOX] = sandbox.encode()
        if setup.oracle_profile != "off":
            config[keys.ORACLE_ON] = "on"
    return config


def _with_oracle(label: Label) -> Label:
    is_port = b"/" in label.path and not label.product
    return Label(label.path, keys.ORACLE, branch=label.branch) if is_port else label


def _remedy_if_emptied(label: Label) -> str | None:
    """Return the remedy for a hook that left this target empty, or None if that is allowed.

    A hook may leave a port's sources empty, but not the port.
    """
    remedy = "leave the port in $DPORTS_BUILD_OUT; to drop one, give it an overlay of type mask"
    return None if label.product else remedy
