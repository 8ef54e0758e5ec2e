"""A tree as a tar archive whose bytes depend on the tree and one date alone."""

import gzip
import hashlib
import io
import lzma
import os
import re
import tarfile
from contextlib import suppress
from typing import IO, Any

from coordinator.runtime.progress import Progress
from coordinator.runtime.signatures import SigningKey
from coordinator.snapshots.content import Content
from protocol.objects import Kind, TreeId
from store import Trees


def write_archive(
    trees: Trees,
    content: Content,
    tree: TreeId,
    path: bytes,
    time: int,
    key: SigningKey | None,
    progress: Progress,
) -> str:
    """Write the archive at `path`, and return its SHA-256, which is also written beside it.

    With a key, so is its signature.
    """
    folder, name = os.path.split(path)
    os.makedirs(folder, exist_ok=True)
    partial = os.path.join(folder, b".%b.%d.part" % (name, os.getpid()))
    _remove_abandoned_parts(folder, name)
    try:
        with open(partial, "w+b") as file:
            with _compressed(file, name) as stream:
                _write_tar(trees, content, tree, stream, time, progress)
            file.seek(0)
            checksum = hashlib.file_digest(file, "sha256").hexdigest()
        beside = {b".sha256": _checksum_line(checksum, name)}
        if key:
            with open(partial, "rb") as whole:
                beside[b".sig"] = key.sign("file", whole)
        for suffix in (b".sha256", b".sig"):
            with suppress(FileNotFoundError):
                os.unlink(path + suffix)  # none is better than the last archive's
        os.replace(partial, path)
        for suffix, data in beside.items():
            with open(partial, "wb") as file:
                file.write(data)
            os.replace(partial, path + suffix)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(partial)
    return checksum


def _remove_abandoned_parts(folder: bytes, name: bytes) -> None:
    """Remove the unfinished copies of this archive whose writers were killed."""
    pattern = re.compile(rb"\.%b\.(\d{1,9})\.part" % re.escape(name))
    for found in filter(None, map(pattern.fullmatch, os.listdir(folder))):
        with suppress(OSError):  # it may be another user's
            try:
                os.kill(int(found[1]), 0)  # only asks whether the process exists
            except ProcessLookupError:
                os.unlink(os.path.join(folder, found[0]))


def _checksum_line(checksum: str, name: bytes) -> bytes:
    """Return a line as `sha256sum` writes it. A leading backslash marks a name with escapes."""
    escaped = name.replace(b"\\", b"\\\\").replace(b"\n", b"\\n")
    return b"%b%b  %b\n" % (b"" if escaped == name else b"\\", checksum.encode(), escaped)


def _compressed(file: IO[bytes], name: bytes) -> Any:
    if name.endswith(b".xz"):
        return lzma.LZMAFile(file, "wb", preset=3)
    return gzip.GzipFile("", "wb", 6, file, mtime=0)


def _write_tar(
    trees: Trees, content: Content, tree: TreeId, stream: IO[bytes], time: int, progress: Progress
) -> None:
    entries = [
        (folder + name, node)
        for folder, _, listing in trees.walk(tree, b"")
        for name, node in listing.items()
    ]
    blobs = [node.blob for _, node in entries if not node.is_tree]
    contents = content.read(blobs)
    progress.begin("archiving", len(entries))
    # Latin-1 and GNU's format carry a name's bytes as they are, whatever the locale.
    with tarfile.open(None, "w|", stream, format=tarfile.GNU_FORMAT, encoding="latin-1") as tar:
        for path, node in entries:
            member, data = tarfile.TarInfo(path.decode("latin-1")), b""
            member.mtime, member.mode = time, 0o644 if node.kind is Kind.FILE else 0o755
            if node.is_tree:
                member.type = tarfile.DIRTYPE
            elif node.kind is Kind.SYMLINK:
                member.type, member.linkname = tarfile.SYMTYPE, next(contents).decode("latin-1")
            else:
                member.size = len(data := next(contents))
            tar.addfile(member, io.BytesIO(data))
            progress.advance()
