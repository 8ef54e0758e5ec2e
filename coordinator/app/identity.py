"""Which of the coordinator's own code is in recipes' ids, so that a fix to it voids old traces.

Only code that can change a result belongs here, since an edit to any of it costs users a cold
build. The wiring does not: whatever roots, config and arguments it chooses are rows of the traces.
`tests/coordinator/app/test_code_ids.py` checks these lists against their imports.
"""

import os
from functools import cache

import protocol
from protocol.identity import source_digest

# What reads inputs, records them, assembles outputs, and decides whether a trace holds.
ENGINE = (
    "coordinator/app/catalog.py",
    "coordinator/engine",
    "coordinator/snapshots",
    "coordinator/runtime/tasks.py",
    "protocol/framing.py",
    "protocol/globs.py",
    "protocol/labels.py",
    "protocol/limits.py",
    "protocol/messages.py",
    "protocol/objects.py",
    "protocol/sandbox",
    "store/generations.py",
    "store/traces.py",
    "store/trees.py",
)
# What runs users' recipes, and the client that they use.
LAUNCHER = (
    "coordinator/user_recipes",
    "coordinator/output/files.py",
    "protocol/recipe.py",
    "protocol/recipe_tool.py",
)


@cache
def engine_digest() -> bytes:
    """Return the digest that is part of every recipe's id."""
    return _digest(ENGINE)


@cache
def launcher_digest() -> bytes:
    """Return the digest that is part of the id of each recipe of a user's."""
    return engine_digest() + _digest(LAUNCHER)


def _digest(names: tuple[str, ...]) -> bytes:
    home = os.path.dirname(os.path.dirname(protocol.__file__))
    return source_digest(os.path.join(home, name) for name in names)
