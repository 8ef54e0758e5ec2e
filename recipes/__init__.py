"""All that is known of ports. Knows nothing of caching, git, or the output directory.

A package is loaded when `recipes.NAME` is first used, so that composing need not wait for the rest.
"""

from typing import TYPE_CHECKING

from protocol.lazy import submodules_on_demand

if TYPE_CHECKING:
    from recipes import bmake, check, compose, migrate, stages
else:
    __getattr__ = submodules_on_demand(__name__)
