"""The proximal method of multipliers, for any loss with any penalty.

Rockafellar, "Augmented Lagrangians and Applications of the Proximal Point Algorithm in Convex
Programming". Each round minimises a smoothed objective by Newton's method and then moves the
multipliers, which removes the smoothing's bias. One number, the sharpness, sets the smoothing
in the data's own units; it grows as fast as the rounds stay short.
"""

from __future__ import annotations

import math

import numpy as np

from .._problems.composite import Columns, CompositePoint, CompositeProblem
from .._problems.foreign_term import ForeignTerm
from .._problems.terms import norm
from .._types import EPSILON, Floats, Indices
from .lagrangian import Lagrangian, Multipliers
from .monitor import Monitor, Solution
from .settings import Choices, Settings, refuse

FIRST_SHARPNESS, MOST_SHARPNESS = 1.0, 1e9
# Finite differences cannot resolve a penalty that is smoothed less than this.
MOST_FOREIGN_SHARPNESS = 1e4
DAMPING = 1e-3
TIE = 1.0
# A round ends when its gradient is this small beside the multipliers' move.
ROUGHLY = 0.1
MOST_STEPS, PATIENCE = 50, 25
FEWEST_NEWCOMERS = 50
GROWTH = (3, 10, 10, 4, 25, 2)


def solve_by_multipliers(problem: CompositeProblem, w: Floats, settings: Settings) -> Solution:
    """Minimise from a feasible w. Each Newton step counts as an epoch."""
    if settings.steers_sweeps:
        refuse(
            settings,
            "sampling, batch_size, step_rule, relaxation and monotone",
            "for this loss and penalty it takes Newton steps, which move all coordinates at once",
        )
    monitor, rounds = Monitor(settings, PATIENCE), _Rounds(problem, w)
    best = rounds.point
    while not monitor.stops_at(best.certificate, best.model):
        monitor.n_epochs += rounds.advance(min(monitor.epochs_left, MOST_STEPS))
        best = _better(best, rounds.point, monitor)
    return monitor.solution(np.append(*best.model()), Choices("cyclic", len(w), 1.0))


def _better(best: CompositePoint, latest: CompositePoint, monitor: Monitor) -> CompositePoint:
    """The rounds are not monotone: a run that is cut short returns its best model."""
    old, new = best.certificate, latest.certificate
    is_lower = new.objective < old.objective - 1e-9 * abs(old.objective)
    is_kept = not (is_lower or monitor.is_satisfied(new)) and old.error <= new.error
    return best if is_kept else latest


class _Rounds:
    def __init__(self, problem: CompositeProblem, w: Floats) -> None:
        self._problem, self.point = problem, problem.examine(w)
        self._q, self._z = problem.loss.slopes(self.point.residual), np.zeros(len(w))
        self._unit = problem.stiffness(
            self.point.residual if problem.loss.degree > 1 else problem.target
        )
        self._sharpness = FIRST_SHARPNESS
        self._focus(self._working_set() if problem.term.is_sparse else np.arange(len(w)))

    def _focus(self, chosen: Indices) -> None:
        problem, self._chosen = self._problem, chosen
        is_all = len(chosen) == len(problem.design)
        design = problem.design if is_all else problem.design.take(chosen)
        self._columns = Columns(design, problem.fit_intercept)
        self._term = problem.term if is_all else problem.term.resized(len(chosen))
        self._x = problem.with_intercept(self._columns, self.point.coef[chosen])
        self._norms = np.append(problem.norms[chosen], design.length)[: self._columns.size]

    def _pressure(self) -> Floats:
        problem, point = self._problem, self.point
        return problem.term.pressure(point.correlations, point.coef) / np.sqrt(problem.norms)

    def _working_set(self) -> Indices:
        """The support, and the coordinates most pressed to join it."""
        w, pressure = self.point.coef, self._pressure()
        n_active = np.count_nonzero(w)
        size = n_active + max(FEWEST_NEWCOMERS, n_active // 2)
        if size >= len(w):
            return np.arange(len(w))
        pressure[w != 0] = np.inf
        return np.sort(np.argpartition(-pressure, size)[:size])

    def advance(self, most_steps: int) -> int:
        """Run one round, and count its steps."""
        problem, chosen, roots = self._problem, self._chosen, np.sqrt(self._norms)
        p, sigma = len(chosen), self._unit * self._sharpness
        norms = self._norms[:p] if self._term.is_separable else problem.typical_norm
        first = Multipliers(self._q, self._x[:p], self._z[chosen])
        damping = DAMPING * self._unit / self._sharpness * self._norms
        inner = Lagrangian(
            problem,
            self._columns,
            self._term,
            self._x,
            first,
            sigma,
            1 / (TIE * sigma * norms),
            damping,
        )
        n_steps, is_solved = 0, False
        while n_steps < most_steps and not is_solved:
            n_steps += 1
            has_moved = inner.descend()
            q, w, z = inner.multipliers
            move = math.hypot(problem.loss.norm(q - first.q), norm((z - first.z) / roots[:p]))
            noise = problem.loss.norm(q) + (
                0 if self._term.is_separable else sigma * norm(w * roots[:p])
            )
            goal = max(ROUGHLY * move, 4 * EPSILON * math.sqrt(p) * noise)
            is_solved = not has_moved or norm(inner.gradient / roots) <= goal

        self._x, self._q, coef = inner.x, q, np.zeros(len(problem.design))
        coef[chosen] = w
        self.point = problem.examine(coef, q)
        self._z = self.point.correlations.copy()
        self._z[chosen] = z
        if problem.loss.degree > 2:
            self._unit = problem.stiffness(self.point.residual)
        is_short = p < len(coef) and np.delete(self._pressure(), chosen).max() > 0
        if is_short:
            self._focus(self._working_set())
        self._sharpen(n_steps, is_short)
        return n_steps

    def _sharpen(self, n_steps: int, is_short: bool) -> None:
        a, b, c, d, e, f = GROWTH
        growth = b if n_steps <= a else d if n_steps <= c else f if n_steps <= e else 1
        certificate = self.point.certificate
        # Rounding in z grows with the sharpness, and must stay below the error.
        error = certificate.error / (certificate.allowed(1.0) or 1.0)
        most = MOST_FOREIGN_SHARPNESS if isinstance(self._term, ForeignTerm) else MOST_SHARPNESS
        if not self._term.is_separable:
            most = min(most, max(10.0, 1e-4 * error / EPSILON))
        self._sharpness = min(self._sharpness * (min(growth, 2) if is_short else growth), most)
