"""The answers to requests. Most are also what `--json` prints, so their field names are fixed.

A field named `target` holds a branch, such as `@2025Q2`, since that is the word that users know.
"""

from typing import Any, Generic, Literal, Protocol, TypeAlias, TypeVar

import msgspec
from msgspec import UNSET, UnsetType

from protocol.diagnostics import Code, Diagnostic
from protocol.messages import NewFile
from protocol.objects import Node

OracleProfile = Literal["off", "local", "ci"]

REPORT_VERSION = "v1"  # of the fields that our reports share with those of `dportsv3`


class Answer(Protocol):
    """What the answer to any request has."""

    @property
    def diagnostics(self) -> list[Diagnostic]: ...


class Upstream(msgspec.Struct):
    """The FreeBSD commit that was read, if any, and whether the files differed from it."""

    commit: str | None
    dirty: bool


class Work(msgspec.Struct):
    """What a request had to do, as opposed to what it found. The lists hold origins."""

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
    built: list[str] = []


class Summary(msgspec.Struct, kw_only=True):
    """The totals of a report."""

    port_total: int
    total_ops: int
    applied_ops: int
    skipped_ops: int
    warnings: int = 0
    errors: int = 0
    fallback_patch_count: int
    report_version: str = REPORT_VERSION


class ReportSection(msgspec.Struct):
    """One of a report's `stages`, which group its diagnostics as `dportsv3` does."""

    name: str
    success: bool = True
    errors: list[str] = []
    warnings: list[str] = []
    metadata: dict[str, Any] = {}

    def add(self, found: Diagnostic) -> None:
        line = ": ".join(filter(None, (found.code, found.origin, found.message)))
        (self.errors if found.is_error else self.warnings).append(line)
        self.success = not self.errors


class FileChange(msgspec.Struct, gc=False):
    """A file that was, or would be, added, changed or removed."""

    action: Literal["add", "change", "remove"]
    path: str


class Built(msgspec.Struct):
    """One target of `build`, and its directory in the tree cache if it has a tree."""

    label: str
    tree: str | None
    path: str | None


class Published(msgspec.Struct):
    """What `publish` made: a commit, an archive with this checksum, or both."""

    commit: str | None = None
    new_commit: bool = False
    sha256: str | None = None
    signed: bool = False


class Pinned(msgspec.Struct):
    """A branch's pin in the lock file."""

    commit: str
    tree: str | None


class Different(msgspec.Struct):
    """A target that came out otherwise when --verify ran its recipe again."""

    label: str
    files: list[FileChange]


class Verified(msgspec.Struct):
    """What --verify found. `recipes` counts those that it ran again."""

    percent: float
    seed: int
    recipes: int
    different: list[Different]


class Repair(msgspec.Struct):
    """One thing that was done to an overlay. `path` starts at the overlay root."""

    origin: str
    kind: str
    path: str
    line: int | None
    detail: str


class Known(
    msgspec.Struct, frozen=True, order=True, omit_defaults=True, forbid_unknown_fields=True
):
    """A finding as a baseline has it. `op` is the text of its line in an `overlay.dops`."""

    code: str
    origin: str = ""
    path: str = ""
    op: str = ""


class Detail(msgspec.Struct):
    """A change of a failed step, as a hunk's lines, and the lines that upstream has there."""

    origin: str
    path: str
    line: int | None
    op: str
    why: str
    hunk: list[str]
    upstream: list[str]
    is_mendable: bool


class Report(msgspec.Struct, kw_only=True):
    """The answer to `compose`, `build`, `check` and `publish`.

    `--json` prints this. docs/cli.md describes each field, and scripts rely on them.
    """

    ok: bool = True
    target: str
    output_path: str | None = None
    oracle_profile: OracleProfile
    tree: str | None
    upstream: Upstream
    daemon: bool = False
    dry_run: bool = False
    work: Work
    summary: Summary
    stages: list[ReportSection]
    ports: list[Any]
    diagnostics: list[Diagnostic] = []
    failed: list[str]
    stale: list[str] = []
    kept: list[str] = []
    changes: list[FileChange] = []
    built: list[Built] = []
    published: Published | None = None
    pin: Pinned | None = None
    verified: Verified | None = None
    moved: dict[str, str] = {}  # where MOVED has the port of a stale overlay go
    # These are of `check` alone, each with the option that calls for it.
    shard: str | UnsetType = UNSET
    left_out: int | UnsetType = UNSET
    fixed: list[Repair] | UnsetType = UNSET
    known: list[Known] | UnsetType = UNSET
    details: list[Detail] | UnsetType = UNSET

    def add(self, found: Diagnostic, section: str = "finalize_tree") -> None:
        """Add a diagnostic to the report and to one of its sections, and update the totals."""
        self.diagnostics.append(found)
        next(each for each in self.stages if each.name == section).add(found)
        self.summary.errors += found.is_error
        self.summary.warnings += not found.is_error
        self.ok &= not found.is_error
        if found.code is Code.E_COMPOSE_STALE_OVERLAY:
            self.stale.append(found.origin or "")


InputKind: TypeAlias = Literal["recipe", "config", "file", "files", "names", "dependency"]
Verb: TypeAlias = Literal["added", "changed", "removed"]


