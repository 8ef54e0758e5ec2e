"""Reading archives as files in memory, with nothing unpacked on disk."""

import lzma
import os
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import IO, NamedTuple, Self, TypeAlias, TypeVar

from protocol import limits
from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, quote
from protocol.messages import NewFile
from protocol.objects import Kind, is_inside, join
from recipes.work.files import stays_inside

T = TypeVar("T")
Converter: TypeAlias = Callable[[bytes, IO[bytes]], IO[bytes] | None]

_DAMAGED = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError)
_UNSUPPORTED = (NotImplementedError, RuntimeError)  # a zip's odd compression, or a password


class HardLink(NamedTuple):
    """An archive's entry that stands for an earlier file, at `path`."""

    path: bytes


class _Member(NamedTuple):
    name: bytes
    kind: Kind | None  # none for a hard link
    size: int
    read: Callable[[], bytes]


class Unpacker:
    """A reader of one port's archives, which count together towards the limits.

    Paths begin with `into`. Only the files that are `wanted` are read. With `lenient`, a distfile
    that is no archive is skipped with a warning. `as_tar` is given each archive that is neither a
    tar nor a zip, and may return it as a tar.
    """

    def __init__(
        self,
        into: bytes,
        lenient: bool,
        wanted: Callable[[bytes], bool],
        as_tar: Converter = lambda name, stream: None,
    ) -> None:
        self._as_tar = as_tar
        self.warnings: list[Diagnostic] = []
        self._into = into
        self._lenient = lenient
        self._wanted = wanted
        self._bytes = 0
        self._kinds: dict[bytes, Kind | None] = {}
        self._entries = 0

    def files(self, name: bytes, stream: IO[bytes]) -> Iterator[tuple[bytes, NewFile | HardLink]]:
        """Yield the path and content of each symlink and each wanted file in an archive."""
        try:
            for member in self._members(name, stream):
                if (path := self._admit(name, member)) is None:
                    continue
                if member.kind is Kind.SYMLINK:  # always, since a patch may go through one
                    yield from self._symlink(name, path, member.read())
                elif self._wanted(path) and member.kind is None:
                    yield path, HardLink(self._path(name, member.read()))
                elif self._wanted(path) and member.kind is not None:
                    if member.size > limits.FILE_BYTES:
                        most = f"{limits.FILE_BYTES:,} bytes"
                        raise _too_much(
                            f"{quote(path)} in {quote(name)} passes the limit of {most}"
                        )
                    yield path, NewFile(member.kind, member.read())
        except (*_DAMAGED, *_UNSUPPORTED) as error:
            if getattr(error, "errno", None):  # a disk's error has one, a decompressor's none
                raise
            raise _refusal(f"{quote(name)} cannot be read: {error}") from None

    def finish(self) -> None:
        """Refuse the archives if any entry lies below a link or a file.

        An entry below a symlink is how an archive gets out of its directory.
        """
        for path in self._kinds:
            parent = path
            while parent := parent.rpartition(b"/")[0]:
                if parent in self._kinds:
                    raise _refusal(f"{quote(path)} lies below {quote(parent)}, a link or a file")

    def _members(self, name: bytes, stream: IO[bytes]) -> Iterator[_Member]:
        is_tar = tarfile.is_tarfile(stream)
        is_zip = not is_tar and zipfile.is_zipfile(stream)
        stream.seek(0)
        if is_tar or is_zip:
            return _tar_members(stream) if is_tar else _zip_members(stream)
        if converted := self._as_tar(name, stream):
            return _tar_members(converted)
        message = f"{quote(name)} is no zip, 7z or tar that can be read"
        if not self._lenient:
            raise _refusal(message)
        self._skip(message)
        return iter(())

    def _admit(self, archive: bytes, member: _Member) -> bytes | None:
        """Count a member towards the limits, and return its path, or None to leave it out."""
        path = self._path(archive, member.name)
        self._bytes += member.size
        self._entries += 1
        if self._bytes > limits.UNPACKED_BYTES or self._entries > limits.UNPACKED_ENTRIES:
            most = f"{limits.UNPACKED_BYTES:,} bytes or {limits.UNPACKED_ENTRIES:,} files"
            raise _too_much(f"with {quote(archive)}, the sources pass the limit of {most}")
        if path.count(b"/") >= limits.DEPTH:
            raise limits.too_deep(f"{quote(path)} in {quote(archive)}")
        if not is_inside(path) or path == self._into:  # no tree may hold a .git
            return None
        self._kinds[path] = member.kind
        return path

    def _path(self, archive: bytes, name: bytes) -> bytes:
        if name.startswith(b"/") or b".." in name.split(b"/"):
            raise _refusal(f"{quote(archive)} names {quote(name)}, which is outside its directory")
        return join(self._into, b"/".join(n for n in name.split(b"/") if n not in (b"", b".")))

    def _symlink(
        self, archive: bytes, path: bytes, target: bytes
    ) -> Iterator[tuple[bytes, NewFile]]:
        """Yield a symlink if it stays inside the sources, and otherwise warn of it."""
        if stays_inside(path, target):
            yield path, NewFile(Kind.SYMLINK, target)
        else:
            self._skip(f"{quote(path)} in {quote(archive)} links outside, to {quote(target)}")

    def _skip(self, why: str) -> None:
        remedy = "if it is needed, give the stage a hook"
        self.warnings.append(diagnose(Code.W_EXTRACT_SKIPPED, f"left out: {why}", remedy))


