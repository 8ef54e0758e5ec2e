"""Loading a package's modules only when they are used, since loading is most of a small run."""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType


def submodules_on_demand(package: str) -> Callable[[str], ModuleType]:
    """Return a `__getattr__` for a package, by which `package.name` imports that module."""

    def load(name: str) -> ModuleType:
        if name.startswith("_"):  # tools probe every module for such attributes
            raise AttributeError(name)
        return import_module(f"{package}.{name}")

    return load
