"""A port's `dragonfly/` patches, seen as an overlay whose base is the port's sources."""

import posixpath
from dataclasses import dataclass
from functools import cached_property

from protocol.diagnostics import Code, Problem, diagnose
from protocol.labels import Label
from protocol.messages import NewFile
from protocol.objects import join
from recipes.ops import Folder, Remark
from recipes.overlay import ir
from recipes.overlay.directory import OverlayDirectory
from recipes.patch import dragonfly
from recipes.patch.model import FaultKind, Part
from recipes.patch.place import Placed, Verdict
from recipes.patch.rewrite import Versions
from recipes.patch.search import File
from recipes.patch.taken import applied_already
from recipes.patch.write import hunks
from recipes.repair.choices import Choice
from recipes.repair.loaded import Files, LoadedOverlay, Style
from recipes.repair.revision import Revision
from recipes.repair.walk import Walk
from recipes.repair.writing import shared
from recipes.stages import spec
from recipes.stages.patching import FATAL, Patcher, read_patch, subject_in

_FUZZY = diagnose(Code.W_LINT_PATCH_FUZZ, "it fits only with fuzz", "make it again")


@dataclass(frozen=True)
class SourcePatches(LoadedOverlay):
    """`files` are the patches, by their paths in the composed port. `upstream` starts at WRKDIR.

    It need hold only the sources that the patches name, or are to name.
    """

    patching: spec.OwnPatches
    date: bytes  # for the header of a new patch

    @property
    def top(self) -> bytes:
        return self.patching.home

    @cached_property
    def directory(self) -> OverlayDirectory | None:
        return None

    @property
    def style(self) -> Style:
        return Style.SOURCES

    @cached_property
    def steps(self) -> tuple[ir.Step, ...]:
        return tuple(ir.PatchApply(path=path) for path in sorted(self.files))

    def named(self) -> set[bytes]:
        """Return the paths of the sources that the patches name."""
        return {
            name for path in self.files for part in self._read(path) or () for name in part.names
        }

    def apply(self, step: ir.Step, folder: Folder) -> list[Remark]:
        assert isinstance(step, ir.PatchApply)
        if (parts := self._read(step.path)) is None:
            error = diagnose(
                Code.E_PATCH_REJECTED, "it is no patch that can be read", "make it again"
            )
            return [Remark(0, "failed", error)]
        patching, remarks = spec.Patching([], self.top), []
        patcher = Patcher(Label(self.name), patching, folder)
        try:
            with folder.all_or_nothing():
                for part in parts:
                    path = subject_in(folder, part)
                    file = File(folder.read(path) if path in folder.entries else b"")
                    if found := patcher.apply(self._entry, part):
                        raise Problem.of(found)
                    if any(
                        isinstance(each, Placed) and each.fuzz for each in self.place(part, file)
                    ):
                        remarks = [Remark(0, "applied", _FUZZY)]
        except Problem as problem:
            return [Remark(0, "failed", problem.diagnostic)]
        return remarks

    def parts(self, step: int, folder: Folder) -> list[tuple[bytes, Part]] | None:
        try:
            return [
                (subject_in(folder, part), part) for part in self._read(self.source(step)) or ()
            ] or None
        except Problem:
            return None

    def place(self, part: Part, file: File) -> list[Verdict]:
        """Place hunks as DragonFly's patch does, but refuse those that it would apply twice."""
        repeated = applied_already(part.hunks, file)
        return [repeated.get(n, each) for n, each in enumerate(dragonfly.place(part, file))]

    def diff(self, path: bytes, versions: Versions) -> bytes:
        """Return a part as the framework's `makepatch` writes it. No file is an empty file."""
        name = b"a/" * self.patching.strip + self._from_top(path)
        tab = b"\t" if b" " in name else b""
        body = hunks(versions.old or b"", versions.new or b"", headings=True)
        return b"--- %b.orig\t%b\n+++ %b%b\n%b" % (name, self.date, name, tab, body)

    def patch_name(self, path: bytes) -> tuple[bytes, bytes]:
        name = self._from_top(path).replace(b"_", b"__").replace(b"/", b"_")
        suffix = b".diff" if name.endswith(spec.PASSED_OVER) else b""
        return join(self.patching.folder, b"patch-" + name), suffix

    def finished(self, files: Files) -> dict[bytes, NewFile]:
        return dict(files)

    @cached_property
    def composed(self) -> dict[bytes, NewFile] | None:
        files, remarks = self.outcome
        return None if any(remark.status == "failed" for remark in remarks) else files

    @property
    def _entry(self) -> spec.SourcePatch:
        return spec.SourcePatch("", self.patching.strip, is_ours=True)

    def _read(self, path: bytes) -> list[Part] | None:
        parts, faults = read_patch(self.files[path].data, self._entry, self.top)
        is_unreadable = any(each.kind in (*FATAL, FaultKind.OTHER_FORMAT) for each in faults)
        return None if is_unreadable else parts

    def _from_top(self, path: bytes) -> bytes:
        return posixpath.relpath(b"/" + path, b"/" + self.top)


def settled_part(walk: Walk) -> Choice | None:
    """Return the patches with those mended that share no file with one that has a conflict."""
    steps = {each.step for each in walk.unsettled}
    spoilt: set[bytes] = set()
    for visit in walk.visits:
        if visit.step in steps or visit.path in spoilt:
            steps.add(visit.step)
            spoilt |= {each.path for each in walk.visits if each.step == visit.step}
    whole, places = walk.revision, set(map(walk.overlay.place_of, steps))
    part = Revision(
        replaced={step: ops for step, ops in whole.replaced.items() if step not in steps},
        contents={step: file for step, file in whole.contents.items() if step not in steps},
        mends=[mend for mend in whole.mends if (mend.path, mend.line) not in places],
    )
    return Choice(walk.overlay.with_files(shared(walk.overlay, part)), part.mends) if part else None
