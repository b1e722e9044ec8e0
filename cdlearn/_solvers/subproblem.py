"""Minimisation over a working set: sweeps, extrapolation, and Newton's method where it wins.

Sweeps start on the data. Once they have cost as much as the Gram matrix would, it is
built; once they have cost as much as Newton's method would, that is run. So neither step
can much more than double the time. Costs are estimates in nanoseconds, never readings of
a clock.
"""

from __future__ import annotations

import math

import numpy as np

from .._kernels.newton import newton
from .._kernels.penalties import Penalty
from .._kernels.storage import from_gram
from .._problems.design import Design
from .._types import Floats
from .extrapolation import Anderson
from .sweeper import Sweeper

PYTHON_COST = 10_000
SPARSE_ENTRY_COST, DENSE_ENTRY_COST, PRODUCT_COST = 1.0, 0.3, 0.03
# The epochs that a subproblem is assumed to need before any has been run.
DENSE_EPOCHS, SPARSE_EPOCHS = 20, 4
FREE_NEWTON, FIRST_SWEEPS = 200_000, 4


def _epoch_cost(design: Design) -> float:
    if design.is_dense:
        return PYTHON_COST + DENSE_ENTRY_COST * len(design) * design.length
    return PYTHON_COST + SPARSE_ENTRY_COST * design.vectors.n_stored


def _gram_cost(design: Design) -> float:
    size = len(design)
    if size > design.source.gram_capacity:
        return np.inf
    n_pairs = (size**2 - design.n_cached() ** 2) / 2
    if design.is_dense:
        return PRODUCT_COST * n_pairs * design.length + 3 * size**2
    return SPARSE_ENTRY_COST * n_pairs * design.vectors.n_stored / size / 4 + 3 * size**2


def _newton_cost(size: int, n_free: int) -> float:
    """A factorisation, and a step for every few free coordinates."""
    return 0.1 * n_free**2 * (n_free + size)


def _epochs_to_go(movements: list[float], enough: float) -> float:
    """A forecast from the rate over the later half of the run, and at least a third of it."""
    half = len(movements) // 2
    rate = math.log(movements[-half - 1] / movements[-1]) / half
    distance = math.log(movements[-1]) - math.log(max(enough, 1e-300))
    return max(distance / max(rate, 1e-3), len(movements) / 3)


class Subproblem:
    """min |Ax - b|**2 / 2 + h(x) over the vectors of a design, with x changed in place.

    `residual` is that of x, as a sweep maintains it, and `gradient` is its gradient.
    """

    def __init__(
        self,
        design: Design,
        penalty: Penalty,
        sweeper: Sweeper,
        x: Floats,
        residual: Floats,
        gradient: Floats,
    ) -> None:
        self._design, self._penalty, self._sweeper = design, penalty, sweeper
        self._x, self._residual, self._gradient = x, residual, gradient
        self.n_epochs = 0

    def minimise(self, enough_movement: float, max_epochs: int) -> None:
        """Go on until an epoch moves no more than this, or the minimum is reached."""
        self._enough, self._max_epochs = enough_movement, max_epochs
        design = self._design
        gram_epochs = _gram_cost(design) / _epoch_cost(design)
        if gram_epochs > (DENSE_EPOCHS if design.is_dense else SPARSE_EPOCHS):
            if self._sweep_data(gram_epochs):
                return
            self._gradient = design.gradient(self._residual)
        self._solve_gram()

    def _sweep_data(self, gram_epochs: float) -> bool:
        """Sweep to the end and return True, or until the Gram matrix looks cheaper."""
        design = self._design
        anderson = Anderson(self._penalty, self._x, self._residual, design)
        movements = []
        while True:
            movements.append(self._sweeper.run(design.vectors, self._x, self._residual))
            self.n_epochs += 1
            if movements[-1] <= self._enough or self.n_epochs >= self._max_epochs:
                return True
            if self.n_epochs > 3 and _epochs_to_go(movements, self._enough) > gram_epochs:
                return False
            anderson.step()

    def _solve_gram(self) -> None:
        gram, x, gradient = self._design.gram(), self._x, self._gradient
        vectors = from_gram(gram)
        spent, n_sweeps = FREE_NEWTON + self.n_epochs * _epoch_cost(self._design), FIRST_SWEEPS
        while self.n_epochs < self._max_epochs:
            n_sweeps = min(n_sweeps, self._max_epochs - self.n_epochs)
            movement = self._sweeper.run(vectors, x, gradient, n_sweeps)
            self.n_epochs += n_sweeps
            n_free = int(np.count_nonzero(x))
            spent += PYTHON_COST + n_sweeps * DENSE_ENTRY_COST * n_free * len(x)
            cost = _newton_cost(len(x), n_free)
            if spent >= cost and self.n_epochs < self._max_epochs:
                self.n_epochs += 1
                if newton(gram, self._penalty, x, gradient, 50 * spent):
                    return
            elif movement <= self._enough:
                return
            n_sweeps += n_sweeps // 2
