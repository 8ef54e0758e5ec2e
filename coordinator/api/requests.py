"""What the command line asks for. Paths are absolute."""

from typing import Literal, TypeAlias, get_args

import msgspec

from protocol.advice import Advice
from protocol.diagnostics import show
from protocol.labels import Label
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
    earlier: Setup | None = None  # the old side's, if `since` had another workspace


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
