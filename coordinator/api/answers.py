"""What the command line gets back. Most of it is also what `--json` prints."""

from typing import Any, Generic, Literal, Protocol, TypeAlias, TypeVar

import msgspec

from protocol.diagnostics import Code, Diagnostic
from protocol.messages import NewFile

OracleProfile = Literal["off", "local", "ci"]

REPORT_VERSION = "v1"  # of the fields that our reports share with those of `dportsv3`


class Answer(Protocol):
    """What the answer to any request has."""

    @property
    def diagnostics(self) -> list[Diagnostic]: ...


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
    report_version: str = REPORT_VERSION


class StageReport(msgspec.Struct):
    name: str
    success: bool
    errors: list[str]
    warnings: list[str]
    metadata: dict[str, Any] = {}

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


class InputRead(msgspec.Struct, frozen=True):
    kind: InputKind
    name: str
    present: bool


class Changed(msgspec.Struct):
    kind: InputKind
    name: str
    how: Verb


class RunCause(msgspec.Struct):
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
    cause: RunCause | None
    would_run: list[str]
    reads: list[InputRead]
    needs: list[str]
    steps: list[Step]
    diagnostics: list[Diagnostic]


class Target(msgspec.Struct):
    label: str
    tree: str | None
    failed: bool
    reads: list[InputRead]
    needs: list[str]


class TargetGraph(msgspec.Struct):
    """`graph --json` prints this."""

    label: str
    targets: list[Target]

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return []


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


class LeftAlone(msgspec.Struct):
    origin: str
    cause: str  # the same words for all of its kind
    detail: str


class Proposal(Result, kw_only=True):
    written: bool = False
    origins: list[str] = []
    declined: list[LeftAlone] = []
    changes: list[FileChange] = []
    diff: str = ""


class Edit(msgspec.Struct):
    """A change to one of the user's files. `path` starts at a root, and None is no file."""

    path: bytes
    old: NewFile | None
    new: NewFile | None


R = TypeVar("R", bound=Result)


class WithText(msgspec.Struct, Generic[R]):
    """A result, and a file or a diff that goes with it and is no part of its JSON."""

    result: R
    text: bytes = b""

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return self.result.diagnostics


class Proposed(WithText[Proposal]):
    """A proposal, its diff, and the edits that would carry it out."""

    edits: list[Edit] = []


class Round(msgspec.Struct):
    """One round of `--watch`. With no report it was refused, and the next may do better."""

    report: Report | None
    diagnostics: list[Diagnostic]
    seconds: float
