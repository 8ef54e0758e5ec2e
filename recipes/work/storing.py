"""Moving content between a worker and the store, without holding much of it at once."""

import io
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import IO, TypeVar

from protocol.client import Client
from protocol.messages import NewFile
from protocol.objects import BlobId, Kind, Node, blob_id_of, chunks_of
from recipes.scratch import scratch

T = TypeVar("T")

_BATCH_BYTES = 8 << 20


async def keep_each(
    client: Client, files: Iterator[tuple[bytes, NewFile | T]]
) -> list[tuple[bytes, Node | T]]:
    """Store the files that an iterator yields, which may block. Other items pass through."""
    kept: list[tuple[bytes, Node | T]] = []
    while batch := await client.in_thread(partial(_batch, files)):
        nodes = iter(await client.keep([new for _, new in batch if isinstance(new, NewFile)]))
        kept += [(path, next(nodes) if isinstance(new, NewFile) else new) for path, new in batch]
    return kept


def _batch(files: Iterator[tuple[bytes, NewFile | T]]) -> list[tuple[bytes, NewFile | T]]:
    batch, size = [], 0
    while size < _BATCH_BYTES and (file := next(files, None)):
        batch.append(file)
        size += 100 + (len(file[1].data) if isinstance(file[1], NewFile) else 0)
    return batch


async def keep_stream(client: Client, stream: IO[bytes]) -> Node:
    """Store a file of any size."""
    if os.fstat(stream.fileno()).st_size <= _BATCH_BYTES:
        return (await client.keep([NewFile(Kind.FILE, stream.read())]))[0]
    with tempfile.TemporaryDirectory(dir=scratch()) as folder:
        blob = await client.in_thread(partial(_copy, stream, path := folder + b"/copy"))
        await client.adopt(path, blob)
    return Node(Kind.FILE, blob)


def _copy(stream: IO[bytes], path: bytes) -> BlobId:
    def written() -> Iterator[bytes]:
        for chunk in chunks_of(stream):
            copy.write(chunk)
            yield chunk

    with open(path, "wb") as copy:
        return blob_id_of(written())


async def open_blob(client: Client, node: Node) -> IO[bytes]:
    """Return a stream of a stored file of any size, which the caller closes."""
    stream = await client.in_thread(partial(_open_checked, await client.locate(node), node))
    return stream or io.BytesIO(await client.read(node))  # which finds any damage


def _open_checked(path: bytes, node: Node) -> IO[bytes] | None:
    with suppress(FileNotFoundError):
        stream = open(path, "rb")  # noqa: SIM115
        if blob_id_of(chunks_of(stream)) == node.id:
            stream.seek(0)
            return stream
        stream.close()
    return None
