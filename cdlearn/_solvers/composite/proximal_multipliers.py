"""The proximal method of multipliers, for any loss with any penalty.

Each round minimises an augmented Lagrangian, which is a smoothed objective, and then moves the
multipliers, which removes the smoothing's bias. One number, the sharpness, sets the smoothing
in the data's own units; it grows quickly while rounds take few steps.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._kernels.data.scans import norm
from ..._kernels.penalties.foreign import Foreign
from ..._kernels.penalties.penalty import ElasticNet
from ..._types import EPSILON, PATIENCE, ROUNDING, VISIBLE_NOISE, Floats, Indices
from ..linalg.collinear import Collinear
from ..linalg.curvatures import Diagonal
from ..linalg.linear_maps import Columns, SmallColumns
from ..linalg.multipliers import MOST_SHARPNESS, MethodOfMultipliers, Round
from ..linalg.newton_system import NewtonSystem
from ..monitor import Monitor, Solution
from ..settings import Choices, Settings, refuse
from .lagrangian import L1Term, PenaltyTerm, WhitenedRound, loss_term
from .problem import CompositePoint, CompositeProblem, solution_at
from .residual_losses import Largest

# The penalty is smoothed at most this many times more than the loss.
WEAKEST_PENALTY = 1e4
# The fewest coordinates that a working set has beyond the support.
FEWEST_NEWCOMERS = 50
# A proximal step moves a coefficient by step * z. Beside the largest coefficient, a smaller move
# than the first of these is lost in rounding, and a larger one than the second rounds it away.
LEAST_MOVE, MOST_MOVE = 1e-10, 100.0
# After so many steps, nearly collinear columns are suspected even where there is a gap.
MANY_STEPS = 300


def solve_by_multipliers(problem: CompositeProblem, w: Floats, settings: Settings) -> Solution:
    """Minimise from a feasible w. Each Newton step counts as an epoch."""
    if settings.steers_sweeps:
        refuse(
            settings,
            "sampling, batch_size, step_rule, relaxation and monotone",
            "for this loss and penalty it takes Newton steps, which move all coordinates at once",
        )
    # A round may be a single step, so this run waits longer than most.
    monitor, rounds = Monitor(settings, 2 * PATIENCE), _Rounds(problem, w)

    def advance() -> CompositePoint:
        monitor.spend(rounds.advance(monitor.epochs_left), "augmented_lagrangian")
        return rounds.point

    # Small slopes can hide a flat direction, so with no gap some spare rounds aim at tol**2.
    point = rounds.first
    while not monitor.stops_at(point.certificate, point.model, point):
        point, n_spare = advance(), 0 if problem.term.has_gap else PATIENCE
        while (
            n_spare and monitor.epochs_left > 0 and monitor.is_satisfied(old := point.certificate)
        ):
            if old.error <= max(settings.tol**2, old.floor):
                break
            new = advance().certificate
            # A clearly lower objective refutes the small slopes.
            is_lower = new.gain - old.gain > settings.tol * min(abs(old.objective), old.gain)
            n_spare = PATIENCE if is_lower else n_spare - 1
            if is_lower or monitor.is_satisfied(new):
                point = rounds.point
    return solution_at(monitor, Choices("cyclic", len(w), 1.0))


def _set_size(w: Floats) -> int:
    n_active = int(np.count_nonzero(w))
    return n_active + max(FEWEST_NEWCOMERS, n_active // 2)


class _Rounds(MethodOfMultipliers):
    """The multipliers, the working set, and the latest `point`."""

    def __init__(self, problem: CompositeProblem, w: Floats) -> None:
        self._problem, self.point, design = problem, problem.examine(w), problem.design
        self._system = NewtonSystem(design.n_threads, design.source.gram_capacity)
        self.first, self._inliers, self._n_steps = self.point, problem.inliers, 0
        r, loss, c = self.point.residual, problem.loss, self.point.correlations
        self._unit = problem.slope_ratio(r if loss.degree > 1 else self._inliers)
        self._q = loss.slopes(r) if loss.degree > 1 else loss.dual_prox(self._unit * r, self._unit)
        step = 1 / (self._unit * problem.prox_squared_norms)
        stepped, self._z = problem.term.split(w + step * c, step)
        if problem.term.is_sparse and w.all() and not stepped.all():
            # The centre of a simplex would put every coordinate in the working set.
            self.point = problem.examine(stepped)
        self._focus(self._working_set())

    def _focus(self, chosen: Indices) -> None:
        problem, self._chosen = self._problem, chosen
        is_all = len(chosen) == len(problem.design)
        design = problem.design if is_all else problem.design.take(chosen)
        self._design, self._has_looked = design, False
        kind = SmallColumns if SmallColumns.suits(design) else Columns
        self._columns = kind(design, problem.fit_intercept)
        self._term = problem.term if is_all else problem.term.take(chosen)
        self._x = problem.with_intercept(self._columns, self.point.coef[chosen])
        squared_norms = np.append(problem.squared_norms[chosen], design.length)
        self._norms = np.sqrt(squared_norms[: len(self._x)])

    def _violation(self) -> Floats:
        violation = self._problem.term.excess_correlation(self.point.correlations, self.point.coef)
        return violation / np.sqrt(self._problem.squared_norms)

    def _working_set(self) -> Indices:
        """The support, and the coordinates that most violate optimality."""
        w = self.point.coef
        if (size := _set_size(w)) >= len(w) or not self._problem.term.is_sparse:
            return np.arange(len(w), dtype=np.intp)
        return np.sort(np.argpartition(np.where(w != 0, -np.inf, -self._violation()), size)[:size])

    def _penalty_unit(self, z: Floats) -> float:
        """A weak penalty is smoothed more, or its kinks would stop every Newton step."""
        norms, size = self._norms[: len(z)], self._problem.loss.norm(self._inliers)
        ratio = norm(z / norms) / (size or 1.0)
        return min(max(ratio, self._unit / WEAKEST_PENALTY), self._unit)

    def _penalty_step(self, z: Floats, unit: float) -> Any:
        """One step for each feature if the penalty allows it, or else one for all."""
        squared_norms, size = self._problem.prox_squared_norms, np.abs(self._x[: len(z)]).max()
        if not isinstance(squared_norms, np.ndarray):
            step = 1 / (unit * self.sharpness * squared_norms)
            return max(step, LEAST_MOVE * size / (np.abs(z).max() or np.inf))
        squared_norms = squared_norms[self._chosen]
        if size and not self._term.is_separable:
            squared_norms = np.maximum(squared_norms, np.abs(z) / (unit * MOST_MOVE * size))
        return 1 / (unit * self.sharpness * squared_norms)

    def _collinear(self) -> Collinear | None:
        """The chosen columns, if Newton's steps should allow for their being nearly collinear."""
        problem = self._problem
        if self._n_steps <= MANY_STEPS:
            # Where there is a gap, the penalty bounds the weak directions, and they seldom matter.
            is_whole = self._design is problem.design
            return problem.collinear if is_whole and not problem.term.has_gap else None
        if not self._has_looked:
            weights, self._has_looked = problem.loss.weights, True
            self._found = Collinear.detect(self._design, weights, problem.fit_intercept, True)
        return self._found

    def begin_round(self) -> Round:
        """Its quadratic is a damping that keeps x = (w, b) near where it starts."""
        problem, x, norms, z = self._problem, self._x, self._norms, self._z[self._chosen]
        w, unit, sigma = x[: len(z)], self._penalty_unit(z), self._unit * self.sharpness
        step, residual = self._penalty_step(z, unit), problem.target - self._columns.combine(x)
        rows = loss_term(problem.loss, self._columns, sigma, self._q, residual)
        term, noise = problem.term, problem.loss.norm(rows.multiplier)
        self._penalty: L1Term | PenaltyTerm
        if isinstance(term, ElasticNet) and term.l2 == 0 and not term.has_constraints:
            self._penalty = L1Term(term.l1, step, z, w)
        else:
            self._penalty = PenaltyTerm(self._term, step, z, w)
        if not term.is_separable:
            noise += norm(w / (np.max(step) * norms[: len(w)]))
        floor, damping = ROUNDING * noise * math.sqrt(len(w) / sigma), unit / self.sharpness
        terms = [rows, self._penalty]
        if (collinear := self._collinear()) is not None:
            return WhitenedRound(self._system, collinear, damping, terms, sigma, floor)
        quadratic = Diagonal(damping * norms**2)
        return Round(self._system, quadratic, np.zeros(len(x)), terms, sigma * norms**2, floor)

    def end_round(self, finished: Round) -> float:
        problem, chosen, z = self._problem, self._chosen, self._penalty.multiplier
        self._x, coef = self._x + finished.moved, np.zeros(len(problem.design))
        self._q, coef[chosen] = -finished.terms[0].multiplier, self._penalty.coef
        self._z[chosen] = z
        self.point = problem.examine(coef, self._q, self._z)
        # The sharpness magnifies the rounding of q, and a long column carries that into the gap.
        noise = EPSILON * self.sharpness * problem.loss.norm(self._q) * self._norms.max()
        if problem.term.has_gap and noise > VISIBLE_NOISE * np.abs(z).max():
            refined = problem.examine(coef, self._refined_dual(finished), self._z)
            self.point = min(self.point, refined, key=lambda point: point.certificate.gap)
        if problem.loss.degree > 2:
            self._unit = problem.slope_ratio(np.cbrt(self._q))
        elif problem.baseline.limit < np.inf:
            scores = problem.design.combine(coef)
            self._inliers = problem.baseline.without_outliers(problem.target, scores)
            self._unit = problem.slope_ratio(self._inliers)
        has_violators = len(chosen) < len(coef) and np.delete(self._violation(), chosen).max() > 0
        if has_violators or (problem.term.is_sparse and len(chosen) > 2 * _set_size(coef)):
            # A newcomer's multiplier starts as near to its correlation as the support's are.
            self._z = self.point.correlations.clip(-np.abs(z).max(), np.abs(z).max())
            self._z[chosen] = z
            self._focus(self._working_set())
        self._n_steps += finished.n_steps
        return min(self._most_sharpness(), 2 * self.sharpness if has_violators else math.inf)

    def _refined_dual(self, finished: Round) -> Floats:
        """q after one more Newton step, to first order, and so free of its argument's rounding."""
        loss, rows = self._problem.loss, finished.terms[0]
        jacobian = loss.dual_jacobian(-rows.argument, rows.sigma, self._q)
        change = jacobian.times(-rows.sigma * self._columns.combine(finished.newton_step()))
        return self._q + change / np.where(loss.weights > 0, loss.weights, np.inf)

    def _most_sharpness(self) -> float:
        # The damping is 1 / sharpness**2 of sigma. It must outweigh the error in the Jacobian of a
        # user's penalty, which finite differences give to half the digits.
        is_foreign = isinstance(self._term, Foreign)
        most = EPSILON**-0.25 if is_foreign else MOST_SHARPNESS
        if not self._term.is_separable or isinstance(self._problem.loss, Largest):
            # These multipliers come from a subtraction, whose rounding grows with the sharpness.
            certificate = self.point.certificate
            error = certificate.error / (certificate.allowed(1.0) or 1.0)
            if not self._term.is_separable and (collinear := self._collinear()):
                error /= collinear.condition
            most = min(most, max(10.0, 1e-4 * error / EPSILON))
        return most
