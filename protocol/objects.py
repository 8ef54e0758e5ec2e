"""Content and its names: blobs, trees, and the ids that BLAKE3 gives them."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import IO, NewType, TypeAlias

import msgspec
from blake3 import blake3

BlobId = NewType("BlobId", bytes)
TreeId = NewType("TreeId", bytes)


class Kind(IntEnum):
    """The kinds of directory entry."""

    FILE = 0
    EXECUTABLE = 1
    SYMLINK = 2
    TREE = 3

    @property
    def is_regular(self) -> bool:
        """Whether it is a regular file, executable or not."""
        return self < _SYMLINK


_SYMLINK, _TREE = Kind.SYMLINK, Kind.TREE  # an enum's attributes are slow to read


class Node(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A directory entry. Equal nodes are equal all the way down."""

    kind: Kind
    id: bytes

    @property
    def is_tree(self) -> bool:
        return self.kind is _TREE

    @property
    def tree(self) -> TreeId:
        return TreeId(self.id)

    @property
    def blob(self) -> BlobId:
        """The id of a file's content, or of the path that a symlink holds."""
        return BlobId(self.id)


# Entries in byte order of their names. None of them is an empty tree.
Tree: TypeAlias = dict[bytes, Node]

_encode = msgspec.msgpack.Encoder().encode
decode_tree = msgspec.msgpack.Decoder(Tree).decode


def encode_tree(tree: Tree) -> bytes:
    """Return the one encoding of a tree, which has its names in order."""
    names = sorted(tree)
    return _encode(tree if names == list(tree) else {name: tree[name] for name in names})


# The prefix keeps kinds of object apart, and carries the version of the body's encoding.
def blob_id(data: bytes) -> BlobId:
    return BlobId(blake3(b"blob 1\0" + data).digest())


def blob_id_of(chunks: Iterable[bytes]) -> BlobId:
    """Return the id of content that is too large to hold."""
    hasher = blake3(b"blob 1\0")
    for chunk in chunks:
        hasher.update(chunk)
    return BlobId(hasher.digest())


def chunks_of(stream: IO[bytes]) -> Iterator[bytes]:
    """Yield the rest of a stream, a megabyte at a time."""
    while chunk := stream.read(1 << 20):
        yield chunk


def tree_id(body: bytes) -> TreeId:
    return TreeId(blake3(b"tree 1\0" + body).digest())


def digest(domain: bytes, data: bytes) -> bytes:
    """Return the id of something that is neither a blob nor a tree. `domain` names its kind."""
    return blake3(domain + b" 1\0" + data).digest()


EMPTY_TREE = tree_id(encode_tree({}))


def directory(tree: TreeId | None) -> Node | None:
    """Return the entry for `tree`, or None if it is empty: an empty directory is not content."""
    return None if tree is None or tree == EMPTY_TREE else Node(_TREE, tree)


def join(parent: bytes, name: bytes) -> bytes:
    """Join two paths. Paths are relative, have no trailing slash, and are empty for the root."""
    return parent + b"/" + name if parent and name else parent or name


def within(path: bytes, ancestor: bytes) -> bool:
    """Return whether `path` is `ancestor` or lies below it."""
    return not ancestor or path == ancestor or path.startswith(ancestor + b"/")


def outermost(paths: Iterable[bytes]) -> list[bytes]:
    """Return those paths that lie within no other."""
    kept: list[bytes] = []
    for path in sorted(paths, key=lambda path: path.split(b"/")):
        if not kept or not within(path, kept[-1]):
            kept.append(path)
    return kept


_RESERVED = frozenset([b"", b".", b"..", b".git"])
_SLASH = ord("/")  # looking for a number in bytes is much the faster


def is_entry_name(name: bytes) -> bool:
    """Return whether `name`, written below a directory, is sure to stay there."""
    return name not in _RESERVED and _SLASH not in name and 0 not in name


def is_inside(path: bytes) -> bool:
    """Return whether `path` is sure to stay below the root that it starts from."""
    return not path or all(map(is_entry_name, path.split(b"/")))