def linked(link: HardLink, files: Mapping[bytes, T]) -> T:
    """Return the file that a hard link stands for, among those unpacked so far."""
    if link.path not in files:
        raise _refusal(f"a hard link leads to {quote(link.path)}, which was not unpacked")
    return files[link.path]


class _StrictHeader(tarfile.TarInfo):
    """A header that raises if damaged, where `tarfile` would take it for the archive's end."""

    @classmethod
    def frombuf(cls, buf: bytes | bytearray, encoding: str, errors: str) -> Self:
        try:
            return super().frombuf(buf, encoding, errors)
        except tarfile.HeaderError as error:
            if buf.strip(b"\0"):
                raise tarfile.ReadError(f"it has a damaged entry ({error})") from None
            raise


def _tar_members(stream: IO[bytes]) -> Iterator[_Member]:
    with tarfile.open(fileobj=stream, tarinfo=_StrictHeader) as archive:

        def read(info: tarfile.TarInfo) -> bytes:
            body = archive.extractfile(info) if info.isreg() else None
            return body.read() if body else os.fsencode(info.linkname)

        for info in archive:
            if info.isreg() or info.issym() or info.islnk():
                kind = None if info.islnk() else _kind(info.mode, info.issym())
                yield _Member(os.fsencode(info.name), kind, info.size, partial(read, info))


def _zip_members(stream: IO[bytes]) -> Iterator[_Member]:
    with zipfile.ZipFile(stream) as archive:
        for info in (info for info in archive.infolist() if not info.is_dir()):
            mode, is_utf8 = info.external_attr >> 16, info.flag_bits & 0x800
            name = info.filename.encode("utf-8" if is_utf8 else "cp437").replace(b"\\", b"/")
            kind = _kind(mode, stat.S_ISLNK(mode) and info.file_size < 4096)
            yield _Member(name, kind, info.file_size, partial(archive.read, info))


def _kind(mode: int, is_link: bool) -> Kind:
    return Kind.SYMLINK if is_link else Kind.EXECUTABLE if mode & stat.S_IXUSR else Kind.FILE


def _refusal(message: str) -> Problem:
    remedy = "check the distfile, or unpack it with a hook in place of the extract stage"
    return Problem(Code.E_EXTRACT_FAILED, message, remedy)


def _too_much(message: str) -> Problem:
    return Problem(Code.E_LIMIT, message, "use the framework's own `make`")
