"""The benchmark families. Every `Family` in a module of this folder is found."""

from importlib import import_module
from pkgutil import iter_modules

from benchmarks.family import Family


def all_families() -> dict[str, Family]:
    """Return the families by name."""
    return {
        value.name: value
        for module in iter_modules(__path__)
        for value in vars(import_module(f"{__name__}.{module.name}")).values()
        if isinstance(value, Family)
    }
