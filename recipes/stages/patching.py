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
from protocol.objects import Node
from recipes import keys
from recipes.folders import load
from recipes.ops import Folder
from recipes.ops.diffs import ALREADY_THERE, NO_FILE, Header, Section, sections
from recipes.ops.patch import apply_sections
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
        return [name for part in _sections(text, patch, home) for name in part.names]
    return []


def _sections(text: bytes, patch: spec.Patch, home: bytes) -> list[Section]:
    """With their names as paths from the top of the sources."""

    def placed(header: Header) -> Header:
        if header.name == NO_FILE:
            return header
        names = [name for at, name in enumerate(header.name.split(b"/")) if name or not at]
        inner = b"/".join(names[min(patch.strip, len(names) - 1) :])
        return header._replace(name=posixpath.normpath(posixpath.join(home, inner)))

    if opener := _OPENERS.get(posixpath.splitext(patch.place.encode())[1]):
        try:
            text = opener(io.BytesIO(text)).read(limits.FILE_BYTES)
        except (OSError, EOFError, IndexError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
            raise Problem(Code.E_EXTRACT_FAILED, "it cannot be decompressed", "") from None
    return [part._replace(old=placed(part.old), new=placed(part.new)) for part in sections(text)]


async def apply_series(
    client: Client,
    label: Label,
    patching: spec.Patching,
    sources: Folder,
    distfiles: Mapping[bytes, Node],
) -> list[tuple[spec.Patch, Diagnostic]]:
    """Each is applied whole or not at all, and one that fails does not stop the rest."""
    said = []
    spoilt: dict[bytes, str] = {}  # files that an earlier patch should have changed
    for number, patch in enumerate(patching.series):
        node = distfiles.get(patch.distfile)
        if not patch.distfile:
            node = await client.part(
                spec.stage(label, keys.SOURCES), b"%b/%d" % (spec.TEXTS, number)
            )
        if node is None:
            message, remedy = "EXTRA_PATCHES names it, and it is not in the tree", "mend the list"
            said.append(
                (patch, _verdict(diagnose(Code.E_PATCH_REJECTED, message, remedy), patching.unrun))
            )
            continue
        text = await client.read(node)
        try:
            parts = _sections(text, patch, patching.home)
        except Problem as problem:
            said.append(
                (patch, unverified(f"it is in a form that dports cannot apply ({problem})"))
            )
            continue
        paths = [name for part in parts for name in part.names]
        await load(client, sources, paths)
        before = dict(sources.entries)
        try:
            apply_sections(sources, parts)
        except Problem as problem:
            unrun = [step for step in patching.unrun if step != _SHEBANGS or b"#!" in text]
            unrun += [spoilt[path] for path in paths if path in spoilt][:1]
            said.append((patch, _verdict(problem.diagnostic, unrun)))
            if said[-1][1].code is not Code.E_PATCH_ALREADY_APPLIED:
                spoilt |= dict.fromkeys(paths, posixpath.basename(patch.place))
        for path in {path for path in paths if sources.entries.get(path) != before.get(path)}:
            if path in sources.entries and not sources.read(path):  # as `patch -E` does
                sources.remove(path)
    return [(patch, found.at(patch.place, 1)) for patch, found in said]


def _verdict(found: Diagnostic, unrun: list[str]) -> Diagnostic:
    if found.message.endswith(ALREADY_THERE):
        message = found.message.removesuffix(ALREADY_THERE) + "the source seems to have it already"
        return diagnose(
            Code.E_PATCH_ALREADY_APPLIED, message, "check that it does, and delete the patch"
        )
    message = found.message.removesuffix("; upstream does not seem to have the change")
    if found.code is Code.E_APPLY_INVALID_PATH:
        return unverified(message)
    if unrun:
        names = ", ".join(quote(step.encode()) for step in unrun)
        return unverified(f"{message}, but {names} would come first, and did not run here")
    remedy = "make it again, against what `dports build ORIGIN:patch` prints once it is set aside"
    return diagnose(Code.E_PATCH_REJECTED, message, remedy)


def unverified(why: str, remedy: str = "") -> Diagnostic:
    remedy = remedy or "try it with `make patch` on DragonFly, or do those steps in a hook"
    return diagnose(Code.W_PATCH_UNVERIFIED, f"could not verify: {why}", remedy)
