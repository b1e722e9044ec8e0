"""Newton's steps on the few coefficients of a wide model that leave zero.

A row of M that is w[j] alone, with its kink at zero, is an L1 penalty or a sign constraint. Its
multiplier can cancel a range of gradients, within which w[j] stays at zero.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._types import Floats
from ..composite.proximal_multipliers import FEWEST_NEWCOMERS
from .problem import Dual, MappedProblem, Point


class WorkingSet:
    """It only grows, so that the steps cannot cycle. A narrow model has all its coefficients."""

    def __init__(self, problem: MappedProblem, point: Point) -> None:
        self._problem, self._z = problem, np.zeros(len(problem.hinges.low))
        self._low, self._high = problem.hinges.slopes_at_zero()
        is_wide = len(point.coef) > problem.design.length or not problem.has_room
        self._is_chosen = (point.coef != 0) | (self._low == self._high) | (not is_wide)
        self._part, self._is_kept = problem, np.ones(len(self._z), dtype=bool)
        self._subproblem: Any = None
        self._hold(point.slopes, self._z)

    def step(self, point: Point, most_steps: int, is_idle: bool) -> tuple[Floats, Dual, int]:
        """The subproblem's solution, its dual point and its count of Newton's steps."""
        self._grow(point, is_idle)
        part, chosen, earlier = self._part, self._is_chosen, self._subproblem
        start = point._replace(coef=point.coef[chosen])
        self._subproblem = subproblem = part.subproblem(start)
        if earlier is not None:
            earlier.z = self._z[self._is_kept]
            subproblem.resume(earlier)
        n_steps, coef = subproblem.solve(most_steps), np.zeros(len(chosen))
        coef[chosen], z = part.feasible(subproblem.coef()), np.zeros(len(self._z))
        slopes, z[self._is_kept] = part.dual_point(start, subproblem)
        self._z[self._is_kept] = subproblem.z
        return coef, Dual(slopes, z, self._hold(slopes, z)), n_steps

    @property
    def has_violators(self) -> bool:
        return not self._is_chosen.all() and bool(self._violations[~self._is_chosen].max() > 0)

    def _hold(self, slopes: Floats, z: Floats) -> Floats | float:
        """What the kinks cancel of the other coefficients' gradients. The rest is a violation."""
        if self._is_chosen.all():
            return 0.0
        problem = self._problem
        pull = -problem.columns.products(slopes)[: len(self._low)]
        pull -= problem.hinges.map.products(z)
        self._violations = np.maximum(pull - self._high, self._low - pull) / problem.norms
        return np.where(self._is_chosen, 0, pull.clip(self._low, self._high))

    def _grow(self, point: Point, is_idle: bool) -> None:
        """Add the worst violators. If those only pass the violation on to others, add all."""
        chosen, problem = self._is_chosen, self._problem
        others, is_first = np.flatnonzero(~chosen), self._subproblem is None
        if not (self.has_violators or point.coef[others].any() or (is_first and len(others))):
            return
        n_violators = np.count_nonzero(self._violations[others] > 0)
        count = max(min(n_violators, np.count_nonzero(point.coef)), FEWEST_NEWCOMERS)
        chosen[others[np.argsort(-self._violations[others], kind="stable")[:count]]] = True
        chosen |= (point.coef != 0) | is_idle | (2 * np.count_nonzero(chosen) > len(chosen))
        self._is_kept = problem.hinges.magnitudes @ chosen > 0
        self._part = problem if chosen.all() else problem.take(self._is_kept, chosen)
