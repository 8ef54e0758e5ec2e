"""What the process that forks the tests' runs does once, so that no run has to."""

import gc
import pkgutil
from functools import cache
from importlib import import_module

import forks  # noqa: F401

from protocol import identity
from recipes import families


def _load(name):
    module = import_module(name)
    for found in pkgutil.iter_modules(getattr(module, "__path__", []), f"{name}."):
        if not found.name.endswith("__main__"):
            _load(found.name)


# The code of a forked run is what was loaded here, so its digests cannot change.
_digest = cache(identity.source_digest)
identity.source_digest = lambda paths: _digest(tuple(paths))
families.digests = cache(families.digests)
families.digests()

for _name in ("protocol", "store", "recipes", "coordinator"):
    _load(_name)
for _name in ("anyio._backends._asyncio", "anyio._core._signals", "concurrent.futures.thread"):
    import_module(_name)
import_module("ctypes")
import_module("coordinator.app.identity").launcher_digest()
import_module("coordinator.daemon.wire").identity()
import_module("recipes.policy").layout()
gc.freeze()  # or each fork's collections would copy every page
