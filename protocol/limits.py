"""Limits on size and time. Each is far above real use; docs/store.md lists them."""

import msgspec

from protocol.diagnostics import Code, Problem

OVERLAY_BYTES = 1 << 20
OVERLAY_OPS = 2000
FILE_BYTES = 100 << 20
FRAME_BYTES = 128 << 20
DEPTH = 64  # of directories, from a root
EVALUATION_SECONDS = 60
EVALUATION_MEMORY = 1 << 30  # of bmake, and of each command that it runs
EVALUATION_OUTPUT = 8 << 20
BUILD_SECONDS = 3600  # of all the runs of make in one work box
FETCH_SECONDS = 30  # of silence from a site
UNPACKED_BYTES = 4 << 30  # of one port's archives
UNPACKED_ENTRIES = 1_000_000
RECIPE_SECONDS = 120  # of work between two requests


def too_large(what: str, size: int, limit: int = FILE_BYTES) -> Problem:
    message = f"{what} has {size:,} bytes, and the limit is {limit:,}"
    return Problem(Code.E_LIMIT, message, "make it smaller, or keep it out of the tree")


def too_deep(what: str) -> Problem:
    message = f"{what} is nested deeper than the limit of {DEPTH} directories"
    return Problem(Code.E_LIMIT, message, "flatten it, or keep it out of the tree")


class Advice(msgspec.Struct, frozen=True, omit_defaults=True):
    """How recipes should work. It may decide whether there is a result, but never which."""

    evaluation_seconds: float = EVALUATION_SECONDS
    fetch_seconds: float = FETCH_SECONDS
    distdir: bytes | None = None
    mirrors: tuple[str, ...] = ()
    offline: bool = False
    build_seconds: float = BUILD_SECONDS
    verbose: bool = False  # whether a build's log is shown as it grows
    logs: bytes = b""  # the directory that keeps those logs
    is_profiled: bool = False
    is_dry: bool = False  # no result will be kept, so a port is not to be compiled
