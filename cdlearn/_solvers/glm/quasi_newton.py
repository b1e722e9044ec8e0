"""One output under a ridge penalty, by L-BFGS on X as it is stored.

A strong ridge conditions it so well that a few passes over X solve it, which cost less than the
driver's transposed copy or Gram matrix.

A drop-in needs no small gap, as it may stop at a flat gradient. So it comes here under a weak ridge
too, and if its steps are slow they are preconditioned by the Hessian of a sample of the rows.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._data.design import Design
from ..._kernels.work import check_interrupt
from ..._types import ROUNDING, SINGLE_LARGEST, SINGLE_ROUNDING, VISIBLE, Floats
from .. import costs
from ..certificate import Certificate
from ..linalg.lbfgs import FEW_STEPS, Iterate, Memory, steps_left
from ..monitor import Solution
from ..settings import Choices, Settings
from .class_moments import WORST_CONDITION
from .multinomial import LEAST_INTERVAL
from .problem import Problem
from .ridge_objective import WEAKEST_RIDGE, RidgeObjective

# The driver takes over if, at the rate of so many latest steps, so many more would not finish.
TRIAL_STEPS, MOST_STEPS_LEFT = 5, 25
MOST_STEPS, MOST_WEAK_STEPS, STEPS_REMEMBERED = 50, 1000, 10
# The first Hessian has so many rows for each feature, and the second number more. Each later one
# has a multiple of the one before.
ROWS_PER_FEATURE, SPARE_ROWS, SAMPLE_GROWTH = 12, 2000, 2
# The relative error of a value.
NOISE = 1e-13


def _suitable_ridges(problem: Problem, settings: Settings) -> Floats | None:
    """The r_j, if the problem is of this kind and repays its calls from Python."""
    design, loss, penalty = problem.design, problem.loss, problem.penalty
    if not (problem.is_ridge and loss.is_diagonal and loss.n_outputs == 1 and design.ids is None):
        return None
    if not settings.is_automatic or settings.observer or settings.max_iter <= 2 * MOST_STEPS:
        return None
    least = costs.LEAST_QUASI_NEWTON_SCAN
    if settings.gradient_tol:
        least = costs.LEAST_EARLY_SCAN * (len(design) < costs.LEAST_EARLY_FEATURES)
    if costs.scan(design) < least or settings.tol < VISIBLE**2 * ROUNDING:
        return None
    ridges = penalty.strength * penalty.curvatures()
    # A loss's curvature is seldom below a tenth, so most weak ridges show without an evaluation.
    weakest = WORST_CONDITION if settings.gradient_tol else 10 * WEAKEST_RIDGE
    is_in_range = design.norms.max() < SINGLE_LARGEST or not settings.gradient_tol
    return ridges if is_in_range and (design.squared_norms < weakest * ridges).all() else None


def solve_if_strong(
    problem: Problem, settings: Settings, otherwise: Callable[[Floats | None, Settings], Solution]
) -> Solution:
    """Solve from zero. What L-BFGS does not suit, or is slow to finish, goes `otherwise`."""
    if (ridges := _suitable_ridges(problem, settings)) is None:
        return otherwise(None, settings)
    rows: list[tuple[float, ...]] = []
    # A step that overflows is refused by its value.
    with np.errstate(all="ignore"):
        objective, certificate = RidgeObjective(problem, ridges), None
        point = objective.start()
        if point and (settings.gradient_tol or objective.is_strong):
            point, certificate = _descend(objective, point, problem.design, settings, rows)
    del objective
    if point is None or (len(rows) < 2 and certificate is None):
        return otherwise(None, settings)
    w, intercept, n_steps = point.x[:-1], float(point.x[-1]), len(rows) - 1
    if certificate is None:
        rest = otherwise(w, replace(settings, epochs_spent=settings.epochs_spent + n_steps))
        return replace(rest, methods=("lbfgs", *rest.methods))
    # Only the last intercept is exact, so its lower bound gives the earlier points their gaps.
    history = np.array(rows)
    history[:, 2] = np.maximum(history[:, 2], certificate.objective)
    history[-1, 2] = certificate.objective
    history[:, 3] = history[:, 2] - certificate.objective + certificate.gap
    history[-1, 0] = n_epochs = max(n_steps, 1)
    choices = Choices("cyclic", 1, 1.0)
    return Solution(w, certificate, "tol", n_epochs, history, choices, ("lbfgs",), intercept)


class _Steps:
    """Those of L-BFGS, with a preconditioner that is diagonal until the Hessian would pay."""

    def __init__(self, objective: RidgeObjective, design: Design, settings: Settings) -> None:
        self._objective, self._design, self._settings = objective, design, settings
        self._new_memory = partial(Memory, len(design) + 1, STEPS_REMEMBERED, design.n_threads)
        self._memory, self._precondition = self._new_memory(), objective.inverse_diagonal()
        self._renewal: float = LEAST_INTERVAL
        self._n_rows = ROWS_PER_FEATURE * len(design) + SPARE_ROWS

    def take(self, start: Iterate) -> Iterate | None:
        evaluate, least = self._objective.evaluate, self._objective.lower_bound
        return self._memory.step(evaluate, start, self._precondition, NOISE, least)

    def adapt(self, values: list[float], steepest: float) -> bool:
        """Given the objectives so far, make later steps cheaper. False if the driver would be."""
        n_steps, settings = len(values) - 1, self._settings
        if n_steps < self._renewal:
            return True
        # An early forecast is rough, so it is believed only within a multiple of the past.
        left = steps_left(values, settings.least_gain, settings.excess(steepest))
        left = min(left, 3 * n_steps + 2 * FEW_STEPS)
        if left <= LEAST_INTERVAL:
            return True
        hessian, driver = costs.rivals_in_steps(self._design, self._n_rows)
        if min(left, hessian) > costs.ROUNDING_STEPS and settings.gradient_tol > SINGLE_ROUNDING:
            self._objective.round_x()
        if left <= min(hessian, driver) + LEAST_INTERVAL:
            self._renewal = n_steps + n_steps // FEW_STEPS
            return True
        if hessian <= driver:
            self._precondition = self._objective.inverse_hessian(self._n_rows)
            self._memory, self._n_rows = self._new_memory(), SAMPLE_GROWTH * self._n_rows
            self._renewal = n_steps + max(LEAST_INTERVAL, hessian / 2)
        return hessian <= driver


def _descend(
    objective: RidgeObjective,
    point: Iterate,
    design: Design,
    settings: Settings,
    rows: list[tuple[float, ...]],
) -> tuple[Iterate, Certificate | None]:
    """The last point, with a certificate if it has met `tol` or its gradient is flat."""
    values: list[float] = []
    n, steps = design.length, _Steps(objective, design, settings)
    most_steps = MOST_WEAK_STEPS if settings.gradient_tol else MOST_STEPS
    for epoch in range(min(most_steps, settings.max_iter // 2)):
        check_interrupt()
        estimate = objective.estimate(point)
        rows.append((epoch, time.perf_counter(), estimate.objective, estimate.gap))
        values.append(estimate.objective)
        goal = estimate.allowed(settings.tol)
        if settings.gradient_tol:
            steepest = np.abs(point.gradient).max() / n
            is_exact = VISIBLE * max(estimate.gap, estimate.floor) <= goal
            if is_exact or (
                epoch and settings.is_flat(steepest, values[-2] - values[-1], estimate)
            ):
                return objective.with_intercept_step(point), estimate
            if not steps.adapt(values, steepest):
                break
        elif max(estimate.gap, estimate.floor) <= goal:
            if (balanced := objective.balanced(point)) is None:
                break
            point, certificate = balanced, objective.estimate(balanced)
            if certificate.gap <= certificate.allowed(settings.tol):
                return point, certificate
        elif epoch >= TRIAL_STEPS:
            fall = min(estimate.gap / rows[-1 - TRIAL_STEPS][3], 1)
            if not estimate.gap * fall ** (MOST_STEPS_LEFT / TRIAL_STEPS) < goal:
                break
        if (end := steps.take(point)) is None:
            break
        point = end
    return point, None
