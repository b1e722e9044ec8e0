"""Newton's method for the SVM, which neither scale nor correlation slows.

A proximal step on the dual, from u0, is the dual of a smooth problem in (w, b) with gradient

    (w - A.T @ u, -sum(u)),      u = clip(u0 + stiffness * (y - Aw - b), lower, upper)

It is piecewise quadratic, so Newton's method with an exact line search ends at its minimum.
For the hinge, stiffness = C / width rounds the corner off over that width; the steps
converge to the unsmoothed optimum at any width, and faster as it narrows. The squared hinge
is smooth already: u0 = 0, stiffness = 2 C, and one such problem is the whole.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._kernels.linalg.piecewise import line_minimum
from ..._types import EPSILON, Floats, Indices
from ..monitor import Monitor
from .newton_systems import NewtonSystem, step_cost
from .problem import MarginPoint, SupportVectorDual

# The width of the hinge's rounded corner: at first, its factor when progress is slow, and at least.
WIDEST, NARROWING, NARROWEST = 1.0, 0.2, 1e-8
# The first step has a mean stiffness * |x|**2 of at most GENTLE.
GENTLE = 1000
# A step that cuts the gap by this factor keeps its width.
FAST_ENOUGH = 0.01
# Between looks at all rows, steps are taken on this many times the curved ones.
NEAR = 3
MOST_STEPS, MOST_STEPS_ON_A_PART = 500, 30
# A step of Newton's own length is 1; this only keeps a search along a flat line finite.
LONGEST_STEP = 1e6
PYTHON_COST = 150_000


def newton_cost(problem: SupportVectorDual, n_free: int) -> float:
    """Roughly the nanoseconds to finish from a point with so many rows inside their box."""
    design = problem.design
    a_pass = design.source.stored.n_stored * (0.15 if design.is_dense else 0.5) + 30 * len(design)
    n_steps = 5 if problem.is_squared else 20
    return n_steps * (PYTHON_COST + step_cost(design, n_free)) + n_steps / 2 * a_pass


@dataclass
class _Smooth:
    """A smooth problem at a point. Rows left out of `design` keep their u.

    `free` is u before it is clipped, `ids` are the rows' places in the whole problem, and
    `gradient` and `slope` are the derivatives in w and b.
    """

    design: Design
    ids: Indices
    stiffness: Floats
    lower: Floats
    upper: Floats
    free: Floats
    gradient: Floats = field(default_factory=lambda: np.empty(0))
    slope: float = 0.0

    @property
    def u(self) -> Floats:
        return np.minimum(np.maximum(self.free, self.lower), self.upper)

    def curved(self) -> Indices:
        """The rows on the quadratic piece of their loss."""
        return np.flatnonzero((self.lower < self.free) & (self.free < self.upper))

    def nearest(self, size: int) -> _Smooth:
        """The problem on the curved rows and those closest to becoming so."""
        outside = np.maximum(self.lower - self.free, self.free - self.upper)
        distance = np.divide(
            outside, self.stiffness, out=np.full(len(outside), np.inf), where=self.stiffness > 0
        )
        kept = np.sort(np.argpartition(distance, size)[:size])
        return _Smooth(
            self.design.take(kept), self.ids[kept], self.stiffness[kept], self.lower[kept],
            self.upper[kept], self.free[kept], self.gradient.copy(), self.slope,
        )  # fmt: skip

    def descend(self, step: Floats, shift: float, has_intercept: bool) -> float:
        """Go to the minimum along a direction in (w, b), and return the multiple taken."""
        descent = inner(self.gradient, step) + self.slope * shift
        if not descent < 0:
            return 0.0
        rate, before = self.design.products(step) + shift, self.u
        length = line_minimum(
            self.free, self.stiffness, self.lower, self.upper, rate,
            descent, inner(step, step), LONGEST_STEP,
        )  # fmt: skip
        # Updated, not recomputed from the scores, whose rounding the stiffness would magnify.
        self.free -= length * self.stiffness * rate
        change = self.u - before
        self.gradient += length * step - self.design.combine(change)
        self.slope -= change.sum() if has_intercept else 0.0
        return length


class ProximalNewton:
    """Proximal steps from a point, each solved exactly. A Newton step counts as an epoch."""

    def __init__(self, problem: SupportVectorDual, point: MarginPoint, monitor: Monitor) -> None:
        self._problem, self._point, self._monitor = problem, point, monitor
        self._system = NewtonSystem(problem.design, problem.costs, problem.has_intercept)
        self._intercept = point.intercept
        # Stiff rows join the curved ones singly, a step each, so begin with gentle ones.
        hardness = inner(problem.costs, problem.design.squared_norms) / np.count_nonzero(
            problem.costs
        )
        self._width = max(hardness / GENTLE, 0 if problem.is_squared else WIDEST)

    def advance(self) -> MarginPoint:
        """Take one proximal step, and certify where it ends."""
        problem, point = self._problem, self._point
        if problem.is_squared and self._width < 1:
            self._width = 0
        self._multiple = 1 / (self._width + problem.is_squared / 2)
        stiffness = self._multiple * problem.costs
        # Aim just past the margin: under a large C, a loss of one rounding error is not small.
        target = problem.signs * (1 + problem.noise(point.coef, self._intercept) / 2)
        free = stiffness * (target - point.gradient - self._intercept)
        free += self._multiple * self._width * point.dual
        self._coef = point.coef
        smooth = _Smooth(
            problem.design, np.arange(len(free), dtype=np.intp), stiffness, *problem.box, free
        )
        self._refresh(smooth)
        if not self._minimise(smooth):
            # Short of the minimum, w and u do not describe one model.
            points = problem.examine(smooth.u), problem.examine(point.dual)
            self._point = min(points, key=lambda candidate: candidate.certificate.gap)
            return self._point
        self._point = problem.examine(smooth.u, self._coef)
        if self._point.certificate.gap > FAST_ENOUGH * point.certificate.gap:
            self._width = max(NARROWING * self._width, NARROWEST)
        return self._point

    def _refresh(self, smooth: _Smooth) -> None:
        """Compute the derivatives afresh, free of the rounding of earlier steps."""
        u = smooth.u
        smooth.gradient = self._coef - smooth.design.combine(u)
        smooth.slope = -u.sum() if self._problem.has_intercept else 0.0

    def _minimise(self, smooth: _Smooth) -> bool:
        """Move w and b to the minimum over all rows; False if the steps ran out first."""
        curved, size = smooth.curved(), math.inf
        for _ in range(MOST_STEPS):
            if self._monitor.epochs_left <= 0:
                break
            n_near = NEAR * max(len(curved), min(smooth.design.length, 1000), 100)
            if len(curved) and NEAR * n_near < len(smooth.ids):
                step, shift = self._way_to_minimum(smooth.nearest(n_near))
            else:
                step, shift = self._newton_step(smooth, curved)
            length = smooth.descend(step, shift, self._problem.has_intercept)
            self._coef = self._coef + length * step
            self._intercept += length * shift
            curved, before = smooth.curved(), curved
            # With the same rows curved, only the rounding of the step is left to correct.
            if length == 0 or np.array_equal(curved, before) or abs(length - 1) < 1e-9:
                self._refresh(smooth)
                size, previous = math.sqrt(inner(smooth.gradient, smooth.gradient)), size
                noise = EPSILON * inner(np.abs(smooth.u), smooth.design.norms)
                if length == 0 or size <= 64 * noise or previous / 2 < size < 1e6 * noise:
                    return True
        return False

    def _way_to_minimum(self, part: _Smooth) -> tuple[Floats, float]:
        """Where the minimum would be if only these rows could change: a direction of descent."""
        total, total_shift, curved = np.zeros(part.design.length), 0.0, part.curved()
        for _ in range(min(MOST_STEPS_ON_A_PART, self._monitor.epochs_left)):
            step, shift = self._newton_step(part, curved)
            length = part.descend(step, shift, self._problem.has_intercept)
            total += length * step
            total_shift += length * shift
            curved, before = part.curved(), curved
            if length in (0, LONGEST_STEP) or np.array_equal(curved, before):
                break
        return total, total_shift

    def _newton_step(self, smooth: _Smooth, curved: Indices) -> tuple[Floats, float]:
        self._monitor.n_epochs += 1
        return self._system.step(smooth.ids[curved], self._multiple, smooth.gradient, smooth.slope)
