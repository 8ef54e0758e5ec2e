"""Specs: the files of `:sources`, each of which says what one stage is to do.

They are kept apart, so that a change to one runs no earlier stage again.
"""

import os
from collections.abc import Mapping
from typing import TypeVar

import msgspec

from protocol.client import Client
from protocol.labels import Label
from protocol.messages import NewFile, Output
from protocol.objects import Kind, Node, directory
from recipes import keys
from recipes.work.box import Places

TEXTS = b"patches"  # the folder of `:sources` that has each local patch, by its number
TREE = b"tree"  # and the one that has what bmake read outside the framework, but for the patches

# The entries of `:prepared` and `:excerpt`. The doubt says why the sources may not be as the
# framework would have them. It is always there, so that the output is never empty.
SOURCES, DISTFILES, DOUBT = b"sources", b"distfiles", b"doubt"
PASSED_OVER = (b".orig", b".rej", b"~", b",v")  # the framework applies no patch of such a name


class Spec(msgspec.Struct, frozen=True):
    """The base of the specs. Each is stored in a file that is named after its class."""


class Distfile(msgspec.Struct, frozen=True):
    """A file to download, with its size and checksum if distinfo has them."""

    name: bytes  # from the top of a distdir
    urls: list[str]
    size: int | None = None
    sha256: str | None = None


class Fetching(Spec, frozen=True):
    """The spec of the fetch stage."""

    files: list[Distfile]
    distinfo: bytes  # its path in the tree


class Extracting(Spec, frozen=True):
    """The spec of the extract stage."""

    archives: list[bytes]
    into: bytes  # like every path in the sources, from WRKDIR
    is_custom: bool  # the port unpacks them in a way of its own


class Making(Spec, frozen=True):
    """What is needed to run the framework's own rules for a port."""

    places: Places
    framework: list[bytes]  # the paths in `Mk/` that its evaluation depends on


class Preparing(Spec, frozen=True):
    """The spec of `:prepared`: the framework's steps up to patching, unless we do them all."""

    steps: list[bytes]


class SourcePatch(msgspec.Struct, frozen=True):
    """One patch of a port's series."""

    place: str  # where a maintainer finds it
    strip: int  # the number of leading names to drop from its paths, as with `patch -p`
    is_ours: bool = False  # it is in the port's `dragonfly/`
    distfile: bytes = b""  # its name, if it is downloaded and not in the tree
    in_sources: bytes = b""  # a pattern of its path, if it comes with the sources


class Patching(Spec, frozen=True):
    """The spec of the patch stage."""

    series: list[SourcePatch]
    home: bytes  # PATCH_WRKSRC, where the patches' paths start
    doubt: str = ""  # why the framework may come to another verdict than we do

    def doubting(self, doubt: str) -> "Patching":
        return msgspec.structs.replace(self, doubt=doubt or self.doubt)


class Subjects(Spec, frozen=True):
    """The spec of `:excerpt`: which files of the sources are needed to try the patches."""

    paths: list[bytes]  # those that the patches in the tree name
    distributed: list[SourcePatch]  # the patches that must be downloaded to find the others
    home: bytes
    in_sources: list[SourcePatch]  # and those that must be unpacked


class OwnPatches(Spec, frozen=True):
    """What is needed to write the patches of a port's `dragonfly/`."""

    origin: bytes  # the port that has them, which for a slave is its master
    folder: bytes  # their directory in that port
    home: bytes
    strip: int
    doubt: str


S = TypeVar("S", bound=Spec)


def _name(shape: type[Spec]) -> bytes:
    return os.fsencode(shape.__name__.lower())


def as_files(*specs: Spec) -> dict[bytes, NewFile]:
    """Return the files of `:sources` that hold these specs."""
    return {_name(type(spec)): NewFile(Kind.FILE, msgspec.msgpack.encode(spec)) for spec in specs}


def own_patches_in(files: Mapping[bytes, NewFile]) -> OwnPatches | None:
    """Read that spec from the files at the top of an `:unpatched`."""
    file = files.get(_name(OwnPatches))
    return msgspec.msgpack.decode(file.data, type=OwnPatches) if file else None


def sibling(label: Label, product: str) -> Label:
    """Return the label of another product of the same port and flavor."""
    return Label(label.path, product, label.flavor)


def tree_of(output: Output) -> Node | None:
    """Return the directory of an output that an earlier stage or a hook has made."""
    return directory(output.layers[0]) if output.layers else None


async def read_spec(client: Client, label: Label, shape: type[S]) -> S | None:
    """Read one spec of a label's port, and depend on no other. Return None if there is none."""
    node = await client.part(sibling(label, keys.SOURCES), _name(shape))
    return msgspec.msgpack.decode(await client.read(node), type=shape) if node else None


async def required_spec(client: Client, label: Label, shape: type[S]) -> S:
    """Read a further spec of a port that is known to have one."""
    found = await read_spec(client, label, shape)
    assert found
    return found


async def without_spec(client: Client, label: Label) -> Output:
    """Return the output of a target that has no spec, with the diagnostics of `:sources`.

    Either the port is not there, or it cannot be evaluated, which is a failure.
    """
    (sources,) = await client.need([sibling(label, keys.SOURCES)])
    return Output(failed=sources.failed)


async def prepared_in(client: Client, top: Node | None) -> tuple[Node | None, str]:
    """Return the sources and the doubt in the output of `:prepared` or `:excerpt`."""
    doubt = await client.lookup(top, DOUBT)
    return await client.lookup(top, SOURCES), (await client.read(doubt)).decode() if doubt else ""


async def earlier_stage(client: Client, label: Label, product: str) -> Output:
    """Build an earlier stage, and return its outcome as the output to start from."""
    (earlier,) = await client.need([sibling(label, product)])
    return Output([earlier.tree] if earlier.tree else [], failed=earlier.failed)
