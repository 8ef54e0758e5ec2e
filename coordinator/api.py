"""What the command line asks for, and the report that it gets back. Paths are absolute."""

from typing import Any, Literal, TypeAlias, get_args

import msgspec

from protocol.advice import Advice
from protocol.diagnostics import Code, Diagnostic, show
from protocol.labels import Label
from protocol.messages import NewFile
from protocol.objects import Node

OracleProfile = Literal["off", "local", "ci"]
LockPolicy = Literal["strict", "auto", "off"]
Level = Literal["off", "warning", "error"]
HookTime = Literal["before", "instead_of", "after"]
HOOK_TIMES: tuple[HookTime, ...] = get_args(HookTime)
RECIPE_TIMEOUT = 600


class Command(msgspec.Struct, frozen=True):
    """A user's recipe, and the place that defines it."""

    label: Label
    program: bytes  # a path, or a name on the sandbox's PATH
    is_own: bool  # a file of the workspace, and not a program of the system
    arguments: list[bytes]
    no_cache: bool
    timeout: float
    file: str
    line: int


class Hook(msgspec.Struct, frozen=True):
    recipe: Label
    when: HookTime
    origins: tuple[bytes, ...]  # patterns
    file: str
    line: int
    stage: str = ""  # the product that it is on; none for the port itself


class Workspace(msgspec.Struct, frozen=True):
    root: bytes
    commands: list[Command] = []
    hooks: list[Hook] = []
    policy: bytes = b""  # the keys that it replaces, as JSON


class Setup(msgspec.Struct, frozen=True):
    """The inputs of any request that builds."""

    freebsd_root: bytes
    delta_root: bytes
    lock_root: bytes | None = None
    upstream_rev: bytes | None = None
    config: dict[str, str] = {}
    oracle_profile: OracleProfile = "off"
    git_settings: dict[bytes, bytes] = {}  # the asker's environment, as far as git reads it
    lock_policy: LockPolicy = "auto"
    workspace: Workspace | None = None
    advice: Advice = Advice()
    overlay_rev: bytes | None = None  # read that commit of the overlays, not their work tree
    overlay_edits: dict[bytes, Node | None] = {}  # and read them as if these had been made


def is_git_setting(variable: bytes) -> bool:
    return variable.startswith(b"GIT_") or variable in (b"HOME", b"PATH", b"XDG_CONFIG_HOME")


class Verify(msgspec.Struct, frozen=True):
    percent: float = 100
    seed: int = 0


class Compose(msgspec.Struct, frozen=True, tag="compose"):
    setup: Setup
    target: str
    output: bytes | None = None
    origins: list[bytes] = []
    dry_run: bool = False
    strict: bool = False
    replace_output: bool = False
    prune_stale_overlays: bool = False
    watch: bool = False
    force: list[Label] = []
    verify: Verify | None = None
    with_deps: bool = False

    def __str__(self) -> str:
        return f"compose {self.target}" + (f" into {show(self.output)}" if self.output else "")


class Build(msgspec.Struct, frozen=True, tag="build"):
    setup: Setup
    labels: list[Label]  # each with its branch
    force: list[Label] = []
    verify: Verify | None = None

    def __str__(self) -> str:
        return f"build {self.labels[0]}" + " and more" * (len(self.labels) > 1)


class Explain(msgspec.Struct, frozen=True, tag="explain"):
    setup: Setup
    label: Label

    def __str__(self) -> str:
        return f"explain {self.label}"


class Trace(msgspec.Struct, frozen=True, tag="graph"):
    setup: Setup
    label: Label
    depth: int | None = None

    def __str__(self) -> str:
        return f"graph {self.label}"


class Compare(msgspec.Struct, frozen=True, tag="compare"):
    """One target on two upstream commits."""

    setup: Setup
    target: str
    old: str | None
    new: str

    def __str__(self) -> str:
        return f"sync {self.target}"


class Publish(msgspec.Struct, frozen=True, tag="publish"):
    setup: Setup
    target: str
    git: bytes | None  # a path or a URL
    branch: bytes
    archive: bytes | None
    allow_failures: bool = False
    prune_stale_overlays: bool = False