class InputRead(msgspec.Struct, frozen=True):
    """An input of a target. Its absence is an input too."""

    kind: InputKind
    name: str
    present: bool


class Changed(msgspec.Struct):
    """An input or a dependency that differed from the run before."""

    kind: InputKind
    name: str
    how: Verb


class RunCause(msgspec.Struct):
    """Why a recipe ran again. `since` is the branch of the run before."""

    time: str
    target: str
    since: str | None
    forced: bool
    changes: list[Changed]


class Step(msgspec.Struct):
    """One step of a port's plan, with its place in the overlay."""

    path: str
    line: int | None
    kind: str
    text: str
    status: str


class Absence(msgspec.Struct):
    """Why a target has no tree, though it did not fail."""

    message: str
    remedy: str


class Explanation(msgspec.Struct, kw_only=True):
    """The answer to `explain`."""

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
    """One node of the graph, with its inputs and the targets that it needs."""

    label: str
    tree: str | None
    failed: bool
    reads: list[InputRead]
    needs: list[str]


class TargetGraph(msgspec.Struct):
    """The answer to `graph`."""

    label: str
    targets: list[Target]

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return []


class NewVersion(msgspec.Struct):
    """A port that has no overlay, and an earlier version of it that has one."""

    origin: str
    earlier: str


class Comparison(msgspec.Struct):
    """What moving a branch to another upstream commit changes and breaks, by origin."""

    tree: str | None = None
    compared: bool = False  # there was an old commit
    added: list[str] = []
    changed: list[str] = []
    removed: list[str] = []
    broken: list[str] = []
    mended: list[str] = []
    failing: list[str] = []  # on the new commit, for whatever reason
    diagnostics: list[Diagnostic] = []  # the errors that are new
    new_versions: list[NewVersion] = []  # among the added


class Result(msgspec.Struct, kw_only=True):
    """The fields that the `--json` of queries and proposals begins with."""

    target: str
    ok: bool = True
    work: Work = msgspec.field(default_factory=Work)
    diagnostics: list[Diagnostic] = []


class Values(Result, kw_only=True):
    """The answer to `show`."""

    origin: str
    flavor: str | None
    variables: dict[str, str]


class Dependency(msgspec.Struct):
    """One port that `deps` or `rdeps` lists."""

    origin: str
    flavor: str | None
    package: str | None  # None if the port is not in the tree
    kinds: list[str]  # of its direct dependencies on, or from, the ports that were asked about


class Dependencies(Result, kw_only=True):
    """The answer to `deps` and `rdeps`. The ports are in build order."""

    ports: list[Dependency]
    cycles: list[list[str]]


class Indexed(Result, kw_only=True):
    """The result of `index`. The client sets `path`, once it has written the file."""

    packages: int
    path: str | None = None
    shard: str | UnsetType = UNSET


class Stale(msgspec.Struct):
    """An overlay whose port upstream no longer has."""

    origin: str
    moved_to: str | None
    reason: str | None  # MOVED's, if it has an entry


class Difference(Result, kw_only=True):
    """The result of `diff`."""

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


# The causes for which `rebase` leaves an overlay, where they decide the next command.
CONFLICT, PATCH_CONFLICT = "a step has a conflict", "a source patch has a conflict"
GONE, REPLACED = "upstream no longer has the port", "MOVED names another port"
FUZZY, NO_SOURCES = "its fuzz needs a look", "its sources are not known"
UNPROVEN, UNSURE = "bmake cannot prove the repair", "upstream may have taken a step"


class LeftAlone(msgspec.Struct):
    """An overlay that a command declined to change."""

    origin: str
    cause: str  # worded alike for each overlay with this cause, so that they can be counted
    detail: str


class Proposal(Result, kw_only=True):
    """The result of a command that writes overlays. The client sets `written` and `diff`."""

    written: bool = False
    origins: list[str] = []
    declined: list[LeftAlone] = []
    repairs: list[Repair] = []
    changes: list[FileChange] = []
    diff: str = ""
    new_versions: list[NewVersion] | UnsetType = UNSET  # only `rebase` looks for them


class Edit(msgspec.Struct):
    """A change to one of the user's files. `path` starts at a root, and None means no file."""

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
    uncommitted: list[bytes] = []  # the paths whose old versions git could not bring back


class Saved(Proposed):
    """The answer to `save`, with the files of the work directory that it stands for."""

    files: dict[bytes, Node] = {}
    is_behind: bool = False  # its edits are in the overlay, and it has yet to be brought up to date


class Marker(msgspec.Struct):
    """A conflict in a work directory, and the place in the overlay root of the step that has it."""

    path: str
    line: int
    why: str
    step_path: str | None = None
    step_line: int | None = None


class Opened(Result, kw_only=True):
    """The answer to `edit`."""

    origin: str
    path: str
    conflicts: list[Marker] = []
    repairs: list[Repair] = []  # made in the directory, to be written by `save`
    unsaved: list[str] = []
    is_mendable: bool = False  # `rebase` would need no help


class Round(msgspec.Struct):
    """One round of `--watch`. It has no report if it was refused; the watch then goes on."""

    report: Report | None
    diagnostics: list[Diagnostic]
    seconds: float
