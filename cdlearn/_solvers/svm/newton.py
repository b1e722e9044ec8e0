"""Newton's method for the SVM, which neither scale nor correlation slows.

A round of the method of multipliers, from u0, minimises a function of (w, b) with gradient

    (w - A.T @ u, -sum(u)),      u = clip(u0 + sigma * (t - Aw - b), lower, upper)

It is piecewise quadratic, so Newton's method ends at its minimum. For the hinge, sigma = C / width
rounds the corner off over that width, counted in typical targets. The rounds converge to the
unsmoothed optimum at any width, and faster as it narrows. The squared hinge is smooth already, and
needs a single round with u0 = 0 and sigma = 2 C. The sharpness is one over the width, and the
multiplier of the rows' term is -u. A row is free while its u is inside its box.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import numpy as np

from ..._kernels.data.scans import inner
from ..._types import NEGLIGIBLE, ROUNDING, Floats, Indices, Mask
from .. import costs
from ..linalg.curvatures import Curvature, Diagonal, Weighted
from ..linalg.linear_maps import Rows
from ..linalg.multipliers import MOST_SHARPNESS, MOST_STEPS, Clipped, MethodOfMultipliers, Round
from ..linalg.newton_system import STIFFEST, NewtonSystem
from ..monitor import Monitor
from .problem import MarginPoint, SupportVectorDual

# The first round has a mean sigma * |x|**2 of at most this.
FIRST_STIFFNESS = 1000
# A gradient that has stopped falling within this many rounding errors will fall no more.
NEAR_ROUNDING = 1e4
# A working set has this many times the free rows, and at most the inverse share of all.
WORKING_SET_RATIO = 3


class ProximalNewton(MethodOfMultipliers):
    """Rounds of the method of multipliers from a point. A Newton step counts as an epoch."""

    def __init__(self, problem: SupportVectorDual, point: MarginPoint, monitor: Monitor) -> None:
        self._problem, self._point, self._monitor = problem, point, monitor
        design = problem.design
        self._system = NewtonSystem(design.n_threads, design.source.gram_capacity, monitor.note)
        self._rows, self._sum = Rows(design, problem.fits_intercept), _RunningSum(problem)
        # A point's own intercept suits the unsmoothed loss, and is a worse start than a round's.
        self._intercept = point.intercept
        # Under a large sigma rows become free singly, a step each, so begin with a small one.
        stiffness = problem.hardness or 1.0
        self.sharpness = min(FIRST_STIFFNESS / stiffness, math.inf if problem.is_squared else 1)
        self._sharpest = MOST_SHARPNESS / min(stiffness, 1)

    def advance_from(self, centre: Floats) -> MarginPoint:
        """Run a round from u0 = centre, and certify where it ends."""
        self._monitor.note("newton")
        while True:
            self._centre = centre
            self._monitor.spend(self.advance(self._monitor.epochs_left), "newton")
            # While the width exceeds the targets, the certificate need show no progress.
            is_hidden = self.sharpness < 1 and self._is_solved and self._is_slow
            if not is_hidden or self._monitor.epochs_left <= 0:
                return self._point
            centre = self._point.dual

    def begin_round(self) -> _Round:
        problem, point = self._problem, self._point
        width = 0 if problem.is_squared and self.sharpness > 1 else 1 / self.sharpness
        smoothing = width + problem.is_squared / 2
        # Aim just past the margin: under a large C, a loss of one rounding error is not small.
        self._noise, _ = problem.rounding_errors(point.dual, *point.model())
        image = point.gradient + self._intercept - problem.targets - problem.sides * self._noise / 2
        multiple, old = problem.stiffness / smoothing, -width / smoothing * self._centre
        margins = _Margins(problem, self._rows, self._sum, multiple, old, image)
        return _Round(problem, self._system, margins, np.append(point.coef, self._intercept))

    def end_round(self, finished: Round) -> float:
        assert isinstance(finished, _Round)
        problem, u = self._problem, -finished.terms[0].multiplier
        self._is_solved, before = finished.error < NEAR_ROUNDING, self._point.certificate.gap
        if self._is_solved:
            self._point = problem.examine(u, finished.coef)
            self._intercept += finished.moved[-1] * problem.fits_intercept
        else:
            # Short of the minimum, w and u do not describe one model.
            points = problem.examine(u), self._point
            self._point = min(points, key=lambda candidate: candidate.certificate.gap)
        self._is_slow = self._point.certificate.gap > before / 2
        if not self._is_slow or self.sharpness < 1:
            return self._sharpest
        # A round moves u across its box by the residual over the width. So in a fit that is all
        # but exact, the width must come down to the residuals, however small they are.
        point, least = self._point, self._noise / problem.unit
        residuals = (problem.targets - point.gradient - point.intercept)[problem.costs > 0]
        typical = max(float(np.median(np.abs(residuals))) / problem.unit, least)
        if typical * self.sharpness < NEGLIGIBLE:
            self._sharpest = max(self._sharpest, 1 / max(1e-3 * typical, least))
            self.sharpness = 1 / typical
            return self.sharpness
        return self._sharpest


class _RunningSum:
    """sum(C_i * outer(S_i, S_i)) over the stored rows that are free, as rows come and go."""

    def __init__(self, problem: SupportVectorDual) -> None:
        self._design, self._costs, self._n_changes = problem.design, problem.costs, 0
        self._is_summed: Mask = np.zeros(len(problem.costs), dtype=bool)

    def over(self, rows: Indices) -> Floats:
        is_wanted = np.zeros(len(self._costs), dtype=bool)
        is_wanted[rows] = True
        changed = np.flatnonzero(is_wanted != self._is_summed)
        # Counting all changes since the last fresh sum also keeps rounding from piling up.
        self._n_changes += len(changed)
        if len(changed) >= len(rows) or self._n_changes > 4 * len(rows):
            self._sum, self._n_changes = self._outer_products(rows), 0
        else:
            if len(joined := changed[is_wanted[changed]]):
                self._sum += self._outer_products(joined)
            if len(left := changed[~is_wanted[changed]]):
                self._sum -= self._outer_products(left)
        self._is_summed = is_wanted
        return self._sum

    def _outer_products(self, rows: Indices) -> Floats:
        return self._design.take(rows).outer_products(self._costs[rows])


class _Margins(Clipped):
    """The loss, with sigma = multiple * C."""

    matrix: Rows
    # The rows that are left, if this is a working set.
    kept: Indices | None = None

    def __init__(
        self,
        problem: SupportVectorDual,
        rows: Rows,
        total: _RunningSum,
        multiple: float,
        old: Floats,
        image: Floats,
    ) -> None:
        self.total, self.multiple, (lower, upper) = total, multiple, problem.box
        super().__init__((-upper, -lower), rows, multiple * problem.costs, old, image)

    def curvature(self) -> Sequence[Curvature]:
        if len(free := np.flatnonzero(self.free())):
            return [_FreeRows(self, free)]
        # Nothing curves the intercept, so it moves as if one row were free.
        entries = np.zeros(self.matrix.size)
        entries[self.matrix.n_features :] = self.sigma.mean()
        return [Diagonal(entries)]

    def on_working_set(self, n_free: int) -> _Margins | None:
        """The loss on the free rows and the nearest others, if those are few of all."""
        # About as many rows as there are features end up free, and very few repay no call.
        size = WORKING_SET_RATIO * max(n_free, min(self.matrix.size, 1000), 100)
        if not n_free or WORKING_SET_RATIO * size >= len(self.argument):
            return None
        distance = np.maximum(self.low - self.argument, self.argument - self.high)
        distance = np.divide(distance, self.sigma, out=distance + np.inf, where=self.sigma > 0)
        part, kept = copy.copy(self), np.sort(np.argpartition(distance, size)[:size])
        part.matrix, part.kept = self.matrix.take_rows(kept), kept
        part.low, part.high, part.sigma = self.low[kept], self.high[kept], self.sigma[kept]
        part.argument, part.multiplier = self.argument[kept], self.multiplier[kept]
        return part


class _FreeRows(Weighted):
    matrix: Rows

    def __init__(self, margins: _Margins, free: Indices) -> None:
        super().__init__(margins.matrix.take_rows(free), margins.sigma[free])
        self._margins, self._rows = margins, free if margins.kept is None else margins.kept[free]

    def sum_cost(self) -> float:
        return costs.updated_products(self.cost, min(self.size, len(self._rows)))

    def add_to(self, matrix: Floats) -> None:
        # A stiff system has no digits to spare for the rounding of an updated sum.
        if inner(self.weights, self.matrix.design.squared_norms) > STIFFEST:
            super().add_to(matrix)
        else:
            stored = self._margins.multiple * self._margins.total.over(self._rows)
            matrix += self.matrix.completed(stored, self.weights)


class _Round(Round):
    """One round in x = (w, b). It is solved to rounding, as the certificate needs w = A.T @ u."""

    def __init__(
        self, problem: SupportVectorDual, system: NewtonSystem, margins: _Margins, first: Floats
    ) -> None:
        self._problem, self._first = problem, first[: margins.matrix.size]
        ridge = np.ones(len(self._first))
        ridge[problem.design.length :] = problem.intercept_ridge
        metric = np.where(ridge > 0, ridge, np.inf)
        super().__init__(system, Diagonal(ridge), ridge * self._first, [margins], metric)
        self._margins, self.error = margins, math.inf
        self._free = margins.free()
        self._drop_rounding()

    @property
    def coef(self) -> Floats:
        return (self._first + self.moved)[: self._problem.design.length]

    def newton_step(self) -> Floats:
        """On tall data, the sum of several steps on a working set of rows."""
        if (rows := self._margins.on_working_set(int(np.count_nonzero(self._free)))) is None:
            return super().newton_step()
        self.system.note("working_sets")
        part = copy.copy(self)
        part.terms, part.moved = [rows], np.zeros(len(self.moved))
        for _ in range(MOST_STEPS):
            free = rows.free()
            if part.descend(Round.newton_step(part)) == 0 or np.array_equal(free, rows.free()):
                break
        return part.moved

    def is_solved(self, tolerance: float) -> bool:
        self._free, before = self._margins.free(), self._free
        is_settled = np.array_equal(self._free, before)
        previous, self.error = self.error, self._errors().max()
        if not is_settled and self.error > NEAR_ROUNDING:
            return False
        # Afresh, free of the rounding of earlier steps.
        self.gradient = self.with_terms(self.quadratic.times(self._first + self.moved))
        self._drop_rounding()
        return self.error <= 1 or previous / 2 < self.error < NEAR_ROUNDING

    def _errors(self) -> Floats:
        """Each derivative, in units of its own rounding error."""
        u, w = self._margins.multiplier, self.coef
        noise = self._problem.rounding_errors(u, w, 0.0)[1]
        noise = np.append(noise, ROUNDING * np.abs(u).sum())[: len(self.gradient)]
        return np.abs(self.gradient) / (noise + 1e-300)

    def _drop_rounding(self) -> None:
        """In a huge column, a derivative that is only rounding would mask all the others."""
        errors = self._errors()
        self.gradient, self.error = self.gradient * (errors > 1), errors.max()
