"""The dot-file that marks an output directory as ours, and tells our files from the user's."""

import os

import msgspec

from protocol.diagnostics import Code, Problem, show
from protocol.objects import TreeId

NAME = b".dports-output"
TEMPORARY = NAME + b".tmp"
FORMAT = 1


class _MarkerFormat(msgspec.Struct):
    format: int


class _Marker(_MarkerFormat):
    """The marker's content. A file is ours if one of `trees` has it.

    A run that was cut short leaves several trees.
    """

    trees: list[str]


def read_marker(root: bytes) -> list[TreeId] | None:
    """Return the trees that the marker of `root` names, or None if there is no marker.

    A damaged marker names no tree: the directory is still ours, but none of its files is.
    """
    try:
        with open(os.path.join(root, NAME), "rb") as file:
            data = file.read()
    except FileNotFoundError:
        return None
    try:
        version = msgspec.json.decode(data, type=_MarkerFormat).format
        if version > FORMAT:
            found = f"the output {show(root)} has format {version}"
            message = f"{found}, and this release reads up to {FORMAT}"
            remedy = "upgrade dports-coord, or compose into another directory"
            raise Problem(Code.E_FORMAT_TOO_NEW, message, remedy)
        marker = msgspec.json.decode(data, type=_Marker)
        return [TreeId(bytes.fromhex(tree)) for tree in marker.trees]
    except (ValueError, msgspec.DecodeError):
        return []


def write_marker(root: bytes, trees: list[TreeId]) -> None:
    """Replace the marker of `root` with one that names these trees, by a rename."""
    temporary = os.path.join(root, TEMPORARY)
    if os.path.lexists(temporary):
        os.unlink(temporary)
    with open(temporary, "xb") as file:
        file.write(msgspec.json.encode(_Marker(FORMAT, [tree.hex() for tree in trees])) + b"\n")
    os.rename(temporary, os.path.join(root, NAME))
