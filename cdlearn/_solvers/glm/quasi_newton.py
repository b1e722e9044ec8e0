"""One output under a strong ridge penalty, by L-BFGS on X as it is stored.

Such a problem is so well conditioned that a few passes over X solve it, which cost less than the
driver's transposed copy or Gram matrix. With the penalty sum(r_j * w_j**2) / 2, an optimal
intercept and the objective's gradient g, the duality gap is sum(g_j**2 / r_j) / 2.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._kernels.data.scans import inner
from ..._kernels.linalg.line_search import falls_enough
from ..._kernels.linalg.weighted_sums import weighted_inner
from ..._kernels.penalties.penalty import ElasticNet
from ..._kernels.work import check_interrupt
from ..._types import ROUNDING, VISIBLE, Floats
from .. import costs
from ..certificate import Certificate
from ..linalg.lbfgs import Memory
from ..monitor import Solution
from ..settings import Choices, Settings
from .problem import Problem

# The ridge is strong if the loss's curvature along no feature exceeds it by more than this factor.
WEAKEST_RIDGE = 10.0
# The driver takes over if, at the rate of so many latest steps, so many more would not finish.
TRIAL_STEPS, MOST_STEPS_LEFT = 5, 25
MOST_STEPS, STEPS_REMEMBERED, MOST_TRIES = 50, 10, 8
# The intercept counts as optimal once Newton's step would gain less than this share of the loss.
BALANCED = 1e-9


class _Descent:
    """The latest point, with the objective times n as its `value`.

    Each evaluation gives the intercept one Newton step, and corrects the value and the slopes for
    it. They are exact once the point `is_balanced`.
    """

    def __init__(self, problem: Problem, ridges: Floats) -> None:
        design, offset = problem.design, problem.offset
        self._problem, self._ridges = problem, ridges
        self.w, self._lag, self._total = np.zeros(len(design)), 0.0, 0.0
        self.intercept = problem.loss.first_intercepts(offset)[0] if problem.has_intercept else 0.0
        self._eta = self.intercept + (np.zeros(design.length) if offset is None else offset)
        self.value = self._evaluate()
        self.bends = self._total / design.length * design.squared_norms

    def _evaluate(self) -> float:
        """The objective, or infinity if the intercept is too far off for one step."""
        loss, self._slopes, self._curvatures = self._problem.loss.at(self._eta)
        self._total = self._curvatures.sum()
        self._lag = -self._slopes.sum() / self._total if self._problem.has_intercept else 0.0
        gain = self._lag**2 * self._total / 2
        self.is_balanced = gain <= BALANCED * loss
        penalty = weighted_inner(self._ridges, self.w, self.w) / 2
        return loss - gain + penalty if 2 * gain <= loss else math.inf

    def balance(self) -> bool:
        """Make the intercept optimal, and say whether that succeeded."""
        for _ in range(MOST_TRIES):
            if self.is_balanced or self.value == math.inf:
                break
            self._eta += self._lag
            self.intercept += self._lag
            self.value = self._evaluate()
        return self.is_balanced and self.value < math.inf

    def gradient(self) -> Floats:
        """It may be asked for once at each point, and uses up the slopes."""
        design = self._problem.design
        if self._lag:
            self._slopes += self._lag * self._curvatures
        products = design.source.products(design, self._slopes)
        return np.where(design.squared_norms > 0, products, 0.0) + self._ridges * self.w

    def move(self, direction: Floats, slope: float) -> bool:
        """Take Newton's step along a line, or a share of it. False if none lowers the objective.

        With such lengths, L-BFGS converges as conjugate gradients do.
        """
        design, start, before = self._problem.design, self.w, self.value
        change = design.source.combine(design, direction)
        level = inner(self._curvatures, change) / self._total if self._problem.has_intercept else 0
        change -= level
        bend = weighted_inner(self._curvatures, change, change)
        length, taken = -slope / (bend + weighted_inner(self._ridges, direction, direction)), 0.0
        change *= length
        change += self._lag
        rise = self._lag + length * (inner(self._problem.means, direction) - level)
        for share in 0.5 ** np.arange(MOST_TRIES):
            self._eta += (share - taken) * change if taken else change
            self.intercept += (share - taken) * rise
            self.w, taken = start + share * length * direction, share
            self.value = self._evaluate()
            if falls_enough(self.value - before, share * length * slope):
                return True
        self.w = start
        return False

    def model(self) -> tuple[Floats, float]:
        """The coefficients, and the intercept on centred X."""
        return self.w, float(self.intercept + self._lag)


def _strong_ridges(problem: Problem, settings: Settings) -> Floats | None:
    """The r_j, if the problem is of this kind and repays its calls from Python."""
    design, loss, penalty = problem.design, problem.loss, problem.penalty
    if not (isinstance(penalty, ElasticNet) and not penalty.l1 and not penalty.has_constraints):
        return None
    if not (loss.is_diagonal and loss.n_outputs == 1 and design.ids is None):
        return None
    if not settings.is_automatic or settings.observer or settings.max_iter <= 2 * MOST_STEPS:
        return None
    if costs.scan(design) < costs.LEAST_QUASI_NEWTON_SCAN or settings.tol < VISIBLE**2 * ROUNDING:
        return None
    ridges = penalty.strength * penalty.curvatures()
    # A loss's curvature is seldom below a tenth, so most weak ridges show without an evaluation.
    return ridges if (design.squared_norms < 10 * WEAKEST_RIDGE * ridges).all() else None


def solve_if_strong(
    problem: Problem, settings: Settings, otherwise: Callable[[Floats | None, Settings], Solution]
) -> Solution:
    """Solve from zero. What L-BFGS does not suit, or is slow to finish, goes `otherwise`."""
    if (ridges := _strong_ridges(problem, settings)) is None:
        return otherwise(None, settings)
    # A step that overflows is refused by its value.
    with np.errstate(all="ignore"):
        point = _Descent(problem, ridges)
        is_suited = point.balance() and (point.bends < WEAKEST_RIDGE * ridges).all()
        rows, certificate = _descend(point, problem, ridges, settings) if is_suited else ([], None)
    (w, intercept), n_steps = point.model(), len(rows) - 1
    del point
    if n_steps < 1 and certificate is None:
        return otherwise(None, settings)
    if certificate is None:
        rest = otherwise(w, replace(settings, epochs_spent=settings.epochs_spent + n_steps))
        return replace(rest, methods=("lbfgs", *rest.methods))
    # Only the last intercept is exact, so its lower bound gives the earlier points their gaps.
    history = np.array(rows)
    history[:, 2] = np.maximum(history[:, 2], certificate.objective)
    history[:, 3] = history[:, 2] - certificate.objective + certificate.gap
    history[-1, 0] = n_epochs = max(n_steps, 1)
    choices = Choices("cyclic", 1, 1.0)
    return Solution(w, certificate, "tol", n_epochs, history, choices, ("lbfgs",), intercept)


def _descend(
    point: _Descent, problem: Problem, ridges: Floats, settings: Settings
) -> tuple[list[tuple[float, ...]], Certificate | None]:
    """Rows of a history, and a certificate if one has met `tol`."""
    n, diagonal = problem.design.length, point.bends + ridges
    # Unequal scales lead wide problems out of the span of the rows, so near ones are made equal.
    typical = np.median(diagonal)
    scales = 1 / np.where(np.abs(np.log2(diagonal / typical)) < 1, typical, diagonal)
    memory = Memory(len(ridges), STEPS_REMEMBERED, problem.design.n_threads)
    baseline, gradient = point.value / n, point.gradient()
    rows: list[tuple[float, ...]] = []

    def certify() -> Certificate:
        gap = inner(gradient, gradient / ridges) / (2 * n)
        return Certificate(point.value / n, gap, ROUNDING * baseline, baseline=baseline)

    for epoch in range(MOST_STEPS):
        check_interrupt()
        goal = (certificate := certify()).allowed(settings.tol)
        if certificate.gap <= goal and not point.is_balanced:
            if not point.balance():
                break
            gradient = point.gradient()
            certificate = certify()
        rows.append((epoch, time.perf_counter(), certificate.objective, certificate.gap))
        if max(certificate.gap, certificate.floor) <= goal:
            return rows, certificate
        if epoch >= TRIAL_STEPS:
            fall = min(certificate.gap / rows[-1 - TRIAL_STEPS][3], 1)
            if not certificate.gap * fall ** (MOST_STEPS_LEFT / TRIAL_STEPS) < goal:
                break
        start, direction = point.w, memory.direction(gradient, lambda v: scales * v)
        if not ((slope := inner(gradient, direction)) < 0 and point.move(direction, slope)):
            break
        last, gradient = gradient, point.gradient()
        memory.remember(point.w - start, gradient - last)
    return rows, None
