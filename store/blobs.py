"""File contents: small ones in the database, large ones as files, and others by reference."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

from protocol.objects import BlobId, blob_id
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
            os.replace(temporary, self._folder / blob.hex())
        except OSError as error:
            os.unlink(temporary)
            error.filename = error.filename or self._folder
            raise
        self._database.put(Table.BLOBS, blob, ON_DISK)
        return blob

    def get(self, blob: BlobId) -> bytes | None:
        """Return a blob's content, or None if it is absent, damaged or only referred to."""
        value = self._database.get(Table.BLOBS, blob)
        if value == ON_DISK:
            return self.read_file(blob)
        return value[1:] if value and blob_id(value[1:]) == blob else None

    def read_file(self, blob: BlobId) -> bytes | None:
        """Return the content of a large blob's file, or None if that is absent or damaged."""
        try:
            data = (self._folder / blob.hex()).read_bytes()
        except FileNotFoundError:
            return None
        return data if blob_id(data) == blob else None

    def size(self, blob: bytes) -> int:
        """Return the space that a large blob's file takes on disk."""
        return (self._folder / blob.hex()).stat().st_blocks * 512

    def refer(self, references: Mapping[bytes, bytes]) -> None:
        """Record where else each blob can be read. Whoever reads it there must verify it."""
        self._database.put_many(Table.REFERENCES, references)

    def reference(self, blob: BlobId) -> bytes | None:
        """Return what `refer` recorded for a blob, if anything."""
        return self._database.get(Table.REFERENCES, blob)
