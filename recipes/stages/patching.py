"""Applying a port's series of patches to its sources, and judging those that do not fit."""

import bz2
import gzip
import io
import lzma
import posixpath
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import IO

from protocol import limits
from protocol.client import Client
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, quote
from protocol.labels import Label
from protocol.messages import NewFile
from protocol.objects import Node, join
from recipes import keys
from recipes.folders import load
from recipes.ops import Folder
from recipes.ops.diffs import ALREADY_THERE, NO_FILE, Section, sections
from recipes.ops.patch import apply_sections, reverses
from recipes.stages import spec


def _first_member(stream: IO[bytes]) -> IO[bytes]:
    return (archive := zipfile.ZipFile(stream)).open(archive.namelist()[0])


_OPENERS: dict[bytes, Callable[[IO[bytes]], IO[bytes] | io.BufferedIOBase]] = {
    b".gz": gzip.open,
    b".bz2": bz2.open,
    b".xz": lzma.open,
    b".zip": _first_member,
}
_SHEBANGS = "fix-shebang"


def subjects_of(text: bytes, patch: spec.Patch, home: bytes) -> list[bytes]:
    with suppress(Problem):  # which is reported when it is applied
        return _names(_sections(text, patch, home))
    return []


def _names(parts: list[Section]) -> list[bytes]:
    return [name for part in parts for name in (*part.names, part.indexed) if name]


def _sections(text: bytes, patch: spec.Patch, home: bytes) -> list[Section]:
    """With their names as paths from the top of the sources."""

    def placed(name: bytes) -> bytes:
        if name in (NO_FILE, b""):
            return name
        names = [each for at, each in enumerate(name.split(b"/")) if each or not at]
        inner = b"/".join(names[min(patch.strip, len(names) - 1) :])
        return posixpath.normpath(posixpath.join(home, inner))

    def moved(part: Section) -> Section:
        old, new = (header._replace(name=placed(header.name)) for header in (part.old, part.new))
        return part._replace(old=old, new=new, indexed=placed(part.indexed))

    if opener := _OPENERS.get(posixpath.splitext(patch.place.encode())[1]):
        try:
            text = opener(io.BytesIO(text)).read(limits.FILE_BYTES)
        except (OSError, EOFError, IndexError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
            raise Problem(Code.E_EXTRACT_FAILED, "it cannot be decompressed", "") from None
    return list(map(moved, sections(text)))


async def apply_series(
    client: Client,
    label: Label,
    patching: spec.Patching,
    sources: Folder,
    distfiles: Mapping[bytes, Node],
) -> list[tuple[spec.Patch, Diagnostic]]:
    """Each file's part of each patch is tried, whatever became of those before it."""
    said = []
    trial = _Trial(label, patching, sources)
    for number, patch in enumerate(patching.series):
        node = distfiles.get(patch.distfile)
        if not patch.distfile:
            path = b"%b/%d" % (spec.TEXTS, number)
            node = await client.part(spec.stage(label, keys.SOURCES), path)
        if node is None:
            message, remedy = "EXTRA_PATCHES names it, and it is not in the tree", "mend the list"
            found = diagnose(Code.E_PATCH_REJECTED, message, remedy)
            said.append((patch, (unverified(message) if patching.unrun else found).at(patch.place)))
            continue
        try:
            parts = _sections(await client.read(node), patch, patching.home)
        except Problem as problem:
            found = unverified(f"it is in a form that dports cannot apply ({problem})")
            said.append((patch, found.at(patch.place, 1)))
            continue
        await load(client, sources, _names(parts))
        said += [
            (patch, d.at(patch.place, part.line))
            for part in parts
            if (d := trial.apply(patch, part))
        ]
    return said


class _Trial:
    def __init__(self, label: Label, patching: spec.Patching, sources: Folder) -> None:
        self._label = label
        self._patching = patching
        self._sources = sources
        self._spoilt: dict[bytes, str] = {}  # files that an earlier patch should have changed

    def apply(self, patch: spec.Patch, part: Section) -> Diagnostic | None:
        sources = self._sources
        if part.indexed in sources.entries and not sources.entries.keys() & part.names:
            part = part._replace(
                old=part.old._replace(name=part.indexed), new=part.new._replace(name=part.indexed)
            )
        names = part.names
        try:
            apply_sections(sources, [part])
        except Problem as problem:
            verdict = self._verdict(problem.diagnostic, part)
            if verdict.code is not Code.E_PATCH_ALREADY_APPLIED:
                self._spoilt |= dict.fromkeys(names, posixpath.basename(patch.place))
            return verdict
        written = [sources.entries.get(name) for name in names]
        for name, entry in zip(names, written, strict=True):
            if isinstance(entry, NewFile) and not entry.data:  # as `patch -E` does
                sources.entries.pop(name, None)
        if part.crlf and patch.is_ours:
            why = "it was saved with CRLF line ends, which the build's `patch` may not forgive"
            return unverified(why, "save it with LF line ends")
        return None

    def _verdict(self, found: Diagnostic, part: Section) -> Diagnostic:
        message = found.message.removesuffix("; upstream does not seem to have the change")
        message = message.removesuffix(f": {ALREADY_THERE}")
        unrun = [step for step in self._patching.unrun if step != _SHEBANGS or b"#!" in part.hunks]
        unrun += [self._spoilt[name] for name in part.names if name in self._spoilt][:1]
        if found.code is Code.E_APPLY_INVALID_PATH:
            return unverified(message)
        if unrun:
            names = ", ".join(quote(step.encode()) for step in unrun)
            return unverified(f"{message}, but {names} would come first, and did not run here")
        if found.message.endswith(ALREADY_THERE):
            paths = [name for name in part.names if name in self._sources.entries]
            if not paths or reverses(part, self._sources.read(paths[-1])):
                message += ": the source seems to have all of this file's changes already"
                remedy = "check that it does, and drop this file's part of the patch"
                return diagnose(Code.E_PATCH_ALREADY_APPLIED, message, remedy)
            message += ": the source seems to have some of this file's changes, but not all"
        command = f"dports build {spec.stage(self._label, keys.PATCH)}"
        remedy = f"empty the patch, and make it again against what `{command}` prints"
        home = self._patching.home
        if join(
            home, part.new.name.removeprefix(join(home, b"b/"))
        ) in self._sources.entries.keys() - {part.new.name}:
            remedy = "its paths must start at WRKSRC, with no a/ or b/: use `git diff --no-prefix`"
        return diagnose(Code.E_PATCH_REJECTED, message, remedy)


def unverified(why: str, remedy: str = "") -> Diagnostic:
    remedy = remedy or "try it with `make patch` on DragonFly, or do those steps in a hook"
    return diagnose(Code.W_PATCH_UNVERIFIED, f"could not verify: {why}", remedy)
