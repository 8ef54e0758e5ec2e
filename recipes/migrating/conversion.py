"""What `//category/port:convert` comes to."""

import msgspec

RESULT = b"conversion"


class Conversion(msgspec.Struct):
    """The new `overlay.dops` and the files that it replaces, or why there is none."""

    text: bytes = b""
    replaced: list[bytes] = []
    cause: str = ""
    detail: str = ""
