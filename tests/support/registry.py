"""Every estimator: the `ENTRIES` of all the modules in `entries`."""

from importlib import import_module
from pkgutil import iter_modules

from . import entries

REGISTRY = [
    entry
    for module in iter_modules(entries.__path__)
    for entry in import_module(f"{entries.__name__}.{module.name}").ENTRIES
]
