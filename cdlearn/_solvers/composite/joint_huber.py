"""Huber's model with its scale, under a ridge penalty: see the compiled `ProfiledHuber`.

That loss is smooth while the scale is positive, and is then minimised as any GLM's is. But where
about half of the rows fit exactly, the best scale is zero and the loss has kinks. On wide data all
rows usually fit, which is a linear system. The rest goes to an interior-point method, or to the
method of multipliers if a factor has no room or is spoilt by rounding.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ..._caching import cached_property
from ..._data.dataset import Dataset
from ..._kernels.data.scans import inner
from ..._kernels.losses.huber import ProfiledHuber
from ..._kernels.penalties.jacobian import Jacobian
from ..._types import EPSILON, Floats
from .. import costs
from ..certificate import Certificate
from ..glm.huber_scale import HuberSolution, spread_of
from ..glm.path import solve
from ..glm.problem import Problem
from ..least_squares.linear_system import LinearSystem
from ..least_squares.minimum_norm import duals_of, solve_minimum_norm
from ..linalg.linear_maps import Columns
from ..monitor import Solution
from ..settings import Settings
from .interior_huber import InteriorHuber
from .problem import CompositeProblem
from .proximal_multipliers import solve_by_multipliers
from .residual_losses import ResidualLoss
from .saddle_system import SaddleSystem

# In columns for each row. The scale is seldom positive past the first. Past the second, an exact
# fit is quick to find even on sparse X.
WIDEST_SMOOTH, SURELY_EXACT = 2 / 3, 1.25
# Smooth methods are quick up to these widths: always, on sparse X, and on dense X.
SURELY_SMOOTH, WIDEST_SPARSE, WIDEST_DENSE = 0.2, 0.45, 0.56
# Rare columns are many if a sparse factor eliminates this share of all.
RARE_SHARE = 0.15
# A factor may cost so many passes over X, and still beat the other methods where they are slow.
MOST_PASSES = 1500
# The driver keeps the scale above this share of y's spread, and takes at most so many epochs.
LEAST_SMOOTH_SCALE, MOST_SMOOTH_EPOCHS = 1e-4, 2000
# An exact fit is sought to this tol. One that takes more epochs probably does not exist.
EXACT_TOL, MOST_EXACT_EPOCHS = 1e-13, 1000
# The share of y's spread that rounding may add to the diagonal of an interior-point step.
ROW_ERROR = 1e-3
# The nanoseconds of a factor below which the last digits are not worth saving.
CHEAP_FACTOR = 5e5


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


class _SmallFall(Settings):
    """Stops L-BFGS as scikit-learn's `HuberRegressor` does, once a step gains next to nothing.

    A plateau would pass that test, so the gap must be within the user's tol too.
    """

    def is_flat(self, steepest: float, fall: float, estimate: Certificate) -> bool:
        is_proved = estimate.gap <= estimate.allowed(math.sqrt(self.tol))
        return is_proved and abs(fall) <= self.least_gain * estimate.objective

    @property
    def least_gain(self) -> float:
        return self.tol / 10


def solve_joint_huber(
    data: Dataset, problem: Problem, guess: Floats | None, settings: Settings
) -> HuberSolution:
    """For a problem on this data whose loss is a `ProfiledHuber`, and the square of a user's tol.

    That square suits a smooth loss. At kinks the gap is of the first order in the model's error.
    """
    with np.errstate(all="ignore"):
        methods = _Methods(data, problem)
        for method in methods.in_order():
            if (found := method(guess, settings)) is None:
                continue
            is_short = found.stop_reason in ("max_iter", "stalled")
            if not is_short or found.n_epochs >= settings.max_iter:
                break
            guess, settings = found.x, replace(settings, epochs_spent=found.n_epochs)
    assert found is not None
    return HuberSolution(**vars(found), delta=problem.loss.epsilon * methods.scale_of(found))


class _Methods:
    """Each gives None if it does not apply, and otherwise a solution that may be unfinished."""

    def __init__(self, data: Dataset, problem: Problem) -> None:
        self._data, self._problem, self._loss = data, problem, problem.loss
        self._spread = spread_of(problem.loss.target, problem.loss.weights)
        n_rows = np.count_nonzero(problem.loss.weights)
        self._width = np.count_nonzero(problem.design.squared_norms) / n_rows

    def in_order(self) -> list[Callable[[Floats | None, Settings], Solution | None]]:
        """The quickest first."""
        last, width = [self._interior, self._multipliers], self._width
        is_sparse = self._problem.design.source.has_gaps
        if width >= 1:
            is_slow = is_sparse and width < SURELY_EXACT
            return last if is_slow and self._is_interior_cheap else [self._exact, *last]
        if width >= WIDEST_SMOOTH or self._loss.epsilon == 1:
            return last
        is_slow = width > (WIDEST_SPARSE if is_sparse else WIDEST_DENSE)
        if is_sparse and width > SURELY_SMOOTH:
            # The loss is flat along columns that have few rows.
            is_slow |= self._system.sparse_share > RARE_SHARE
        return last if is_slow and self._is_interior_cheap else [self._smooth, *last]

    def scale_of(self, found: Solution) -> float:
        return self._loss.scale_at(self._problem.design.combine(found.x) + found.intercept)

    @cached_property
    def _kinked(self) -> CompositeProblem:
        problem, weights = self._problem, self._loss.weights
        loss = JointHuberLoss(weights, self._loss.epsilon)
        target = np.where(weights > 0, self._loss.target, 0.0)
        return CompositeProblem(
            problem.design, target, loss, problem.penalty, problem.has_intercept, True
        )

    @cached_property
    def _system(self) -> SaddleSystem:
        problem = self._problem
        columns, penalty = Columns(problem.design, problem.has_intercept), problem.penalty
        return SaddleSystem(columns, penalty.strength * penalty.l2, ROW_ERROR * self._spread)

    @property
    def _is_interior_cheap(self) -> bool:
        return self._system.cost < MOST_PASSES * costs.epoch(self._problem.design)

    @property
    def _are_digits_costly(self) -> bool:
        """If not, a fit with kinks goes on to the squared tol, which scikit-learn may come near."""
        return self._width > SURELY_SMOOTH and self._system.cost > CHEAP_FACTOR

    def _smooth(self, guess: Floats | None, settings: Settings) -> Solution:
        loss, least = self._loss, LEAST_SMOOTH_SCALE * self._spread
        smooth = ProfiledHuber(loss.target, self._data.weights, loss.epsilon, least)
        most = min(settings.max_iter, MOST_SMOOTH_EPOCHS)
        changes = {"max_iter": most, "gradient_tol": math.sqrt(settings.tol) / 100}
        found = solve(
            replace(self._problem, loss=smooth), guess, _SmallFall(**vars(settings) | changes)
        )
        is_wrong = found.stop_reason in ("tol", "rounding") and self.scale_of(found) <= least
        return found.unproven("") if is_wrong else found

    def _exact(self, guess: Floats | None, settings: Settings) -> Solution | None:
        return _interpolation(self._data, self._kinked, settings)

    def _interior(self, guess: Floats | None, settings: Settings) -> Solution | None:
        if self._system.cost == math.inf:
            return None
        method = InteriorHuber(self._kinked, self._system, self._loss.epsilon, self._spread)
        if not self._are_digits_costly:
            return method.solve(settings)
        rough = method.solve(replace(settings, tol=math.sqrt(settings.tol)))
        if method.has_zero_scale or rough.stop_reason != "tol":
            return rough
        fine = method.solve(replace(settings, epochs_spent=rough.n_epochs))
        if fine.stop_reason in ("tol", "callback"):
            return fine
        # It has not reached the square, but the user's tol is met.
        best = min(rough, fine, key=lambda found: found.certificate.objective)
        return replace(best, stop_reason="tol", n_epochs=fine.n_epochs)

    def _multipliers(self, guess: Floats | None, settings: Settings) -> Solution:
        if self._are_digits_costly:
            settings = replace(settings, tol=math.sqrt(settings.tol))
        return solve_by_multipliers(self._kinked, self._kinked.start(guess), settings)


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
