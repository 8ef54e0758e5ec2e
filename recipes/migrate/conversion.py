"""The result of `//category/port:convert`, and its form as a config value."""

import msgspec

RESULT = b"conversion"
PROPOSED = "dports.conversion."  # plus an origin: the config key of a conversion to try first


class Conversion(msgspec.Struct):
    """The new `overlay.dops` and the files that it replaces, or why there is none."""

    text: bytes = b""
    replaced: list[bytes] = []
    cause: str = ""
    detail: str = ""
    is_absent: bool = False  # the branch has no such port, so that any conversion will do there


def to_config(conversion: Conversion) -> str:
    """Return the value that `PROPOSED` has for a conversion."""
    return msgspec.json.encode(conversion).decode()


def from_config(value: str) -> Conversion:
    """Read what `to_config` wrote."""
    return msgspec.json.decode(value, type=Conversion)
