"""What kind of host this is, and where its BSD make is."""

import os
import shutil
import sys

from protocol.diagnostics import Code, Problem
from protocol.objects import digest


def is_bsd() -> bool:
    return "bsd" in sys.platform or sys.platform.startswith("dragonfly")


def installation_of(program: bytes) -> list[bytes]:
    """Return what a confined run must read to use a program: its file, and its libraries."""
    real = os.path.realpath(program)
    return [real, os.path.dirname(os.path.dirname(real)) + b"/lib"]


def find_make() -> str | None:
    """Return the path of BSD make: the system's own on a BSD, or else `bmake` on PATH."""
    found = (shutil.which("make", path="/usr/bin") if is_bsd() else None) or shutil.which("bmake")
    return found and os.path.abspath(found)


def make_digest() -> str | None:
    """Return a digest of bmake's bytes, or None if there is no bmake.

    That is quicker than asking for its version, and tells more builds apart.
    """
    if (path := find_make()) is None:
        return None
    with open(path, "rb") as file:
        return digest(b"tool", file.read()).hex()


def no_make() -> Problem:
    """Return the error to raise when a request needs bmake and the host has none."""
    return Problem(Code.E_TOOL_MISSING, "there is no `bmake` on PATH", "install bmake")
