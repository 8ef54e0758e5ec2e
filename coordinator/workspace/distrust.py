"""Keeping a workspace file from undoing a sandbox that a flag or the environment requires.

In CI, that file is the pull request's own.
"""

import os
from typing import NoReturn

from msgspec.structs import replace

from coordinator import api
from coordinator.workspace.keys import Layer
from protocol.diagnostics import Code, Problem, show
from protocol.objects import within


def refuse(what: str, source: str) -> NoReturn:
    message = f"the sandbox is required from outside the workspace, so {what}"
    raise Problem(Code.E_SANDBOX, f"{source}: {message}", "if you trust it, add --trust-workspace")


def without_grants(workspace: api.Workspace) -> api.Workspace:
    """Return a workspace whose recipes get no more than every recipe does."""
    for command in workspace.commands:
        if command.is_own and not within(os.path.realpath(command.program), workspace.root):
            source = f"{command.file}:{command.line}"
            refuse(f"the program of {command.label} must be in the workspace", source)
    commands = [replace(command, reads=(), network=False) for command in workspace.commands]
    return replace(workspace, commands=commands)


def check_roots(entries: Layer, root: bytes) -> None:
    """Refuse a bare repository among the workspace's files, since git would obey its settings.

    A checkout's `.git` cannot have come with a commit.
    """
    for name in ("freebsd_root", "delta_root", "lock_root"):
        path, source = entries[name]
        is_bare = path and all(os.path.exists(path + each) for each in (b"/HEAD", b"/objects"))
        if is_bare and within(path, root) and not os.path.lexists(path + b"/.git"):
            refuse(f"{name} cannot be {show(path)}, a bare repository inside it", source)
