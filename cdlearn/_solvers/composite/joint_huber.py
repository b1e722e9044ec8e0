"""Huber's model with its scale, under a ridge penalty: see the compiled `ProfiledHuber`.

That loss is smooth while the scale is positive, and is then minimised as any GLM's is. But where
about half of the rows fit exactly, the best scale is zero and the loss has kinks. On wide data all
rows usually fit, which is a linear system. The rest goes to an interior-point method, or to a
primal-dual method if factors cost too much. The method of multipliers finishes what those cannot.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._caching import cached_property
from ..._data.dataset import Dataset
from ..._kernels.losses.huber import ProfiledHuber
from ..._types import Floats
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
from .halpern import ROUND, solve_by_halpern
from .interior_huber import InteriorHuber
from .problem import CompositeProblem
from .proximal_multipliers import solve_by_multipliers
from .residual_losses import JointHuberLoss
from .saddle_system import SaddleSystem

# Widths, in columns for each row. Past the first the scale is seldom positive, and on dense X it is
# so small past the second that smooth methods are slow.
WIDEST_SMOOTH, WIDEST_QUICK = 2 / 3, 0.56
# Sparse X has columns of few rows past the first, and an exact fit is quick past the second.
NARROW, SURELY_EXACT = 0.2, 1.25
# The ridge is weak if its product with y's spread is below this.
WEAK_RIDGE = 0.1
# A smooth fit keeps the scale above this share of y's spread.
LEAST_SMOOTH_SCALE = 1e-4
# Its most epochs, and those where the loss has flat directions.
MOST_SMOOTH_EPOCHS, MOST_FLAT_EPOCHS = 2000, 120
# An exact fit is sought to this tol. One that takes more epochs probably does not exist.
EXACT_TOL, MOST_EXACT_EPOCHS = 1e-13, 1000
# The rounds that the primal-dual method may need if the scale is positive, if it is zero, and ever.
SMOOTH_ROUNDS, KINKED_ROUNDS, MOST_ROUNDS = 5, 160, 2000
# The share of y's spread that rounding may add to the diagonal of an interior-point step.
ROW_ERROR = 1e-3
# The nanoseconds of a factor below which the last digits are not worth saving.
CHEAP_FACTOR = 5e5

# From a guess to a solution that may be unfinished, or to None if the method does not apply.
Method = Callable[[Floats | None, Settings], Solution | None]


class _SmallFall(Settings):
    """Stops L-BFGS as scikit-learn's `HuberRegressor` does, once a step gains next to nothing.

    A plateau would pass that test, so the gap must be within the user's tol too.
    """

    def is_flat(self, steepest: float, fall: float, estimate: Certificate) -> bool:
        is_proved = estimate.gap <= estimate.allowed(math.sqrt(self.tol))
        return is_proved and abs(fall) <= self.least_gain * estimate.objective

    def excess(self, steepest: float) -> float:
        return 0.0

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
    """The ways to solve one problem, and what they share."""

    def __init__(self, data: Dataset, problem: Problem) -> None:
        self._data, self._problem, self._loss = data, problem, problem.loss
        self._spread = spread_of(problem.loss.target, problem.loss.weights)
        n_rows = int(np.count_nonzero(problem.loss.weights))
        self._width = width = int(np.count_nonzero(problem.design.squared_norms)) / n_rows
        self._ridge = problem.penalty.strength * problem.penalty.l2
        self._may_be_smooth = width < WIDEST_SMOOTH and problem.loss.epsilon > 1
        # The loss is linear along a column whose few rows are all outliers. scikit-learn then ends
        # far from the optimum, so the user's tol is enough.
        self._has_flat_directions = (
            problem.design.source.has_gaps and width > NARROW and self._may_be_smooth
        ) and self._ridge * self._spread < WEAK_RIDGE

    def in_order(self) -> list[Method]:
        """The quickest first."""
        general: list[Method] = [self._halpern, self._interior, self._multipliers]
        width, is_sparse = self._width, self._problem.design.source.has_gaps
        if width >= 1:
            is_slow = is_sparse and width < SURELY_EXACT and self._rounds < KINKED_ROUNDS / 2
            return general if is_slow else [self._exact, *general]
        is_slow = width > WIDEST_QUICK and not is_sparse and self._rounds < math.inf
        return [self._smooth, *general] if self._may_be_smooth and not is_slow else general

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
        columns = Columns(problem.design, problem.has_intercept)
        return SaddleSystem(columns, self._ridge, ROW_ERROR * self._spread)

    @property
    def _rounds(self) -> float:
        """Of the primal-dual method, that take about as long as the interior-point method does."""
        return 2 * self._system.cost / costs.epoch(self._problem.design) / ROUND

    @property
    def _are_digits_costly(self) -> bool:
        """If not, a fit with kinks goes on to the squared tol, which scikit-learn may come near."""
        return self._width > NARROW and self._system.cost > CHEAP_FACTOR

    def _smooth(self, guess: Floats | None, settings: Settings) -> Solution:
        loss, least = self._loss, LEAST_SMOOTH_SCALE * self._spread
        smooth = ProfiledHuber(loss.target, self._data.weights, loss.epsilon, least)
        own = replace(settings, gradient_tol=math.sqrt(settings.tol) / 100)
        if self._has_flat_directions:
            own = _capped(_rough(own), MOST_FLAT_EPOCHS)
        else:
            own = _capped(_SmallFall(**vars(own)), MOST_SMOOTH_EPOCHS)
        found = solve(replace(self._problem, loss=smooth), guess, own)
        is_wrong = found.stop_reason in ("tol", "rounding") and self.scale_of(found) <= least
        return found.unproven("") if is_wrong else found

    def _exact(self, guess: Floats | None, settings: Settings) -> Solution | None:
        return _interpolation(self._data, self._kinked, settings)

    def _halpern(self, guess: Floats | None, settings: Settings) -> Solution | None:
        if self._rounds < (SMOOTH_ROUNDS if self._has_flat_directions else KINKED_ROUNDS):
            return None
        capped = _capped(_rough(settings), int(min(2 * self._rounds, MOST_ROUNDS)))
        return solve_by_halpern(self._kinked, self._kinked.start(guess), capped)

    def _interior(self, guess: Floats | None, settings: Settings) -> Solution | None:
        if self._system.cost == math.inf:
            return None
        method = InteriorHuber(self._kinked, self._system, self._loss.epsilon, self._spread)
        rough = method.solve(_rough(settings))
        if rough.stop_reason != "tol" or (method.has_zero_scale and self._are_digits_costly):
            return rough
        fine = method.solve(replace(settings, epochs_spent=rough.n_epochs))
        if fine.stop_reason in ("tol", "callback"):
            return fine
        # It has not reached the square, but the user's tol is met.
        best = min(rough, fine, key=lambda found: found.certificate.objective)
        return replace(best, stop_reason="tol", n_epochs=fine.n_epochs)

    def _multipliers(self, guess: Floats | None, settings: Settings) -> Solution:
        if self._are_digits_costly:
            settings = _rough(settings)
        return solve_by_multipliers(self._kinked, self._kinked.start(guess), settings)


def _rough(settings: Settings) -> Settings:
    """With the user's tol."""
    return replace(settings, tol=math.sqrt(settings.tol))


def _capped(settings: Settings, n_epochs: int) -> Settings:
    return replace(settings, max_iter=min(settings.max_iter, settings.epochs_spent + n_epochs))


def _interpolation(data: Dataset, problem: CompositeProblem, settings: Settings) -> Solution | None:
    """The exact fit of smallest norm, if that is optimal, as it is under a weak penalty."""
    system, weights = (
        LinearSystem(data, data.centre_target(problem.target)[0]),
        problem.loss.weights,
    )
    tight = _capped(replace(settings, tol=EXACT_TOL), MOST_EXACT_EPOCHS)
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
