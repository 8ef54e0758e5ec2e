"""A blob's bytes, from the store or from whichever repository holds them. All are verified."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

from coordinator.snapshots.git.repository import GitId, Repository
from protocol.objects import BlobId, blob_id
from store import MissingContent, Store

T = TypeVar("T")

_HELD_BYTES = 1 << 30  # composing the whole ports tree takes a sixteenth of this


class Content:
    """Reads blobs for one request.

    `repositories` are keyed by the one-byte tag that their importers put in each blob's reference.
    """

    def __init__(self, store: Store, repositories: Mapping[bytes, Repository]) -> None:
        self.repositories = repositories
        self._blobs = store.blobs
        self._held: dict[BlobId, bytes] = {}
        self._room = _HELD_BYTES

    def hold(self, blob: BlobId, data: bytes) -> None:
        """Keep bytes that will soon be asked for, while there is room."""
        if self._room > len(data):
            self._room -= len(data) + 150
            self._held[blob] = data

    def release(self) -> None:
        """Free the blobs that are held, and end the git processes that were reading objects."""
        self._held, self._room = {}, _HELD_BYTES
        for repository in self.repositories.values():
            repository.close()

    def read(self, blobs: Sequence[BlobId]) -> Iterator[bytes]:
        """Yield each blob's bytes, in order. Ask for many at once, to spare round trips to git."""
        return self._read(blobs, self.get)

    def read_to_copy(self, blobs: Sequence[BlobId]) -> Iterator[bytes | Iterator[bytes]]:
        """Do as `read`, but yield a huge blob as an iterator of pieces."""
        stored = self._blobs
        return self._read(blobs, lambda b: stored.chunks(b) if stored.is_huge(b) else self.get(b))

    def _read(self, blobs: Sequence[BlobId], get: Callable[[BlobId], T]) -> Iterator[bytes | T]:
        held = list(map(self._held.get, blobs))
        absent = [blob for blob, data in zip(blobs, held, strict=True) if data is None]
        others = self._fetch(absent, get)
        return (next(others) if data is None else data for data in held)

    def _fetch(self, blobs: Sequence[BlobId], get: Callable[[BlobId], T]) -> Iterator[bytes | T]:
        """Read each blob from the repository that its reference names, or else with `get`."""
        references = [self._blobs.reference(blob) or b"" for blob in blobs]
        hinted = {
            tag: repository.read([GitId(found[1:]) for found in references if found[:1] == tag])
            for tag, repository in self.repositories.items()
        }
        for blob, reference in zip(blobs, references, strict=True):
            bodies = hinted.get(reference[:1])
            data = next(bodies) if bodies else None
            yield data if data is not None and blob_id(data) == blob else get(blob)

    def get(self, blob: BlobId) -> bytes:
        """Return one blob's bytes from the store or any repository, or raise `MissingContent`."""
        if (data := self._blobs.get(blob)) is not None:
            return data
        if reference := self._blobs.reference(blob):
            for repository in self.repositories.values():
                (data,) = repository.read([GitId(reference[1:])])
                if data is not None and blob_id(data) == blob:
                    return data
        raise MissingContent(blob)
