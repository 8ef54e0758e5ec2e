"""File contents: small ones in the database, large ones as files, and others by reference.

A *huge* blob is over the limit of a file that may be held in memory. Only a distfile can be one.
"""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from protocol import limits
from protocol.objects import BlobId, blob_id, blob_id_of, chunks_of
from store.damage import MissingContent
from store.database import Database, Table

LARGE = 256 << 10
INLINE, ON_DISK = b"i", b"f"


class Blobs:
    """The contents of files, by id. Every read is checked against the id."""

    def __init__(self, database: Database, folder: Path, scratch: Path) -> None:
        self._database = database
        self._folder = folder
        self._scratch = scratch

    def put(self, data: bytes) -> BlobId:
        """Store `data`, replacing a damaged copy, and return its id.

        Writers that race write the same bytes, so either may win.
        """
        blob = blob_id(data)
        if len(data) < LARGE:
            if self._database.get(Table.BLOBS, blob) != (value := INLINE + data):
                self._database.put(Table.BLOBS, blob, value)
            return blob
        if self.get(blob) is not None:
            return blob
        descriptor, temporary = tempfile.mkstemp(dir=self._scratch)
        try:
            with open(descriptor, "wb") as file:
                file.write(data)
            os.replace(temporary, self.file_of(blob))
        except OSError as error:
            os.unlink(temporary)
            error.filename = error.filename or self._folder
            raise
        self._database.put(Table.BLOBS, blob, ON_DISK)
        return blob

    def adopt(self, path: bytes, blob: BlobId) -> None:
        """Take over a file in the scratch directory, which the caller has hashed."""
        os.replace(path, self.file_of(blob))
        self._database.put(Table.BLOBS, blob, ON_DISK)

    def get(self, blob: BlobId) -> bytes | None:
        """Return a blob's content, or None if it is absent, damaged or only referred to.

        A huge one raises a Problem.
        """
        value = self._database.get(Table.BLOBS, blob)
        if value == ON_DISK:
            return self.read_file(blob)
        return value[1:] if value and blob_id(value[1:]) == blob else None

    def read_file(self, blob: BlobId) -> bytes | None:
        """Return the content of a large blob's file, or None if that is absent or damaged."""
        if self.is_huge(blob):
            if self.has_file(blob):
                raise limits.too_large("a distfile", self.file_of(blob).stat().st_size)
            return None
        try:
            data = self.file_of(blob).read_bytes()
        except FileNotFoundError:
            return None
        return data if blob_id(data) == blob else None

    def file_of(self, blob: bytes) -> Path:
        """Return where a large blob's file would be. Whoever reads it there must verify it."""
        return self._folder / blob.hex()

    def has_file(self, blob: BlobId) -> bool:
        """Return whether a large blob's file is there, and undamaged."""
        with suppress(FileNotFoundError), self.file_of(blob).open("rb") as file:
            return blob_id_of(chunks_of(file)) == blob
        return False

    def is_huge(self, blob: BlobId) -> bool:
        if self._database.get(Table.BLOBS, blob) == ON_DISK:
            with suppress(FileNotFoundError):
                return self.file_of(blob).stat().st_size > limits.FILE_BYTES
        return False

    def chunks(self, blob: BlobId) -> Iterator[bytes]:
        """Yield a large blob's content in pieces, or raise MissingContent."""
        if not self.has_file(blob):
            raise MissingContent(blob)
        with self.file_of(blob).open("rb") as file:
            yield from chunks_of(file)

    def size(self, blob: bytes) -> int:
        """Return the space that a large blob's file takes on disk."""
        return self.file_of(blob).stat().st_blocks * 512

    def refer(self, references: Mapping[bytes, bytes]) -> None:
        """Record where else each blob can be read. Whoever reads it there must verify it."""
        self._database.put_many(Table.REFERENCES, references)

    def reference(self, blob: BlobId) -> bytes | None:
        """Return what `refer` recorded for a blob, if anything."""
        return self._database.get(Table.REFERENCES, blob)
