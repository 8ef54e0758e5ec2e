"""Finding the program that evaluates Makefiles on this host."""

import os
import shutil
import sys

from protocol.diagnostics import Code, Problem
from protocol.objects import digest


def find_make() -> str | None:
    """Return the path of BSD make: the system's own on a BSD, or else `bmake` on PATH."""
    is_bsd = "bsd" in sys.platform or sys.platform.startswith("dragonfly")
    found = (shutil.which("make", path="/usr/bin") if is_bsd else None) or shutil.which("bmake")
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