class Question(msgspec.Struct, frozen=True, tag=str.lower):
    setup: Setup
    target: str

    def __str__(self) -> str:
        return f"{type(self).__name__.lower()} {self.target}"


class Check(Question, frozen=True):
    labels: list[Label] = []  # ports and categories; none for the whole tree
    changed_since: bytes | None = None
    levels: dict[str, Level] = {}  # by `CODE`, `category.CODE` or `origin.CODE`; CODE may be `all`
    prune_stale_overlays: bool = False


class Show(Question, frozen=True):
    port: Label
    names: list[str]  # none for the usual ones


class Deps(Question, frozen=True):
    ports: list[Label]
    kinds: list[str]
    recursive: bool
    reverse: bool


class Index(Question, frozen=True):
    pass


class Diff(Question, frozen=True):
    """With neither `old_target` nor `since`, the old side is upstream."""

    old_target: str | None
    since: bytes | None
    origin: bytes | None
    affected: bool


class Convert(Question, frozen=True):
    labels: list[Label]  # ports and categories; none for all


class Suggest(Question, frozen=True):
    origin: bytes
    folder: bytes
    respace: bool
    scoped: bool


class Prune(Question, frozen=True):
    pass


class Branch(Question, frozen=True):
    new_target: str


class Makesum(Question, frozen=True):
    origin: bytes


Request: TypeAlias = (
    (Compose | Build | Explain | Trace | Compare | Publish)
    | (Check | Show | Deps | Index | Diff)
    | (Convert | Suggest | Prune | Branch | Makesum)
)


def watches(request: Request) -> bool:
    return isinstance(request, Compose) and request.watch


class Upstream(msgspec.Struct):
    commit: str | None
    dirty: bool


class Work(msgspec.Struct):
    recipes_run: int = 0
    deep_hits: int = 0
    shallow_hits: int = 0
    recomposed: list[str] = []
    files_written: int = 0
    files_removed: int = 0
    evaluated: list[str] = []
    bmake_runs: int = 0
    fetched: list[str] = []
    extracted: list[str] = []


class Summary(msgspec.Struct):
    port_total: int
    total_ops: int
    applied_ops: int
    skipped_ops: int
    warnings: int
    errors: int
    fallback_patch_count: int


class StageReport(msgspec.Struct):
    name: str
    success: bool
    errors: list[str]
    warnings: list[str]

    def add(self, found: Diagnostic) -> None:
        line = ": ".join(filter(None, (found.code, found.origin, found.message)))
        (self.errors if found.is_error else self.warnings).append(line)
        self.success = not self.errors


class FileChange(msgspec.Struct, gc=False):
    action: Literal["add", "change", "remove"]
    path: str


class Built(msgspec.Struct):
    label: str
    tree: str | None
    path: str | None


class Published(msgspec.Struct):
    commit: str | None = None
    new_commit: bool = False
    sha256: str | None = None


class Pinned(msgspec.Struct):
    commit: str
    tree: str | None


class Different(msgspec.Struct):
    label: str
    files: list[FileChange]


class Verified(msgspec.Struct):
    percent: float
    seed: int
    recipes: int
    different: list[Different]


class Report(msgspec.Struct, kw_only=True):
    """`--json` prints this. docs/cli.md describes each field, and scripts rely on them."""

    ok: bool
    target: str
    output_path: str | None = None
    oracle_profile: OracleProfile
    tree: str | None
    upstream: Upstream
    daemon: bool = False
    dry_run: bool = False
    work: Work
    summary: Summary
    stages: list[StageReport]
    ports: list[Any]
    diagnostics: list[Diagnostic]
    failed: list[str]
    stale: list[str]
    kept: list[str] = []
    changes: list[FileChange] = []
    built: list[Built] = []
    published: Published | None = None
    pin: Pinned | None = None
    verified: Verified | None = None

    def add(self, found: Diagnostic, stage: str = "finalize_tree") -> None:
        self.diagnostics.append(found)
        next(each for each in self.stages if each.name == stage).add(found)
        self.summary.errors += found.is_error
        self.summary.warnings += not found.is_error
        self.ok &= not found.is_error
        if found.code is Code.E_COMPOSE_STALE_OVERLAY:
            self.stale.append(found.origin or "")


