"""The built-in recipes: all that is known of ports, and nothing of caching, git or the output.

This file is the face through which `recipes/targets.py` reaches the packages of recipes. Each is
loaded when `recipes.NAME` is first used, so that composing need not wait for the rest.
"""

from typing import TYPE_CHECKING

from protocol.lazy import submodules_on_demand

if TYPE_CHECKING:
    from recipes import bmake, check, compose, migrate, repair, stages
else:
    __getattr__ = submodules_on_demand(__name__)
