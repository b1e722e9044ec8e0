"""The papers' methods that solve any `Problem`, by the name that `solver` gives them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

from .._problems.problem import Problem
from .._types import Floats
from .monitor import Solution
from .plain import solve_plain
from .settings import Settings

METHODS: Mapping[str, Callable[[Problem, Floats, Settings], Solution]] = {"plain": solve_plain}
# The keys that each takes in solver_options.
OPTIONS: Mapping[str, Collection[str]] = {"plain": ()}
