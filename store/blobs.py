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
    def __init__(self, database: Database, folder: Path, scratch: Path) -> None:
        self._database = database
        self._folder = folder
        self._scratch = scratch

    def put(self, data: bytes) -> BlobId:
        """Replaces a damaged copy. Writers that race write the same bytes, so either may win."""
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
        value = self._database.get(Table.BLOBS, blob)
        if value == ON_DISK:
            return self.read_file(blob)
        return value[1:] if value and blob_id(value[1:]) == blob else None

    def read_file(self, blob: BlobId) -> bytes | None:
        try:
            data = (self._folder / blob.hex()).read_bytes()
        except FileNotFoundError:
            return None
        return data if blob_id(data) == blob else None

    def size(self, blob: bytes) -> int:
        """On disk, of one that is a file."""
        return (self._folder / blob.hex()).stat().st_blocks * 512

    def refer(self, references: Mapping[bytes, bytes]) -> None:
        """Note where else each blob can be had. Whoever follows that must verify what it gets."""
        self._database.put_many(Table.REFERENCES, references)

    def reference(self, blob: BlobId) -> bytes | None:
        return self._database.get(Table.REFERENCES, blob)
