"""An overlay and its base, held in memory, so that any version of the overlay can be composed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Self, TypeAlias, cast

from protocol.diagnostics import Code, Diagnostic, Problem, show
from protocol.messages import NewFile
from protocol.objects import Node, join
from recipes.check.lints import lint_steps
from recipes.check.replay import Replay
from recipes.compose.framework import with_interpreter
from recipes.compose.port import rewritten_paths, with_rewrites
from recipes.compose.special import SPECIAL, scoped_folders, special_steps
from recipes.ops import Folder, Remark, apply_steps
from recipes.ops.patch import ONLY_WARNED, in_line_ends_of, subject_of
from recipes.overlay import ir
from recipes.overlay.directory import TYPED_FILES, OverlayDirectory, StepSource
from recipes.overlay.dsl.silences import Silence
from recipes.overlay.spelling import DIFFS, NEWPORT
from recipes.patch.model import Part
from recipes.patch.parse import parse
from recipes.patch.place import Verdict, place
from recipes.patch.rewrite import Versions
from recipes.patch.search import File
from recipes.patch.write import unified
from recipes.policy import Policy

Files: TypeAlias = Mapping[bytes, NewFile]

# The warnings of a step that applies, and that `rebase` may still drop or write afresh.
UNTIDY = (
    Code.W_APPLY_ALREADY_REPLACED,
    Code.W_LINT_NO_EFFECT,
    Code.W_LINT_PATCH_FUZZ,
    Code.W_LINT_PATCH_UPSTREAM,
)


class Style(Enum):
    """How an overlay states its steps."""

    OPS = auto()  # in overlay.dops or overlay.toml
    LEGACY = auto()
    SPECIAL = auto()
    SOURCES = auto()  # not an overlay, but the `dragonfly/` patches of a composed port


def home_of(name: bytes) -> bytes:
    """Return the directory of the overlay root for an origin, or for a folder of `special/`."""
    return (b"ports/" if b"/" in name else SPECIAL) + name


def in_memory(files: Files, what: str = "the port") -> Folder:
    def fetch(node: Node) -> bytes:
        raise AssertionError("every file is loaded")

    return Folder(what, files, fetch)


def files_of(folder: Folder) -> dict[bytes, NewFile]:
    return {path: entry for path, entry in folder.entries.items() if isinstance(entry, NewFile)}


@dataclass(frozen=True)
class LoadedOverlay:
    """The overlay `files` of a port, or of a folder of `special/`, on one branch.

    `upstream` is the directory that the steps start from, unless they are a dport's.
    """

    name: bytes
    files: Files
    upstream: Files
    branch: str
    policy: Policy

    def with_files(self, files: Files) -> Self:
        return replace(self, files=files)

    @property
    def home(self) -> bytes:
        return home_of(self.name)

    @property
    def top(self) -> bytes:
        """The folder of the base that a user works in."""
        return b""

    @cached_property
    def directory(self) -> OverlayDirectory | None:
        """The parsed overlay of a port. A folder of `special/` has none."""
        if b"/" not in self.name:
            return None
        typed = (path for path in TYPED_FILES if path in self.files)
        texts = {path: self.files[path].data for path in typed if self.files[path].kind.is_regular}
        directory = OverlayDirectory(self.name, list(self.files), texts)
        if self.branch not in directory.removed_in:
            directory.lower(self.branch, self.policy.flat_payload)
        return directory

    @property
    def style(self) -> Style:
        if self.directory is None:
            return Style.SPECIAL
        return Style.OPS if self.directory.facts.mode == "dops" else Style.LEGACY

    @property
    def type(self) -> ir.OverlayType:
        return self.directory.facts.type if self.directory and self.is_used else "port"

    @cached_property
    def steps(self) -> tuple[ir.Step, ...]:
        if self.directory:
            return tuple(self.directory.steps)
        return special_steps(scoped_folders(self.files), self.branch)

    @property
    def errors(self) -> list[Diagnostic]:
        """The errors in how the overlay is written, which keep its steps from being known."""
        return (
            [each for each in self.directory.diagnostics if each.is_error] if self.directory else []
        )

    @cached_property
    def base(self) -> Files:
        if self.type != "dport":
            return {} if self.type == "mask" else self.upstream
        prefix = NEWPORT + b"/"
        return {p.removeprefix(prefix): f for p, f in self.files.items() if p.startswith(prefix)}

    def site(self, step: int) -> StepSource:
        """Return where a step is written."""
        if self.directory is None:
            return StepSource(ir.overlay_source(self.steps[step]) or b"")
        site = self.directory.facts.sites[step]
        return site if site.file else StepSource(self.directory.facts.file, site.position, True)

    def place_of(self, step: int) -> tuple[str, int | None]:
        """Return the path from the overlay root and the line at which a step is written."""
        site = self.site(step)
        return show(join(self.home, site.file)), site.position.line

    def where(self, step: int) -> str:
        """Return a step's file in the overlay, and its line if it has one."""
        site = self.site(step)
        return show(site.file) + (f":{site.position.line}" if site.position.line else "")

    def is_silenced(self, step: int) -> bool:
        """Tell whether a step's author has accepted that it is untidy."""
        site = self.site(step)
        found = self._silences if site.is_op else ()
        return any(each.code in UNTIDY and each.op_line == site.position.line for each in found)

    @cached_property
    def _silences(self) -> list[Silence]:
        return list(self.directory.silences()) if self.directory else []

    def source(self, step: int) -> bytes:
        """Return the path of the overlay's file that a step reads, or nothing."""
        return ir.clean_path(ir.overlay_source(self.steps[step]) or b"") or b""

    def folder(self, files: Files) -> Folder:
        """Return these files as a folder that steps can be applied to."""
        folder = in_memory(files, "the port" if self.directory else show(self.name))
        folder.takes_ops = self.directory is not None
        return folder

    def apply(self, step: ir.Step, folder: Folder) -> list[Remark]:
        """Apply one step, as composing does. If it fails, nothing is changed."""
        return apply_steps([step], folder, self._own_folder, lints=True)

    def parts(self, step: int, folder: Folder) -> list[tuple[bytes, Part]] | None:
        """Return each part of a step's patch with its path, or None if they cannot be read."""
        try:
            patch = parse(self._own_folder.read(self.source(step)))
            if any(fault.kind not in ONLY_WARNED for fault in patch.faults) or not patch.parts:
                return None
            paths = [subject_of(part, folder) for part in patch.parts]
            texts = [folder.read(path) if path in folder.entries else b"" for path in paths]
        except Problem:
            return None
        return list(zip(paths, map(in_line_ends_of, texts, patch.parts), strict=True))

    def place(self, part: Part, file: File) -> list[Verdict]:
        return place(part.hunks, file)

    def diff(self, path: bytes, versions: Versions) -> bytes:
        """Return a new part for a patch, with its header."""
        return unified(path if versions.new is None else path + b".orig", path, *versions)

    def patch_name(self, path: bytes) -> tuple[bytes, bytes]:
        """Return the stem and the suffix of the usual name for a patch of this file."""
        return join(DIFFS, path.replace(b"/", b"_").lstrip(b"@")), b".diff"

    def finished(self, files: Files) -> dict[bytes, NewFile]:
        """Return what the policy makes of the files after the last step."""
        finished = dict(files)
        for path in rewritten_paths(self.policy, files) if self.directory else files:
            if (file := files[path]).kind.is_regular:
                data = file.data
                if self.directory:
                    data = with_rewrites(self.policy, data)
                finished[path] = NewFile(file.kind, with_interpreter(self.policy, self.name, data))
        return finished

    @cached_property
    def replay(self) -> Replay:
        """The steps as composing runs them, with the port as it is before and after each."""
        return Replay(self.steps, self.folder(self.base), self._own_folder, self.apply)

    def files_before(self, step: int) -> dict[bytes, NewFile]:
        """Return the port as composing has it before a step."""
        return cast(dict[bytes, NewFile], self.replay.state(step))  # every file is loaded

    @cached_property
    def outcome(self) -> tuple[dict[bytes, NewFile], list[Remark]]:
        """The files after all the steps that apply, and each remark, by its step."""
        by_step = enumerate(self.replay.remarks)
        remarks = [Remark(n, each.status, each.diagnostic) for n, some in by_step for each in some]
        return files_of(self.replay.port), remarks

    @cached_property
    def composed(self) -> dict[bytes, NewFile] | None:
        """The composed files, or None if the overlay fails or is stale."""
        if self.type != "mask" and not self.base:
            return None if self.directory and self.directory.exists and self.is_used else {}
        files, remarks = self.outcome
        has_failed = self.errors or any(remark.status == "failed" for remark in remarks)
        return None if has_failed else self.finished(files)

    @cached_property
    def findings(self) -> list[Remark]:
        """What the lints find in its steps."""
        scoped = self.directory.scoped_steps if self.directory else ()
        return lint_steps(self.replay, str, scoped) if self.base else []

    @property
    def is_of_changes(self) -> bool:
        """Whether there is an overlay that changes upstream's port, and does not replace it."""
        directory = self.directory
        return directory is not None and directory.exists and directory.facts.type == "port"

    @property
    def is_used(self) -> bool:
        """Whether the overlay counts on this branch."""
        return not (self.directory and self.branch in self.directory.removed_in)

    @cached_property
    def _own_folder(self) -> Folder:
        return in_memory(self.files, "the overlay directory")
