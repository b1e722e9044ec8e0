"""Minimisation over a working set: sweeps, extrapolation, and Newton's method where it wins.

Sweeps start on the data. Once they have cost as much as the Gram matrix would, it is
built; once they have cost as much as Newton's method would, that is run. So neither step
can much more than double the time. Costs are estimates in nanoseconds, never readings of
a clock.
"""

from __future__ import annotations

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
EXPECTED_EPOCHS = 20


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


class Subproblem:
    """min |Ax - b|**2 / 2 + h(x) over the vectors of a design, with x changed in place.

    `residual` is that of x, as a sweep maintains it, and `gradient` is its gradient.
    `credit` is the cost of earlier sweeps on a like problem, and grows with those made here.
    """

    def __init__(
        self,
        design: Design,
        penalty: Penalty,
        sweeper: Sweeper,
        x: Floats,
        residual: Floats,
        gradient: Floats,
        credit: float = 0.0,
    ) -> None:
        self._design, self._penalty, self._sweeper = design, penalty, sweeper
        self._x, self._residual, self._gradient = x, residual, gradient
        self._gram: Floats | None = None
        self.credit = credit
        self.n_epochs = 0

    def minimise(self, enough_movement: float, max_epochs: int) -> None:
        """Go on until an epoch moves no more than this, or the minimum is reached."""
        self._enough, self._max_epochs = enough_movement, max_epochs
        epoch_cost = _epoch_cost(self._design)
        shortfall = _gram_cost(self._design) - self.credit - EXPECTED_EPOCHS * epoch_cost
        if shortfall > 0:
            if self._sweep_data(shortfall / epoch_cost, epoch_cost):
                return
            self._gradient = self._design.gradient(self._residual)
        self._solve_gram()

    def _sweep_data(self, n_epochs: float, epoch_cost: float) -> bool:
        design = self._design
        anderson = Anderson(self._penalty, self._x, self._residual, design)
        while self.n_epochs < n_epochs:
            movement = self._sweeper.run(design.vectors, self._x, self._residual)
            self.n_epochs += 1
            self.credit += epoch_cost
            if movement <= self._enough or self.n_epochs >= self._max_epochs:
                return True
            anderson.step()
        return False

    def _solve_gram(self) -> None:
        gram, x, gradient = self._design.gram(), self._x, self._gradient
        vectors = from_gram(gram)
        spent, n_sweeps = self.credit + 20 * PYTHON_COST, 4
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
