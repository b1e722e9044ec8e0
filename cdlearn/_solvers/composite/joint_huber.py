"""Huber's model with its scale, under a ridge penalty: see the compiled `ProfiledHuber`.

That loss is smooth while the scale is positive, and the driver minimises it. But where about half
of the rows fit exactly, as on wide data, the best scale is zero and the loss has kinks. The method
of multipliers takes those problems.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ..._data.dataset import Dataset
from ..._kernels.data.scans import inner
from ..._kernels.losses.huber import ProfiledHuber
from ..._kernels.penalties.jacobian import Jacobian
from ..._types import EPSILON, Floats
from ..glm.huber_scale import HuberSolution, spread_of
from ..glm.path import solve
from ..glm.problem import Problem
from ..least_squares.linear_system import LinearSystem
from ..least_squares.minimum_norm import duals_of, solve_minimum_norm
from ..monitor import Solution
from ..settings import Settings
from .problem import CompositeProblem
from .proximal_multipliers import solve_by_multipliers
from .residual_losses import ResidualLoss

# The scale is seldom positive with more columns than this for each row.
WIDEST_SMOOTH = 2 / 3
# The driver keeps the scale above this share of y's spread, and takes at most so many epochs.
LEAST_SMOOTH_SCALE, MOST_SMOOTH_EPOCHS = 1e-4, 2000
# An exact fit is sought to this tol. One that takes more epochs probably does not exist.
EXACT_TOL, MOST_EXACT_EPOCHS = 1e-13, 1000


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
    data: Dataset, problem: Problem, guess: Floats | None, settings: Settings
) -> HuberSolution:
    """For a problem on this data whose loss is a `ProfiledHuber`."""
    design, loss = problem.design, problem.loss
    target, weights, epsilon = loss.target, loss.weights, loss.epsilon
    n_rows, n_columns = np.count_nonzero(weights), np.count_nonzero(design.squared_norms)

    def with_threshold(found: Solution) -> HuberSolution:
        scale = loss.scale_at(design.combine(found.x) + found.intercept)
        return HuberSolution(**vars(found), delta=epsilon * scale)

    if n_columns < WIDEST_SMOOTH * n_rows and epsilon > 1:
        least = LEAST_SMOOTH_SCALE * spread_of(target, weights)
        smooth = ProfiledHuber(target, data.weights, epsilon, least)
        capped = replace(settings, max_iter=min(settings.max_iter, MOST_SMOOTH_EPOCHS))
        found = with_threshold(solve(replace(problem, loss=smooth), guess, capped))
        has_converged = found.stop_reason in ("tol", "rounding") and found.delta > epsilon * least
        if has_converged or found.n_epochs >= settings.max_iter:
            return found
        guess, settings = found.x, replace(settings, epochs_spent=found.n_epochs)
    kinked, present = JointHuberLoss(weights, epsilon), np.where(weights > 0, target, 0.0)
    with np.errstate(all="ignore"):
        whole = CompositeProblem(design, present, kinked, problem.penalty, data.fit_intercept, True)
        exact = _interpolation(data, whole, settings) if n_columns >= n_rows else None
        return with_threshold(exact or solve_by_multipliers(whole, whole.start(guess), settings))


def _interpolation(data: Dataset, problem: CompositeProblem, settings: Settings) -> Solution | None:
    """The exact fit of smallest norm, if that is optimal, as it is under a weak penalty."""
    system, weights = (
        LinearSystem(data, data.centre_target(problem.target)[0]),
        problem.loss.weights,
    )
    tight = replace(settings, tol=EXACT_TOL, max_iter=min(settings.max_iter, MOST_EXACT_EPOCHS))
    [(found, dual)] = solve_minimum_norm([system], [None], tight)
    if dual is None:
        [dual] = duals_of(system, [found.x], tight.max_iter)
    # With w = A.T @ dual, this q has the penalty's gradient as its correlations.
    q = np.where(weights > 0, problem.term.strength * problem.term.l2 * dual / weights, 0.0)
    point = problem.examine(found.x, q)
    certificate = point.certificate
    # With no penalty there is no gap, but no objective is negative.
    error = np.fmin(certificate.gap, certificate.objective)
    # The objective of an exact fit is too small a measure for the rounding of its residuals.
    if not (problem.loss.reach(q) == 1 and error <= settings.tol * certificate.baseline):
        return None
    return replace(found, certificate=certificate, stop_reason="tol", intercept=point.intercept)
