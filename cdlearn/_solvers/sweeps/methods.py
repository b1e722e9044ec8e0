"""The papers' methods for |Ax - b|**2 / 2 + h(x), by the name that `solver` gives them."""

from __future__ import annotations

from ..settings import Settings
from .accelerated import Accelerated
from .per_thread import Asynchronous, Partitioned
from .psca import Psca
from .sweeper import Sweeper

METHODS: dict[str, type[Sweeper]] = {
    "plain": Sweeper,
    "accelerated": Accelerated,
    "async": Asynchronous,
    "partitioned": Partitioned,
    "psca": Psca,
}
# Every solver of such a problem, with the keys that it takes in solver_options.
OPTIONS = {"auto": (), **{name: method.options for name, method in METHODS.items()}}


def method_of(settings: Settings) -> type[Sweeper]:
    """The sweeps of the chosen solver. Those inside "auto" are plain."""
    return METHODS.get(settings.solver, Sweeper)
