"""Applying a port's series of patches to its sources, as DragonFly's `patch` would."""

import bz2
import gzip
import io
import lzma
import posixpath
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import IO

from msgspec.structs import replace as replace_fields

from protocol import limits
from protocol.client import Client
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, quote, show
from protocol.labels import Label
from protocol.messages import NewFile
from protocol.objects import Kind, Node, join
from recipes import keys
from recipes.ops import Folder
from recipes.ops.fetching import load
from recipes.overlay.ir import clean_path
from recipes.patch import dragonfly, names, wording
from recipes.patch.model import NO_FILE, Fault, FaultKind, Header, Part, Patch
from recipes.patch.parse import parse
from recipes.patch.place import AlreadyApplied, Placed, Verdict, patched, place
from recipes.patch.search import File
from recipes.patch.taken import applied_already
from recipes.stages import spec
from recipes.work.files import Links, through_links


def _first_member(stream: IO[bytes]) -> IO[bytes]:
    return (archive := zipfile.ZipFile(stream)).open(archive.namelist()[0])


_OPENERS: dict[bytes, Callable[[IO[bytes]], IO[bytes] | io.BufferedIOBase]] = {
    b".gz": gzip.open,
    b".bz2": bz2.open,
    b".xz": lzma.open,
    b".zip": _first_member,
}
_NO_LINKS: Links = {}
FATAL = (
    FaultKind.NO_DIFF,
    FaultKind.NO_HEADER,
    FaultKind.BAD_HUNK,
)  # DragonFly's patch passes over the others


def subjects_of(text: bytes, patch: spec.SourcePatch, home: bytes) -> list[bytes]:
    """Return the paths of the sources that a patch names."""
    with suppress(Problem):  # which is reported when it is applied
        return _paths(read_patch(text, patch, home), home)
    return []


def _paths(patch: Patch, home: bytes) -> list[bytes]:
    named = [name for part in patch.parts for name in part.names]
    return named + [_without_git_prefix(name, home) for name in named]


def _without_git_prefix(path: bytes, home: bytes) -> bytes:
    prefix = join(home, b"b/")
    return join(home, path.removeprefix(prefix)) if path.startswith(prefix) else path


async def links_in(client: Client, sources: Folder) -> Links:
    paths = [path for path, entry in sources.entries.items() if entry.kind is Kind.SYMLINK]
    await load(client, sources, paths)
    return {path: sources.data(sources.entries[path]) for path in paths}


