"""What each command does. The module of the same name in `cli/commands` parses and prints.

A module is loaded when `commands.NAME` is first used, so that no command waits for the others.
"""

from typing import TYPE_CHECKING

from protocol.lazy import submodules_on_demand

if TYPE_CHECKING:
    from . import build, check, compose, deps, diff, explain, graph, index  # isort: skip
    from . import makesum, migrate, publish, show, sync
else:
    __getattr__ = submodules_on_demand(__name__)
