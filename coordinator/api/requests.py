"""What the command line asks for. Paths are absolute."""

from collections.abc import Awaitable, Callable
from typing import Any, Generic, Literal, Self, TypeAlias, TypeVar, get_args

import msgspec

from coordinator.api import answers
from coordinator.api.answers import OracleProfile
from protocol.advice import Advice
from protocol.diagnostics import show
from protocol.labels import Label
from protocol.objects import Node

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
    files: list[bytes] = []  # the workspace file, and those that it includes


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
    others = (b"HOME", b"PATH", b"SUDO_UID", b"XDG_CONFIG_HOME")
    return variable.startswith(b"GIT_") or variable in others


class VerifySample(msgspec.Struct, frozen=True):
    percent: float = 100
    seed: int = 0


A = TypeVar("A", bound=answers.Answer)
# It takes a session, a request, and the warnings so far.
Handler: TypeAlias = Callable[[Any, Any, Any], Awaitable[answers.Answer]]


class Request(msgspec.Struct, Generic[A], frozen=True, tag=str.lower):
    """A request whose answer has the type `A`."""

    setup: Setup

    @classmethod
    def answer_type(cls) -> type[A]:
        found: type[A] = get_args(vars(cls)["__orig_bases__"][0])[0]
        return found

    @classmethod
    def answered_by(
        cls, load: Callable[[], Callable[[Any, Self, Any], Awaitable[A]]]
    ) -> tuple[type, Callable[[], Handler]]:
        """Pair this kind of request with its handler, so that mypy checks the handler's types."""
        return cls, load


class Compose(Request[answers.Report], frozen=True):
    branch: str
    output: bytes | None = None
    origins: list[bytes] = []
    dry_run: bool = False
    strict: bool = False
    replace_output: bool = False
    prune_stale_overlays: bool = False
    is_round: bool = False  # of a `WatchCompose`
    force: list[Label] = []
    verify: VerifySample | None = None
    with_deps: bool = False

    def __str__(self) -> str:
        return f"compose {self.branch}" + (f" into {show(self.output)}" if self.output else "")


class WatchCompose(Request[answers.Round], frozen=True):
    """Compose again on each change. It gets an answer for each round, and never ends."""

    compose: Compose

    def __str__(self) -> str:
        return str(self.compose)


class Build(Request[answers.Report], frozen=True):
    labels: list[Label]  # each with its branch
    force: list[Label] = []
    verify: VerifySample | None = None

    def __str__(self) -> str:
        return f"build {self.labels[0]}" + " and more" * (len(self.labels) > 1)


class Explain(Request[answers.Explanation], frozen=True):
    label: Label

    def __str__(self) -> str:
        return f"explain {self.label}"


class Graph(Request[answers.TargetGraph], frozen=True):
    label: Label
    depth: int | None = None

    def __str__(self) -> str:
        return f"graph {self.label}"


class Compare(Request[answers.Comparison], frozen=True):
    """One branch on two upstream commits."""

    branch: str
    old: str | None
    new: str

    def __str__(self) -> str:
        return f"sync {self.branch}"


class Publish(Request[answers.Report], frozen=True):
    branch: str
    git: bytes | None  # a path or a URL
    git_branch: bytes
    archive: bytes | None
    allow_failures: bool = False
    prune_stale_overlays: bool = False


class BranchRequest(Request[A], frozen=True):
    """A request about one branch."""

    branch: str

    def __str__(self) -> str:
        return f"{type(self).__name__.lower()} {self.branch}"


class Check(BranchRequest[answers.Report], frozen=True):
    labels: list[Label] = []  # ports and categories; none for the whole tree
    changed_since: bytes | None = None
    levels: dict[str, Level] = {}  # by `CODE`, `category.CODE` or `origin.CODE`; CODE may be `all`
    prune_stale_overlays: bool = False


class Show(BranchRequest[answers.Values], frozen=True):
    port: Label
    names: list[str]  # none for the usual ones


class Deps(BranchRequest[answers.Dependencies], frozen=True):
    ports: list[Label]
    kinds: list[str]
    recursive: bool
    reverse: bool


class Index(BranchRequest[answers.WithText[answers.Indexed]], frozen=True):
    pass


class Diff(BranchRequest[answers.WithText[answers.Difference]], frozen=True):
    """With neither `old_branch` nor `since`, the old side is upstream."""

    old_branch: str | None
    since: bytes | None
    origin: bytes | None
    affected: bool
    earlier: Setup | None = None  # the old side's, if `since` had another workspace


class Convert(BranchRequest[answers.Proposed], frozen=True):
    labels: list[Label]  # ports and categories; none for all


class Suggest(BranchRequest[answers.Proposed], frozen=True):
    origin: bytes
    folder: bytes
    respace: bool
    scoped: bool


class Prune(BranchRequest[answers.Proposed], frozen=True):
    pass


class Branch(BranchRequest[answers.Proposed], frozen=True):
    new_branch: str


class Makesum(BranchRequest[answers.Proposed], frozen=True):
    origin: bytes


AnyRequest: TypeAlias = (
    (Compose | WatchCompose | Build | Explain | Graph | Compare | Publish)
    | (Check | Show | Deps | Index | Diff)
    | (Convert | Suggest | Prune | Branch | Makesum)
)
