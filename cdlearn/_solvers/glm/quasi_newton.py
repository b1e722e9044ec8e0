"""One output under a ridge penalty, by L-BFGS on X as it is stored.

A strong ridge conditions it so well that a few passes over X solve it, which cost less than the
driver's transposed copy or Gram matrix. With the penalty sum(r_j * w_j**2) / 2, an optimal
intercept and the objective's gradient g, the duality gap is sum(g_j**2 / r_j) / 2.

A drop-in needs no small gap, as it may stop at a flat gradient. So it comes here under a weak ridge
too, and if its steps are slow they are preconditioned by the whole Hessian.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._kernels.linalg.line_search import falls_enough
from ..._kernels.linalg.weighted_sums import weighted_inner
from ..._kernels.work import check_interrupt
from ..._types import ROUNDING, SINGLE_LARGEST, SINGLE_ROUNDING, VISIBLE, Floats
from .. import costs
from ..certificate import Certificate
from ..linalg.factors import cholesky
from ..linalg.lbfgs import FEW_STEPS, Memory, levelled, steps_left
from ..monitor import Solution
from ..settings import Choices, Settings
from .class_moments import WORST_CONDITION
from .multinomial import LEAST_INTERVAL
from .problem import Problem

# The ridge is strong if the loss's curvature along no feature exceeds it by more than this factor.
WEAKEST_RIDGE = 10.0
# The driver takes over if, at the rate of so many latest steps, so many more would not finish.
TRIAL_STEPS, MOST_STEPS_LEFT = 5, 25
MOST_STEPS, STEPS_REMEMBERED, MOST_TRIES = 50, 10, 8
MOST_WEAK_STEPS = 500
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

    def round_x(self) -> None:
        """Read X in float32 from now on. That moves the optimum less than a flat gradient can."""
        design = self._problem.design
        self._problem = replace(
            self._problem, design=replace(design, source=design.source.rounded())
        )

    def inverse_hessian(self) -> Callable[[Floats], Floats]:
        """A product with it, from a Gram matrix in float32."""
        design = self._problem.design.in_metric(self._curvatures, self._problem.has_intercept)
        gram = design.lower_gram(in_float32=True)
        gram[design.squared_norms == 0] = gram[:, design.squared_norms == 0] = 0
        np.fill_diagonal(gram, (1 + SINGLE_ROUNDING) * design.squared_norms + self._ridges)
        return cholesky(gram, design.n_threads).solve

    def model(self) -> tuple[Floats, float]:
        """The coefficients, and the intercept on centred X."""
        return self.w, float(self.intercept + self._lag)


def _suitable_ridges(problem: Problem, settings: Settings) -> Floats | None:
    """The r_j, if the problem is of this kind and repays its calls from Python."""
    design, loss, penalty = problem.design, problem.loss, problem.penalty
    if not (problem.is_ridge and loss.is_diagonal and loss.n_outputs == 1 and design.ids is None):
        return None
    if not settings.is_automatic or settings.observer or settings.max_iter <= 2 * MOST_STEPS:
        return None
    least = costs.LEAST_EARLY_SCAN if settings.gradient_tol else costs.LEAST_QUASI_NEWTON_SCAN
    if costs.scan(design) < least or settings.tol < VISIBLE**2 * ROUNDING:
        return None
    ridges = penalty.strength * penalty.curvatures()
    if settings.gradient_tol:
        is_in_range = design.norms.max() < SINGLE_LARGEST
        return (
            ridges
            if is_in_range and (design.squared_norms < WORST_CONDITION * ridges).all()
            else None
        )
    # A loss's curvature is seldom below a tenth, so most weak ridges show without an evaluation.
    return ridges if (design.squared_norms < 10 * WEAKEST_RIDGE * ridges).all() else None


def solve_if_strong(
    problem: Problem, settings: Settings, otherwise: Callable[[Floats | None, Settings], Solution]
) -> Solution:
    """Solve from zero. What L-BFGS does not suit, or is slow to finish, goes `otherwise`."""
    if (ridges := _suitable_ridges(problem, settings)) is None:
        return otherwise(None, settings)
    # A step that overflows is refused by its value.
    with np.errstate(all="ignore"):
        point = _Descent(problem, ridges)
        is_strong = (point.bends < WEAKEST_RIDGE * ridges).all()
        is_suited = point.balance() and (is_strong or settings.gradient_tol)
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


class _Directions:
    """Those of L-BFGS, with a preconditioner that is diagonal until the Hessian would pay."""

    def __init__(self, point: _Descent, design: Design, ridges: Floats, settings: Settings) -> None:
        self._point, self._settings = point, settings
        self._new_memory = partial(Memory, len(ridges), STEPS_REMEMBERED, design.n_threads)
        self.memory, scales = self._new_memory(), 1 / levelled(point.bends + ridges)
        self.precondition: Callable[[Floats], Floats] = partial(np.multiply, scales)
        self._hessian_cost, self._driver_cost = costs.rivals_in_steps(design)
        self._renewal: float = LEAST_INTERVAL

    def adapt(self, values: list[float]) -> bool:
        """Given the objectives so far, make later steps cheaper. False if the driver would be."""
        n_steps, hessian, driver = len(values) - 1, self._hessian_cost, self._driver_cost
        # An early forecast is rough, so it is believed only within a multiple of the past.
        left = min(steps_left(values, self._settings.least_gain), 4 * n_steps + 2 * FEW_STEPS)
        may_round = n_steps == LEAST_INTERVAL and self._settings.gradient_tol > SINGLE_ROUNDING
        if may_round and min(left, hessian) > 2 * FEW_STEPS:
            self._point.round_x()
        if n_steps < self._renewal or left <= min(hessian, driver) + FEW_STEPS:
            return True
        if hessian <= driver:
            self.memory, self.precondition = self._new_memory(), self._point.inverse_hessian()
            self._renewal = n_steps + max(LEAST_INTERVAL, hessian / 2)
        return hessian <= driver


def _descend(
    point: _Descent, problem: Problem, ridges: Floats, settings: Settings
) -> tuple[list[tuple[float, ...]], Certificate | None]:
    """Rows of a history, and a certificate if one has met `tol` or the gradient is flat."""
    n, directions = problem.design.length, _Directions(point, problem.design, ridges, settings)
    baseline, gradient = point.value / n, point.gradient()
    rows: list[tuple[float, ...]] = []
    most_steps = MOST_WEAK_STEPS if settings.gradient_tol else MOST_STEPS

    def certify() -> Certificate:
        gap = inner(gradient, gradient / ridges) / (2 * n)
        return Certificate(point.value / n, gap, ROUNDING * baseline, baseline=baseline)

    for epoch in range(min(most_steps, settings.max_iter // 2)):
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
        if settings.gradient_tol and epoch:
            values, steepest = [row[2] for row in rows], np.abs(gradient).max() / n
            if settings.is_flat(steepest, values[-2] - values[-1], certificate):
                return rows, certificate
            if not directions.adapt(values):
                break
        elif epoch >= TRIAL_STEPS:
            fall = min(certificate.gap / rows[-1 - TRIAL_STEPS][3], 1)
            if not certificate.gap * fall ** (MOST_STEPS_LEFT / TRIAL_STEPS) < goal:
                break
        start, direction = point.w, directions.memory.direction(gradient, directions.precondition)
        if not ((slope := inner(gradient, direction)) < 0 and point.move(direction, slope)):
            break
        last, gradient = gradient, point.gradient()
        directions.memory.remember(point.w - start, gradient - last)
    return rows, None