def read_patch(
    text: bytes, patch: spec.SourcePatch, home: bytes, links: Links = _NO_LINKS
) -> Patch:
    """Decompress and parse a patch, and make its names into paths from the top of the sources."""

    def moved(header: Header) -> Header:
        if header.name in (NO_FILE, b""):
            return header
        steps = [each for at, each in enumerate(header.name.split(b"/")) if each or not at]
        inner = b"/".join(steps[min(patch.strip, len(steps) - 1) :])
        return header._replace(
            name=through_links(posixpath.normpath(posixpath.join(home, inner)), links)
        )

    if opener := _OPENERS.get(posixpath.splitext(patch.place.encode())[1]):
        try:
            text = opener(io.BytesIO(text)).read(limits.FILE_BYTES)
        except (OSError, EOFError, IndexError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
            raise Problem(Code.E_EXTRACT_FAILED, "it cannot be decompressed", "") from None
    parts, faults = parse(text) if text else ([], [])  # patch accepts an empty file
    parts = [replace(part, old=moved(part.old), new=moved(part.new)) for part in parts]
    return Patch(parts, faults)


async def apply_series(
    client: Client,
    label: Label,
    patching: spec.Patching,
    sources: Folder,
    distfiles: Mapping[bytes, Node],
) -> list[tuple[spec.SourcePatch, Diagnostic]]:
    """Apply the patches to `sources`, and return each diagnostic with its patch.

    Each file's part of each patch is tried, whatever became of those before it.
    """
    diagnostics = []
    patcher = Patcher(label, patching, sources, await links_in(client, sources))
    for number, patch in enumerate(patching.series):
        texts = await _texts(client, label, number, patch, sources, distfiles)
        if not texts:
            message, remedy = "EXTRA_PATCHES names it, and there is no such file", "mend the list"
            rejected = diagnose(Code.E_PATCH_REJECTED, message, remedy)
            may_exist = patching.doubt or (patch.place.startswith("/") and not patch.in_sources)
            found = unverified(message) if may_exist else rejected
            diagnostics.append((patch, found.at(patch.place)))
            patcher.lacks(patch)
        for where, text in texts.items():
            one = replace_fields(patch, place=where)
            diagnostics += [(one, each) for each in await _apply_text(client, patcher, one, text)]
    return diagnostics


async def _texts(
    client: Client,
    label: Label,
    number: int,
    patch: spec.SourcePatch,
    sources: Folder,
    distfiles: Mapping[bytes, Node],
) -> dict[str, bytes]:
    """Return by place the texts of one entry of the series, which may be a pattern."""
    if patch.in_sources:
        await load(client, sources, paths := matching(patch, sources.entries))
        return {show(path): sources.data(sources.entries[path]) for path in paths}
    node = distfiles.get(patch.distfile)
    if not patch.distfile:
        path = b"%b/%d" % (spec.TEXTS, number)
        node = await client.part(spec.sibling(label, keys.SOURCES), path)
    return {patch.place: await client.read(node)} if node else {}


def matching(patch: spec.SourcePatch, paths: Iterable[bytes]) -> list[bytes]:
    """Return the files of the sources that a pattern names, or the patches in a directory."""
    patterns = patch.in_sources, patch.in_sources + b"/patch-*"
    return sorted(
        path
        for path in paths
        if any(path.count(b"/") == p.count(b"/") and fnmatchcase(path, p) for p in patterns)
    )


async def _apply_text(
    client: Client, patcher: "Patcher", patch: spec.SourcePatch, text: bytes
) -> list[Diagnostic]:
    sources, home = patcher.sources, patcher.patching.home
    try:
        read = read_patch(text, patch, home, patcher.links)
    except Problem as problem:
        patcher.lacks(patch)
        return [unverified(problem.diagnostic.message).at(patch.place, 1)]
    await load(client, sources, _paths(read, home))
    diagnostics = list(_parse_errors(patch, read))
    for part in read.parts:
        if verdict := patcher.apply(patch, part):
            diagnostics.append(verdict.at(patch.place, part.line))
    if any(fault.kind is FaultKind.OTHER_FORMAT for fault in read.faults):
        patcher.lacks(patch)
    return diagnostics


def _parse_errors(patch: spec.SourcePatch, read: Patch) -> Iterator[Diagnostic]:
    """Yield diagnostics for the malformed text in a patch.

    Text that `patch` passes over is reported only in our own patches, which a maintainer can mend.
    """
    has_hunks = bool(read.parts) or any(each.kind is FaultKind.OTHER_FORMAT for each in read.faults)
    for fault in read.faults:
        message, remedy = wording.fault_message(fault), _fault_remedy(fault)
        if fault.kind is FaultKind.OTHER_FORMAT:
            yield unverified(message, remedy).at(patch.place, fault.line)
            return
        if fault.kind in FATAL or not has_hunks:
            yield diagnose(Code.E_PATCH_REJECTED, message, remedy).at(patch.place, fault.line)
            return
        if patch.is_ours:
            yield diagnose(Code.W_APPLY_PATCH_SKIPPED, message, remedy).at(patch.place, fault.line)


def _fault_remedy(fault: Fault) -> str:
    if fault.kind in (FaultKind.GIT_CHANGE, FaultKind.BINARY):
        return "delete those lines. If the change is wanted, make it in a `post-patch` rule"
    return wording.fault_remedy(fault, "WRKSRC")


def subject_in(sources: Folder, part: Part) -> bytes:
    """Return the file that DragonFly's patch would choose for a part."""
    present = [name for name in part.names if name in sources.entries]
    inside = list(filter(clean_path, part.names))
    return sources.resolve(names.simplest(present or inside or part.names or [NO_FILE]))


class Patcher:
    """Applies parts of patches to the sources, and remembers the files where one failed."""

    def __init__(
        self, label: Label, patching: spec.Patching, sources: Folder, links: Links = _NO_LINKS
    ) -> None:
        self.links = links
        self._label = label
        self.patching = patching
        self.sources = sources
        self._failed: dict[bytes, str] = {}  # by file, the earlier patch that failed on it

    def lacks(self, patch: spec.SourcePatch) -> None:
        """Learn of a patch that could not be read, and so may have been meant for any file."""
        name = posixpath.basename(patch.place)
        self.patching = self.patching.doubting(f"`{name}` comes first, and could not be read")

    def apply(self, patch: spec.SourcePatch, part: Part) -> Diagnostic | None:
        """Apply one file's part of a patch, and return a diagnostic unless it simply applies.

        An error becomes a warning if the sources are in doubt, or an earlier patch failed on them.
        """
        try:
            found = self._apply(part, patch.is_ours)
        except Problem as problem:  # its path leaves the sources, or is a symlink
            found = unverified(problem.diagnostic.message)
        if found is None:
            return None
        earlier = next((self._failed[name] for name in part.names if name in self._failed), "")
        doubt = self.patching.doubt or (earlier and f"`{earlier}` comes first, and did not apply")
        if doubt and found.is_error:
            found = unverified(f"{found.message}; but {doubt}")
        if found.code not in (Code.E_PATCH_ALREADY_APPLIED, Code.W_PATCH_APPLIED_TWICE):
            self._failed |= dict.fromkeys(part.names, posixpath.basename(patch.place))
        return found

    def _apply(self, part: Part, is_ours: bool) -> Diagnostic | None:
        sources = self.sources
        present = (path := subject_in(sources, part)) in sources.entries
        if not present and not part.starts_from_nothing:
            return self._no_file(part, path)
        file = File(sources.read(path) if present else b"")
        if present and part.old.name == NO_FILE:
            if file.lines == part.hunks[0].new:
                return _already_applied(f"it creates {quote(path)}, which is there")
            return self._rejected(f"it creates {quote(path)}, which is there with other content")
        verdicts = dragonfly.place(part, file)
        if not all(isinstance(verdict, Placed) for verdict in verdicts):
            return self._unplaced(part, path, file, verdicts)
        if data := patched(file, verdicts):
            sources.place(path, NewFile(sources.entry(path).kind if present else Kind.FILE, data))
        elif present:  # the framework passes -E
            sources.remove(path)
        if is_ours and (repeated := applied_already(part.hunks, file)):
            message = wording.joined([wording.failure(n + 1, path, repeated[n]) for n in repeated])
            message += "; DragonFly's patch would apply it a second time"
            remedy = f"drop it with `dports rebase {show(self._label.path)} --patches`"
            return diagnose(Code.W_PATCH_APPLIED_TWICE, message, remedy)
        return None

    def _no_file(self, part: Part, path: bytes) -> Diagnostic:
        message = f"there is no {quote(path)} in the sources"
        if _without_git_prefix(part.new.name, self.patching.home) in self.sources.entries:
            remedy = "its paths must start at WRKSRC, with no a/ or b/: use `git diff --no-prefix`"
            return self._rejected(message, remedy)
        return _already_applied(message) if part.deletes else self._rejected(message)

    def _unplaced(self, part: Part, path: bytes, file: File, verdicts: list[Verdict]) -> Diagnostic:
        """Return the diagnostic for a part whose hunks do not all fit.

        They are placed again by the overlays' rule, which tells better than DragonFly's which
        changes the source already has.
        """
        rechecked = place(part.hunks, file)
        failed = [(n, each) for n, each in enumerate(verdicts, 1) if not isinstance(each, Placed)]
        message = wording.joined([wording.failure(n, path, each) for n, each in failed])
        taken = [
            isinstance(one, AlreadyApplied) or isinstance(other, AlreadyApplied)
            for one, other in zip(verdicts, rechecked, strict=True)
        ]
        if all(taken):
            return _already_applied(message)
        if any(taken):
            message += "; the source seems to have some of this file's changes, but not all"
        elif all(isinstance(verdict, Placed) for verdict in rechecked):
            message += "; more fuzz would place it, but DragonFly's patch allows no more"
        return self._rejected(message, "save it with LF line ends" if part.is_crlf else "")

    def _rejected(self, message: str, remedy: str = "") -> Diagnostic:
        origin = show(self._label.path)
        commands = f"`dports rebase {origin} --patches`, or `dports edit {origin} --sources`"
        remedy = remedy or f"mend it with {commands}"
        return diagnose(Code.E_PATCH_REJECTED, message, remedy)


def _already_applied(message: str) -> Diagnostic:
    message += "; the source seems to have all of this file's changes already"
    remedy = "check that it does, and drop this file's part of the patch"
    return diagnose(Code.E_PATCH_ALREADY_APPLIED, message, remedy)


def unverified(why: str, remedy: str = "") -> Diagnostic:
    """Return a warning that a patch could not be tried as the framework would apply it."""
    remedy = remedy or "try it with `make patch` on DragonFly"
    return diagnose(Code.W_PATCH_UNVERIFIED, f"could not verify: {why}", remedy)
