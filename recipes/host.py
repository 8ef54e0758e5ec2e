"""Which program evaluates Makefiles here."""

import os
import shutil
import sys

from protocol.diagnostics import Code, Problem
from protocol.objects import digest


def find_make() -> str | None:
    is_bsd = "bsd" in sys.platform or sys.platform.startswith("dragonfly")
    found = (shutil.which("make", path="/usr/bin") if is_bsd else None) or shutil.which("bmake")
    return found and os.path.abspath(found)


def make_digest() -> str | None:
    """Of its bytes, which is quicker than asking for its version, and says more."""
    if (path := find_make()) is None:
        return None
    with open(path, "rb") as file:
        return digest(b"tool", file.read()).hex()


def no_make() -> Problem:
    return Problem(Code.E_TOOL_MISSING, "there is no `bmake` on PATH", "install bmake")
