"""The requests that the command line makes. Paths in them are absolute.

A request's `str` names it in the daemon's log.
"""

from collections.abc import Awaitable, Callable
from typing import Any, Generic, Literal, Self, TypeAlias, TypeVar, get_args

import msgspec

from coordinator.api import answers
from coordinator.api.answers import OracleProfile
from protocol.diagnostics import show
from protocol.labels import Label
from protocol.limits import Advice
from protocol.objects import Node

LockPolicy = Literal["strict", "auto", "off"]
SandboxMode = Literal["auto", "required", "off"]
Level = Literal["off", "warning", "error"]
Unsaved = Literal["keep", "merge", "discard"]  # what becomes of edits in a work directory
HookTime = Literal["before", "instead_of", "after"]
HOOK_TIMES: tuple[HookTime, ...] = get_args(HookTime)
RECIPE_TIMEOUT = 600

# The prefixes of the keys of `Setup.config` that have a special meaning.
# Config keys, by which a request tells recipes what it wants.
RESERVED = "dports."  # only the program may set these keys
MAKE_PREFIX = "make."  # `make.NAME` sets the variable NAME in every evaluation


class Command(msgspec.Struct, frozen=True):
    """A user's recipe, and the place that defines it."""

    label: Label
    program: bytes  # a path, or a name on the recipe's PATH
    is_own: bool  # a file of the workspace, and not a program of the system
    arguments: list[bytes]
    no_cache: bool
    timeout: float
    file: str
    line: int
    reads: tuple[bytes, ...] = ()  # further paths that it may read when it is confined
    network: bool = False


class Hook(msgspec.Struct, frozen=True):
    """A user's recipe that runs before, after or instead of the built-in one, for some origins."""

    recipe: Label
    when: HookTime
    origins: tuple[bytes, ...]  # patterns
    file: str
    line: int
    stage: str = ""  # the product that it hooks; empty for the port itself


class Workspace(msgspec.Struct, frozen=True):
    """The part of a workspace file that bears on building."""

    root: bytes
    commands: list[Command] = []
    hooks: list[Hook] = []
    policy: bytes = b""  # the keys that it replaces, as JSON
    files: list[bytes] = []  # the workspace file, and those that it includes


class Sandbox(msgspec.Struct, frozen=True):
    """The confinement that a request asks for."""

    mode: SandboxMode = "auto"
    confines_recipes: bool = False  # under `auto` too
    wrapper: tuple[str, ...] = ()


class Setup(msgspec.Struct, frozen=True):
    """The inputs of any request that builds."""

    freebsd_root: bytes
    delta_root: bytes
    lock_root: bytes | None = None
    upstream_rev: bytes | None = None
    config: dict[str, str] = {}
    oracle_profile: OracleProfile = "off"
    git_settings: dict[bytes, bytes] = {}  # the client's environment, as far as git reads it
    lock_policy: LockPolicy = "auto"
    workspace: Workspace | None = None
    advice: Advice = Advice()
    sandbox: Sandbox = Sandbox()
    overlay_rev: bytes | None = None  # read that commit of the overlays, not their work tree
    overlay_edits: dict[bytes, Node | None] = {}  # and read them as if these had been made


def is_git_setting(variable: bytes) -> bool:
    """Return whether this environment variable can change what git does."""
    others = (b"HOME", b"PATH", b"SUDO_UID", b"XDG_CONFIG_HOME")
    return variable.startswith(b"GIT_") or variable in others


class VerifySample(msgspec.Struct, frozen=True):
    """The share of recipes that --verify runs again, and the seed that picks them."""

    percent: float = 100
    seed: int = 0


A = TypeVar("A", bound=answers.Answer)
# A handler takes a session, a request, and the warnings so far.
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


class BranchRequest(Request[A], frozen=True):
    """A request about one branch."""

    branch: str

    def __str__(self) -> str:
        return f"{type(self).__name__.lower()} {self.branch}"


class Compose(BranchRequest[answers.Report], frozen=True):
    """Compose the whole tree, or only `origins`, and bring `output` up to date if there is one."""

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
    """Build some targets into the tree cache."""

    labels: list[Label]  # each with its branch
    force: list[Label] = []
    verify: VerifySample | None = None

    def __str__(self) -> str:
        return f"build {self.labels[0]}" + (" and more" if len(self.labels) > 1 else "")


class Explain(Request[answers.Explanation], frozen=True):
    """Say why a target was or would be built, and what it is made of."""

    label: Label

    def __str__(self) -> str:
        return f"explain {self.label}"


