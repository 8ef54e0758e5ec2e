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
    """A file is ours if one of these trees has it. A run that was cut short leaves several."""

    trees: list[str]


def read_marker(root: bytes) -> list[TreeId] | None:
    """None if there is no marker. A damaged one still marks, but vouches for no file."""
    try:
        with open(os.path.join(root, NAME), "rb") as file:
            data = file.read()
    except FileNotFoundError:
        return None
    try:
        version = msgspec.json.decode(data, type=_MarkerFormat).format
        if version > FORMAT:
            raise Problem(
                Code.E_FORMAT_TOO_NEW,
                f"the output {show(root)} has format {version}, "
                f"and this release reads up to {FORMAT}",
                "upgrade dports-coord, or compose into another directory",
            )
        return [
            TreeId(bytes.fromhex(tree)) for tree in msgspec.json.decode(data, type=_Marker).trees
        ]
    except (ValueError, msgspec.DecodeError):
        return []


def write_marker(root: bytes, trees: list[TreeId]) -> None:
    temporary = os.path.join(root, TEMPORARY)
    if os.path.lexists(temporary):
        os.unlink(temporary)
    with open(temporary, "xb") as file:
        file.write(msgspec.json.encode(_Marker(FORMAT, [tree.hex() for tree in trees])) + b"\n")
    os.rename(temporary, os.path.join(root, NAME))
