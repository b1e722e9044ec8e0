"""Huber's model with its scale, under a ridge penalty: see the compiled `ProfiledHuber`.

That loss is smooth while the scale is positive, and the driver minimises it. But where about half
of the rows fit exactly, as on wide data, the best scale is zero and the loss has kinks. The method
of multipliers takes those problems.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ..._kernels.data.scans import inner
from ..._kernels.losses.huber import ProfiledHuber
from ..._kernels.penalties.jacobian import Jacobian
from ..._types import EPSILON, Floats
from ..glm.huber_scale import HuberSolution, spread_of
from ..glm.problem import Problem
from ..monitor import Solution
from ..settings import Settings
from .problem import CompositeProblem
from .proximal_multipliers import solve_by_multipliers
from .residual_losses import ResidualLoss

# The driver keeps the scale above this share of y's spread, and takes at most so many epochs.
LEAST_SMOOTH_SCALE, MOST_SMOOTH_EPOCHS = 1e-4, 2000


class JointHuberLoss(ResidualLoss):
    """The largest sum(weights * q * r) for |q| <= epsilon and a mean square of q of at most one."""

    degree = 1

    def __init__(self, weights: Floats, epsilon: float) -> None:
        super().__init__(weights)
        self._epsilon, self._loss = epsilon, ProfiledHuber(np.zeros(len(weights)), weights, epsilon)

    def _scaled(self, r: Floats, scale: float) -> Floats:
        q = r / scale if scale else self._epsilon * np.sign(r)
        return q.clip(-self._epsilon, self._epsilon)

    def slopes(self, r: Floats) -> Floats:
        return self._scaled(r, self._loss.scale_at(r))

    def intercept(self, r: Floats) -> float:
        present = r[self.weights > 0]
        if (low := present.min()) == (high := present.max()):
            return float(low)
        accuracy = max(EPSILON * np.median(np.abs(present)), 1e-300)
        return brentq(
            lambda b: self._mean(self.slopes(r - b)), low, high, xtol=accuracy, maxiter=2000
        )

    def reach(self, q: Floats) -> float:
        return 1 / max(1.0, np.abs(q).max() / self._epsilon, math.sqrt(self._mean(q * q)))

    def dual_prox(self, m: Floats, step: float) -> Floats:
        return self._scaled(m, max(self._loss.scale_at(m), 1.0))

    def dual_jacobian(self, m: Floats, step: float, q: Floats) -> Jacobian:
        scale = max(self._loss.scale_at(m), 1.0)
        diagonal = self.weights * (np.abs(q) < self._epsilon) / scale
        normal = diagonal * q
        if scale == 1 or not (square := inner(normal, q)) > 0:
            return Jacobian(diagonal)
        return Jacobian(diagonal, normal[:, None] / math.sqrt(square), -1.0)


def solve_joint_huber(
    solve_smooth: Callable[[Problem, Floats | None, Settings], Solution],
    problem: Problem,
    guess: Floats | None,
    settings: Settings,
) -> HuberSolution:
    """For a problem whose loss is a `ProfiledHuber`."""
    design, loss = problem.design, problem.loss
    target, weights, epsilon = loss.target, loss.weights, loss.epsilon

    def with_threshold(found: Solution) -> HuberSolution:
        scale = loss.scale_at(design.combine(found.x) + found.intercept)
        return HuberSolution(**vars(found), delta=epsilon * scale)

    is_tall = np.count_nonzero(weights) > 2 * np.count_nonzero(design.squared_norms)
    if is_tall and epsilon > 1:
        least = LEAST_SMOOTH_SCALE * spread_of(target, weights)
        smooth = ProfiledHuber(target, weights if loss.is_weighted else None, epsilon, least)
        capped = replace(settings, max_iter=min(settings.max_iter, MOST_SMOOTH_EPOCHS))
        found = with_threshold(solve_smooth(replace(problem, loss=smooth), guess, capped))
        has_converged = found.stop_reason in ("tol", "rounding") and found.delta > epsilon * least
        if has_converged or found.n_epochs >= settings.max_iter:
            return found
        guess, settings = found.x, replace(settings, epochs_spent=found.n_epochs)
    kinked = JointHuberLoss(weights, epsilon)
    present = np.where(weights > 0, target, 0.0)
    with np.errstate(all="ignore"):
        whole = CompositeProblem(
            design, present, kinked, problem.penalty, problem.has_intercept, True
        )
        return with_threshold(solve_by_multipliers(whole, whole.start(guess), settings))