class Graph(Request[answers.TargetGraph], frozen=True):
    """List a target and those below it, down to `depth`."""

    label: Label
    depth: int | None = None

    def __str__(self) -> str:
        return f"graph {self.label}"


class Compare(BranchRequest[answers.Comparison], frozen=True):
    """Compose one branch on two upstream commits, and compare the results."""

    old: str | None
    new: str

    def __str__(self) -> str:
        return f"sync {self.branch}"


class Publish(BranchRequest[answers.Report], frozen=True):
    """Compose the whole tree, and write it as a commit, an archive or both."""

    git: bytes | None  # a path or a URL
    git_branch: bytes
    archive: bytes | None
    allow_failures: bool = False
    prune_stale_overlays: bool = False
    signing_key: bytes | None = None  # its path


class Check(BranchRequest[answers.Report], frozen=True):
    """Report all that is wrong with the overlays."""

    labels: list[Label] = []  # ports and categories; empty for the whole tree
    changed_since: bytes | None = None
    levels: dict[str, Level] = {}  # by `CODE`, `category.CODE` or `origin.CODE`; CODE may be `all`
    prune_stale_overlays: bool = False
    select: tuple[str, ...] = ()  # the starts of codes
    ignore: tuple[str, ...] = ()
    baseline: list[answers.Known] | None = None
    fails_on_warnings: bool = False
    lists_known: bool = False  # for a new baseline
    has_details: bool = False


class Fix(BranchRequest[answers.Proposed], frozen=True):
    """Propose fixes for what a check reports."""

    check: Check


class Copy(BranchRequest[answers.Proposed], frozen=True):
    """Propose a rebased copy of one port's overlay for another port."""

    source: bytes
    destination: bytes


class Rebase(BranchRequest[answers.Proposed], frozen=True):
    """Propose the repairs that are sure."""

    labels: list[Label]  # ports, categories and framework folders; empty for all
    patches: bool
    earlier: str | None  # the branch or commit that the overlays were written for


class OpenWork(BranchRequest[answers.WithText[answers.Opened]], frozen=True):
    """Bring a work directory up to date. `opening` is what its record is to say of it.

    The answer's text is the directory's path, byte for byte.
    """

    folder: bytes
    opening: bytes
    unsaved: Unsaved = "keep"
    saved: dict[bytes, Node] | None = None  # its files, if they have just been saved


class SaveWork(BranchRequest[answers.Saved], frozen=True):
    """Propose the changes to an overlay that give its work directory."""

    folder: bytes
    scoped: bool


class Show(BranchRequest[answers.Values], frozen=True):
    """Evaluate some variables of a port."""

    port: Label
    names: list[str]  # empty for the usual ones


class Deps(BranchRequest[answers.Dependencies], frozen=True):
    """List the ports that these need or, with `reverse`, that need these."""

    ports: list[Label]
    kinds: list[str]
    recursive: bool
    reverse: bool


class Index(BranchRequest[answers.WithText[answers.Indexed]], frozen=True):
    """Make the tree's INDEX file."""


class Diff(BranchRequest[answers.WithText[answers.Difference]], frozen=True):
    """Compare two trees. With neither `old_branch` nor `since`, the old side is upstream."""

    old_branch: str | None
    since: bytes | None
    origin: bytes | None
    affected: bool
    earlier: Setup | None = None  # the old side's, if `since` had another workspace


class Convert(BranchRequest[answers.Proposed], frozen=True):
    """Propose an overlay.dops in place of each legacy overlay."""

    labels: list[Label]  # ports and categories; empty for all


class Suggest(BranchRequest[answers.Proposed], frozen=True):
    """Propose the ops that turn a port into its edited copy in `folder`."""

    origin: bytes
    folder: bytes
    respace: bool
    scoped: bool


class Prune(BranchRequest[answers.Proposed], frozen=True):
    """Propose `removed_in` for each stale overlay."""


class NewQuarter(BranchRequest[answers.Proposed], frozen=True):
    """Propose a copy, for `new_branch`, of all that is scoped to `branch`."""

    new_branch: str


class Makesum(BranchRequest[answers.Proposed], frozen=True):
    """Propose a new distinfo for a dport."""

    origin: bytes


AnyRequest: TypeAlias = (
    (Compose | WatchCompose | Build | Explain | Graph | Compare | Publish)
    | (Check | Show | Deps | Index | Diff)
    | (Convert | Copy | Suggest | Prune | NewQuarter | Makesum)
    | (Fix | Rebase | OpenWork | SaveWork)
)
