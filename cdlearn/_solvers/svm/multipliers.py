"""Plain sweeps under the constraint sum(u) = 0, by the method of multipliers.

The constraint is replaced by b * sum(u) + rho * sum(u)**2 / 2, which is what a constant
feature of sqrt(rho) would add. Whenever the sweeps have settled, b grows by rho * sum(u).
So the sum goes to zero, b goes to the intercept, and no penalty on it remains.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._data.design import Centring, Design, Residual
from ..._kernels.data.scans import inner
from ..._types import Floats, Indices
from ..monitor import Monitor, Solution
from ..settings import Choices, Settings
from ..sweeps.buckets import BucketSweeper, suits_buckets
from ..sweeps.methods import method_of
from ..sweeps.primal_dual import solve_primal_dual
from ..sweeps.sweeper import Sweeper, choices_on
from .problem import ConstrainedDual, MarginDual, MarginPoint, SupportVectorDual

# The sum of u has settled once an epoch changes it by less than this share.
STEADY = 0.1


def constraint_weight(problem: MarginDual, squared_norms: Floats) -> float:
    """rho, for centred rows of these squared norms."""
    softness = len(problem.costs) / problem.stiffness
    curvature = (inner(problem.costs, squared_norms) + softness) / problem.costs.sum()
    return curvature / math.sqrt(len(problem.costs))


def multiplier_step(
    rho: float, before: float, after: float, movement: float, settings: Settings
) -> float:
    """What b gains from an epoch that took sum(u) from `before` to `after`: 0 until it settles."""
    step = rho * after
    # Rows can creep along a flat direction long after their sum has settled.
    is_steady = abs(after - before) < STEADY * abs(before) and settings.solver == "auto"
    return step if movement <= step * after or is_steady else 0.0


class DualSweeps:
    """Sweeps over chosen rows of the SVM's dual, with the multiplier if there is one."""

    def __init__(self, problem: SupportVectorDual, settings: Settings, choices: Choices) -> None:
        self._problem, self._settings, self._choices = problem, settings, choices
        self._design, self._rho = problem.design, problem.constant_square
        if problem.has_intercept:
            self._rho = constraint_weight(problem, problem.design.squared_norms)
        if self._rho:
            self._design = _with_constant_feature(problem.design, self._rho)
        self._multiplier, self._n_selections = math.nan, 0
        # Whether later selections are to be swept by one lane, whatever the threads.
        self.is_serial = False

    def start_at(self, point: MarginPoint, multiplier: float | None = None) -> None:
        """Take over a point's u and residual. By default, a multiplier once held is kept."""
        self.u, self._residual = point.dual.copy(), point.residual.copy()
        if self._problem.constant_square:
            self._multiplier = self._rho * self.u.sum()
        elif multiplier is not None:
            self._multiplier = multiplier
        elif math.isnan(self._multiplier):
            self._multiplier = point.intercept if point.dual.any() else 0.0
        Residual(self._residual).overlap -= self._multiplier

    def select(self, rows: Indices) -> None:
        """Sweep these rows from now on."""
        design, penalty, choices = self._design, self._problem.penalty, self._choices
        if len(rows) < len(design):
            design, penalty = design.take(rows), penalty.take(rows)
            choices = choices_on(choices, rows)
        seed = self._settings.seed + self._n_selections
        self._sweeper: Sweeper
        if suits_buckets(design, self._settings):
            self._sweeper = BucketSweeper(design, penalty, seed, self.is_serial)
            self.efficiency = self._sweeper.efficiency
        else:
            method, self.efficiency = method_of(self._settings), 1.0
            self._sweeper = method(design, penalty, self._settings, choices, seed)
        self.rows, self.selected = rows, design
        self._n_selections += 1

    def run(self, n_epochs: int) -> float:
        """Update u, and return the last epoch's movement."""
        part, residual, vectors = self.u[self.rows], self._residual, self.selected.vectors
        sums, has_constraint = Residual(residual), self._problem.has_intercept and self._rho > 0
        if not has_constraint:
            movement = self._sweeper.run(vectors, part, residual, n_epochs)
        for _ in range(n_epochs if has_constraint else 0):
            before = sums.drift
            movement = self._sweeper.run(vectors, part, residual)
            # The residual's drift is sum(u), and its overlap is taken off every gradient.
            step = multiplier_step(self._rho, before, sums.drift, movement, self._settings)
            self._multiplier += step
            sums.overlap -= step
        self.u[self.rows] = part
        return movement

    def sharpen(self) -> bool:
        """Put the rows on their bounds, if the method only approaches those, and say if so."""
        if self._sweeper.has_inexact_zeros:
            self._sweeper.sharpen(self.u, self._residual)
        return self._sweeper.has_inexact_zeros

    @property
    def intercept(self) -> float:
        """The intercept that the sweeps see."""
        return self._multiplier + self._rho * Residual(self._residual).drift

    def dual_objective(self) -> float:
        """An estimate of the optimum; with an intercept it is the Lagrangian, and no bound."""
        problem, u, drift = self._problem, self.u, Residual(self._residual).drift
        w = problem.design.weighted_difference(self._residual)
        return problem.dual_objective(u, w) - problem.has_intercept * self.intercept * drift

    def scores(self) -> Floats:
        """Aw + b on the selected rows."""
        return self.selected.gradient(self._residual) + self.intercept


def _with_constant_feature(design: Design, square: float) -> Design:
    """The rows with one more entry, which is never stored.

    To a sweep it is a part of the centring's direction that no stored entry overlaps.
    """
    n = len(design)
    centring = design.centring or Centring(np.ones(n), np.zeros(n), np.zeros(design.length), 0.0)
    longer = replace(centring, direction_square=centring.direction_square + square)
    return replace(design, squared_norms=design.squared_norms + square, centring=longer)


def solve_with_multiplier(
    problem: SupportVectorDual, u: Floats, settings: Settings
) -> tuple[Solution, MarginPoint]:
    """Sweep over all rows from u, with a certificate after each epoch."""
    choices = method_of(settings).choose(settings, problem.design)
    sweeps, monitor = DualSweeps(problem, settings, choices), Monitor(settings)
    sweeps.select(np.arange(len(u), dtype=np.intp))
    sweeps.start_at(point := problem.examine(u))
    while not monitor.stops_at(point.certificate, point.model, point):
        sweeps.run(1)
        monitor.spend(1, settings.solver)
        point = problem.examine(sweeps.u.copy())
        if monitor.is_satisfied(point.certificate) and sweeps.sharpen():
            point = problem.examine(sweeps.u.copy())
    return monitor.solution(monitor.iterate.dual, choices), monitor.iterate


def solve_with_coupling(
    problem: SupportVectorDual, u: Floats, settings: Settings
) -> tuple[Solution, MarginPoint]:
    """The primal-dual method, which updates the multiplier with every row."""
    if not problem.has_intercept and settings.options:
        raise ValueError(
            "solver_options concern the intercept's dual variable, and fit_intercept is False."
        )
    solution = solve_primal_dual(ConstrainedDual(problem, u), u, settings)
    point = problem.examine(solution.x)
    return replace(solution, x=point.dual), point
