"""What each stage is to do. They are apart, so that a change to one wakes no earlier stage."""

import os
from typing import TypeVar

import msgspec

from protocol.client import Client
from protocol.labels import Label
from protocol.messages import NewFile, Output
from protocol.objects import Kind
from recipes import keys

TEXTS = b"patches"  # the folder of `:sources` that has each local patch, by its number


class Spec(msgspec.Struct, frozen=True):
    pass


class Distfile(msgspec.Struct, frozen=True):
    name: bytes  # from the top of a distdir
    urls: list[str]
    size: int | None = None
    sha256: str | None = None


class Fetching(Spec, frozen=True):
    files: list[Distfile]
    distinfo: bytes  # its path in the tree


class Extracting(Spec, frozen=True):
    archives: list[bytes]
    into: bytes  # like every path in the sources, from WRKDIR
    is_custom: bool  # the port unpacks them in a way of its own


class SourcePatch(msgspec.Struct, frozen=True):
    place: str  # where a maintainer finds it
    strip: int
    is_ours: bool = False
    distfile: bytes = b""


class Patching(Spec, frozen=True):
    series: list[SourcePatch]
    home: bytes
    unrun: list[str]  # the port's own steps before patching


class Subjects(Spec, frozen=True):
    """All that it takes to try the patches."""

    paths: list[bytes]  # that local patches name
    distributed: list[SourcePatch]
    home: bytes


S = TypeVar("S", bound=Spec)


def _name(shape: type[Spec]) -> bytes:
    return os.fsencode(shape.__name__.lower())


def as_files(*specs: Spec) -> dict[bytes, NewFile]:
    return {_name(type(spec)): NewFile(Kind.FILE, msgspec.msgpack.encode(spec)) for spec in specs}


def stage(label: Label, product: str) -> Label:
    return Label(label.path, product, label.flavor)


async def read_spec(client: Client, label: Label, shape: type[S]) -> S | None:
    node = await client.part(stage(label, keys.SOURCES), _name(shape))
    return msgspec.msgpack.decode(await client.read(node), type=shape) if node else None


async def without_spec(client: Client, label: Label) -> Output:
    """The port is not there, or cannot be evaluated, and `:sources` says which."""
    (sources,) = await client.need([stage(label, keys.SOURCES)])
    return Output(failed=sources.failed)
