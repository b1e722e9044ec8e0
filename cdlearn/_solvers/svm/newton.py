"""Newton's method for the SVM, which neither scale nor correlation slows.

A round of the method of multipliers, from u0, minimises a function of (w, b) with gradient

    (w - A.T @ u, -sum(u)),      u = clip(u0 + sigma * (t - Aw - b), lower, upper)

It is piecewise quadratic, so Newton's method ends at its minimum. For the hinge, sigma = C / width
rounds the corner off over that width, counted in typical targets. The rounds converge to the
unsmoothed optimum at any width, and faster as it narrows. The squared hinge is smooth already, and
needs a single round with u0 = 0 and sigma = 2 C. A row is free while its u is inside its box.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import numpy as np

from ..._kernels.data.scans import inner
from ..._types import ROUNDING, Floats, Indices
from ..linalg.augmented_lagrangian import AugmentedLagrangian, Line
from ..monitor import Monitor
from .newton_systems import NewtonSystem
from .problem import MarginPoint, SupportVectorDual

# The first round has a mean sigma * |x|**2 of at most this.
FIRST_STIFFNESS = 1000
# A round that cuts the gap by this factor keeps its width. Otherwise the width shrinks.
FAST_ENOUGH, NARROWING, NARROWEST = 0.01, 0.2, 1e-8
# A large width shrinks faster after a round of few steps.
FAST_NARROWING, LARGE_WIDTH, FEW_STEPS = 0.01, 100, 4
# Residuals below this share of the width are too small to move u.
ALL_BUT_EXACT = 1e-6
# A working set has this many times the free rows, and at most the inverse share of all.
WORKING_SET_RATIO = 3
MOST_STEPS, MOST_STEPS_ON_A_WORKING_SET = 500, 30
# A round ends once w and A.T @ u agree to this share of |w|, or to rounding.
AGREEMENT = 1e-13
# A gradient that has stopped falling within this many rounding errors will fall no more.
NEAR_ROUNDING = 1e4


class ProximalNewton:
    """Rounds of the method of multipliers from a point. A Newton step counts as an epoch."""

    def __init__(self, problem: SupportVectorDual, point: MarginPoint, monitor: Monitor) -> None:
        self._problem, self._point, self._monitor = problem, point, monitor
        # A point's own intercept suits the unsmoothed loss, and is a worse start than a round's.
        self._system, self._intercept = NewtonSystem(problem, monitor), point.intercept
        # Under a large sigma rows become free singly, a step each, so begin with a small one.
        total = inner(problem.costs, problem.design.squared_norms)
        stiffness = problem.stiffness * total / np.count_nonzero(problem.costs)
        self._width = max(stiffness / FIRST_STIFFNESS, 0 if problem.is_squared else 1)
        self._narrowest = NARROWEST * min(stiffness or 1, 1)

    def advance(self, centre: Floats) -> MarginPoint:
        """Run a round from u0 = centre, and certify where it ends."""
        problem, point = self._problem, self._point
        if problem.is_squared and self._width < 1:
            self._width = 0
        smoothing = self._width + problem.is_squared / 2
        multiple = problem.stiffness / smoothing
        # Aim just past the margin: under a large C, a loss of one rounding error is not small.
        noise, _ = problem.rounding_errors(point.dual, *point.model())
        residuals = problem.targets + problem.sides * noise / 2 - point.gradient - self._intercept
        argument = multiple * problem.costs * residuals + self._width / smoothing * centre
        current = _Round(problem, self._system, multiple, argument, point.coef, self._monitor)
        n_steps, _ = current.minimise(MOST_STEPS)
        if not (is_solved := current.error < NEAR_ROUNDING):
            # Short of the minimum, w and u do not describe one model.
            points = problem.examine(current.multipliers[0]), point
            self._point = min(points, key=lambda candidate: candidate.certificate.gap)
        else:
            self._point = problem.examine(current.multipliers[0], current.coef)
            self._intercept += current.moved[-1]
        if self._point.certificate.gap > FAST_ENOUGH * point.certificate.gap:
            if is_solved and n_steps <= FEW_STEPS and self._width > LARGE_WIDTH:
                # Only huge columns matter at this width, and the certificate shows no progress.
                self._width *= FAST_NARROWING
                return self.advance(self._point.dual)
            self._width = self._narrower(noise)
        return self._point

    def _narrower(self, noise: float) -> float:
        """The next width, given the rounding error of a residual.

        A round moves u across its box by the residual over the width. So in a fit that is all but
        exact, the width must come down to the residuals, however small they are.
        """
        problem, point = self._problem, self._point
        residuals = (problem.targets - point.gradient - point.intercept)[problem.costs > 0]
        typical = max(float(np.median(np.abs(residuals))), noise) / problem.unit
        if typical < ALL_BUT_EXACT * self._width <= ALL_BUT_EXACT:
            self._narrowest = min(self._narrowest, max(1e-3 * typical, noise / problem.unit))
            return typical
        return max(NARROWING * self._width, self._narrowest)


class _Round(AugmentedLagrangian):
    """One round, in x = (w, b), with sigma = multiple * C. Its one multiplier is u."""

    def __init__(
        self,
        problem: SupportVectorDual,
        system: NewtonSystem,
        multiple: float,
        argument: Floats,
        coef: Floats,
        monitor: Monitor,
    ) -> None:
        self._problem, self._system, self._monitor = problem, system, monitor
        self._design, self._rows = problem.design, np.arange(len(argument), dtype=np.intp)
        self._multiple, self._sigma, self._box = multiple, multiple * problem.costs, problem.box
        self._first_coef, self.error = coef, math.inf
        super().__init__([argument], np.append(coef, 0.0))
        self._free = self._find_free()
        self._drop_rounding()

    @property
    def coef(self) -> Floats:
        return self._first_coef + self.moved[:-1]

    def multipliers_at(self, arguments: Sequence[Floats]) -> list[Floats]:
        return [np.minimum(np.maximum(arguments[0], self._box[0]), self._box[1])]

    def adjoint(self, multipliers: Sequence[Floats]) -> Floats:
        u = multipliers[0]
        return -np.append(self._design.combine(u), self._problem.has_intercept * u.sum())

    def line(self, step: Floats) -> Line:
        image = -step[-1] - self._design.products(step[:-1])
        return Line([image], [self._sigma * image], np.append(step[:-1], 0.0))

    def newton_step(self) -> Floats:
        """On tall data, several steps on a working set, whose sum is a direction of descent."""
        if self._monitor.epochs_left <= 0:
            return np.zeros(len(self.moved))
        size = WORKING_SET_RATIO * max(len(self._free), min(self._design.length, 1000), 100)
        if self._is_whole and len(self._free) and WORKING_SET_RATIO * size < len(self._rows):
            self._monitor.note("working_sets")
            part = self._on_working_set(size)
            part.minimise(MOST_STEPS_ON_A_WORKING_SET)
            return part.moved
        self._monitor.spend(1, "newton")
        return self._system.step(self._rows[self._free], self._multiple, self.gradient)

    def is_solved(self) -> bool:
        self._free, before = self._find_free(), self._free
        is_settled = np.array_equal(self._free, before)
        if not self._is_whole:
            return is_settled
        previous, self.error = self.error, self._errors().max()
        if not is_settled and self.error > NEAR_ROUNDING:
            return False
        # Afresh, free of the rounding of earlier steps.
        self.gradient = np.append(self.coef, 0.0) + self.adjoint(self.multipliers)
        self._drop_rounding()
        return self.error <= 1 or previous / 2 < self.error < NEAR_ROUNDING

    @property
    def _is_whole(self) -> bool:
        return self._design is self._problem.design

    def _find_free(self) -> Indices:
        (lower, upper), (argument,) = self._box, self.arguments
        return np.flatnonzero((lower < argument) & (argument < upper))

    def _errors(self) -> Floats:
        """Each derivative, in units of its own rounding error."""
        u, w = self.multipliers[0], self.coef
        noise = self._problem.rounding_errors(u, w, 0.0)[1] + AGREEMENT * math.sqrt(inner(w, w))
        return np.abs(self.gradient) / (np.append(noise, ROUNDING * np.abs(u).sum()) + 1e-300)

    def _drop_rounding(self) -> None:
        """In a huge column, a derivative that is only rounding would mask all the others."""
        errors = self._errors()
        self.gradient, self.error = self.gradient * (errors > 1), errors.max()

    def _on_working_set(self, size: int) -> _Round:
        """The same round, where only the free rows and the nearest others may change their u."""
        (lower, upper), (argument,) = self._box, self.arguments
        outside = np.maximum(lower - argument, argument - upper)
        distance = np.full(len(outside), np.inf)
        np.divide(outside, self._sigma, out=distance, where=self._sigma > 0)
        kept = np.sort(np.argpartition(distance, size)[:size])
        part = copy.copy(self)
        part._design, part._rows, part._sigma = self._design.take(kept), kept, self._sigma[kept]
        part._box, part.moved = (lower[kept], upper[kept]), np.zeros(len(self.moved))
        part.arguments, part.multipliers = [argument[kept]], [self.multipliers[0][kept]]
        part._free = part._find_free()
        return part