InputKind: TypeAlias = Literal["recipe", "config", "file", "files", "names", "dependency"]
Verb: TypeAlias = Literal["added", "changed", "removed"]


class Read(msgspec.Struct, frozen=True):
    kind: InputKind
    name: str
    present: bool


class Changed(msgspec.Struct):
    kind: InputKind
    name: str
    how: Verb


class Cause(msgspec.Struct):
    time: str
    target: str
    since: str | None
    forced: bool
    changes: list[Changed]


class Step(msgspec.Struct):
    path: str
    line: int | None
    kind: str
    text: str
    status: str


class Absence(msgspec.Struct):
    message: str
    remedy: str


class Explanation(msgspec.Struct, kw_only=True):
    """`explain --json` prints this."""

    label: str
    state: Literal["new", "stale", "current"]
    tree: str | None
    failed: bool
    cacheable: bool
    absent: Absence | None
    cause: Cause | None
    would_run: list[str]
    reads: list[Read]
    needs: list[str]
    steps: list[Step]
    diagnostics: list[Diagnostic]


class Target(msgspec.Struct):
    label: str
    tree: str | None
    failed: bool
    reads: list[Read]
    needs: list[str]


class Graph(msgspec.Struct):
    """`graph --json` prints this."""

    label: str
    targets: list[Target]


class Comparison(msgspec.Struct):
    tree: str | None = None
    compared: bool = False  # there was an old commit
    added: list[str] = []
    changed: list[str] = []
    removed: list[str] = []
    broken: list[str] = []
    mended: list[str] = []
    failing: list[str] = []  # on the new commit, for whatever reason
    diagnostics: list[Diagnostic] = []  # the errors that are new


class Result(msgspec.Struct, kw_only=True):
    """What the `--json` of every question begins with."""

    target: str
    ok: bool = True
    work: Work = msgspec.field(default_factory=Work)
    diagnostics: list[Diagnostic] = []


class Values(Result, kw_only=True):
    origin: str
    flavor: str | None
    variables: dict[str, str]


class Dependency(msgspec.Struct):
    origin: str
    flavor: str | None
    package: str | None  # none if it is not in the tree
    kinds: list[str]  # of its direct ties to the ports that were asked about


class Dependencies(Result, kw_only=True):
    ports: list[Dependency]
    cycles: list[list[str]]


class Indexed(Result, kw_only=True):
    packages: int
    path: str | None = None


class Stale(msgspec.Struct):
    origin: str
    moved_to: str | None
    reason: str | None  # MOVED's, if it has an entry


class Difference(Result, kw_only=True):
    old: str
    new: str
    added: list[str] = []
    removed: list[str] = []
    changed: list[str] = []
    other_files: list[FileChange] = []  # those in no port, less the SUBDIR lists
    broken: list[str] = []
    mended: list[str] = []
    stale: list[Stale] = []
    affected: list[str] | None = None
    to_build: list[str] = []  # those of all these ports that the new tree has
    errors: list[Diagnostic] = []  # of the broken ones
    diff: str | None = None


class Declined(msgspec.Struct):
    origin: str
    cause: str  # the same words for all of its kind
    detail: str


class Proposal(Result, kw_only=True):
    written: bool = False
    origins: list[str] = []
    declined: list[Declined] = []
    changes: list[FileChange] = []
    diff: str = ""


class Edit(msgspec.Struct):
    """Of a file of the overlay root."""

    path: bytes
    old: NewFile | None
    new: NewFile | None


class Answer(msgspec.Struct, tag="answer"):
    """One of these. A `problem` is that of a round of `--watch`; the next may do better."""

    report: Report | None = None
    explanation: Explanation | None = None
    graph: Graph | None = None
    comparison: Comparison | None = None
    values: Values | None = None
    dependencies: Dependencies | None = None
    indexed: Indexed | None = None
    difference: Difference | None = None
    proposal: Proposal | None = None
    edits: list[Edit] = []  # the proposal's
    text: bytes = b""  # beside one of those: a file, or a diff
    problem: Diagnostic | None = None
    seconds: float = 0

    @property
    def diagnostics(self) -> list[Diagnostic]:
        for field in msgspec.structs.astuple(self):
            if isinstance(field, Report | Explanation | Comparison | Result):
                return field.diagnostics
        return [self.problem] if self.problem else []
