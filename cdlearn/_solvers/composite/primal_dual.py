"""Fercoq and Bianchi's method for least squares with a penalty g that does not separate.

With no term h(Mx) it has no dual variable, and an update is

    x[i] = prox(x - step * gradient)[i],        step[j] < 1 / |X_j|**2,

where the proximal map of g is that of the whole vector, in the metric of the steps. An update
needs the whole gradient, which the Gram matrix keeps up to date. x meets a constraint only in
the limit, so the model is the whole proximal point.
"""

from __future__ import annotations

import numpy as np

from ..._kernels.sweeps.smoothed import ProximalResidual
from ..._types import Floats
from ..sweeps.primal_dual import STEP_MARGIN
from .envelopes import Smoothing
from .problem import CompositePoint, CompositeProblem


class ProximalSteps(Smoothing):
    """Plain descent makes this update, though it follows the gradient of no function."""

    def __init__(self, problem: CompositeProblem) -> None:
        self._problem, self.bound = problem, problem.squared_norms / STEP_MARGIN
        self._step = step = STEP_MARGIN / problem.squared_norms
        matrix = problem.design.gram() * -step
        matrix.reshape(-1)[:: len(step) + 1] += 1
        self.kernel = ProximalResidual(matrix, problem.term, step, 0)

    def state(self, x: Floats) -> Floats:
        design = self._problem.design
        correlations = design.products(design.weigh(self._problem.target - design.combine(x)))
        return np.concatenate([x, x + self._step * correlations])

    def examine(self, state: Floats) -> tuple[CompositePoint, float]:
        problem = self._problem
        return problem.examine(problem.term.proximal(state[len(self._step) :], self._step)), np.nan
