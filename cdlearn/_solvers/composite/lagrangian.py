"""The augmented Lagrangian of a composite problem, minimised by semismooth Newton steps.

With multipliers q for the residual and z for the coefficients, its gradient at x = (w, b) is

    z(x) - A.T @ (weights * q(x)) + damping * (x - first x),

    q(x) = prox of sigma * L* at q + sigma * r(x),
    z(x) = (u - prox of step * g at u) / step,        u = w + step * z.

The two arguments are updated by increments, so a large sigma does not magnify their rounding.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.data.scans import inner
from ..._kernels.linalg.definite import solve_definite
from ..._types import Floats
from .problem import Columns, CompositeProblem
from .terms import Jacobian, Term, norm

# A line search ends once the slope has risen to this part of its first value.
FLAT_ENOUGH = 0.1
MOST_TRIALS, MOST_PRODUCTS = 40, 1000
# The part of the gradient's norm that conjugate gradients may leave.
LEFT_OVER = 0.03


class Multipliers(NamedTuple):
    """q and z, and the feasible coefficients w at which z is a subgradient."""

    q: Floats
    w: Floats
    z: Floats


class Steps(NamedTuple):
    """The constants of the formulas above. A separable penalty has a `step` for each feature."""

    sigma: float
    step: Any
    damping: Floats


class Lagrangian:
    """One subproblem, on some columns and the `term` of their coefficients. `x` is its iterate."""

    def __init__(
        self,
        problem: CompositeProblem,
        columns: Columns,
        term: Term,
        x: Floats,
        first: Multipliers,
        steps: Steps,
    ) -> None:
        self._loss, self._columns, self._term = problem.loss, columns, term
        self._is_direct = columns.n_features <= problem.design.source.gram_capacity
        self.first, self.steps = first, steps
        self._sigma, self._step, self._damping = sigma, step, _ = steps
        self._p, self._first_x, self._moved = columns.n_features, x, np.zeros(len(x))
        self._m = first.q + sigma * (problem.target - columns.combine(x))
        self._u = x[: self._p] + step * first.z
        self._settle(self._at(self._m, self._u))

    @property
    def x(self) -> Floats:
        return self._first_x + self._moved

    def _at(self, m: Floats, u: Floats) -> Multipliers:
        return Multipliers(self._loss.dual_prox(m, self._sigma), *self._term.split(u, self._step))

    def _settle(self, multipliers: Multipliers) -> None:
        self.multipliers = multipliers
        pull = self._columns.products(self._loss.weights * multipliers.q)
        self.gradient = self._damping * self._moved - pull
        self.gradient[: self._p] += multipliers.z

    def descend(self) -> bool:
        """Take one Newton step, and say whether it went anywhere."""
        p, (q, w, _) = self._p, self.multipliers
        rows = self._loss.dual_jacobian(self._m, self._sigma, q)
        free = self._term.jacobian(self._u, self._step, w)
        direction = (self._solve_directly if self._is_direct else self._solve_iteratively)(
            rows, free
        )
        scores = self._columns.combine(direction)
        dm, du, weighted = -self._sigma * scores, direction[:p], self._loss.weights * scores
        first_slope = inner(self.gradient, direction)
        if not first_slope < 0:
            return False
        first, curvature = self.multipliers, inner(self._damping * direction, direction)
        trials = {}

        def slope(t: float) -> float:
            trials["last"] = trial = self._at(self._m + t * dm, self._u + t * du)
            rise = inner(trial.z - first.z, du) - inner(trial.q - first.q, weighted)
            return first_slope + rise + t * curvature

        length = _line_search(slope, first_slope)
        self._m, self._u = self._m + length * dm, self._u + length * du
        self._moved += length * direction
        self._settle(trials["last"])
        return length > 0

    def _solve_directly(self, rows: Jacobian, free: Jacobian) -> Floats:
        p, columns = self._p, self._columns
        hessian = columns.gram(self._sigma * rows.diagonal)
        if rows.basis is not None:
            image = columns.products(rows.basis[:, 0])
            hessian += np.outer(rows.sign * self._sigma * image, image)
        diagonal = hessian.reshape(-1)[:: len(hessian) + 1]
        if self._term.is_separable:
            diagonal[:p] += (1 - free.diagonal) / self._step
        else:
            hessian[:p, :p] += (np.eye(p) - free.dense()) / self._step
        # Rounding must not make it indefinite.
        diagonal[:] = np.abs(diagonal) * (1 + 1e-13) + self._damping
        return solve_definite(hessian, -self.gradient, columns.n_threads)

    def _solve_iteratively(self, rows: Jacobian, free: Jacobian) -> Floats:
        """Conjugate gradients, scaled by about the Hessian's diagonal."""
        p, columns = self._p, self._columns
        diagonal = columns.squares(self._sigma * rows.diagonal) + self._damping
        diagonal[:p] += (1 - free.diagonal) / self._step
        solution, left = np.zeros(len(diagonal)), -self.gradient
        search = left / diagonal
        size, goal = inner(left, search), LEFT_OVER * norm(left / np.sqrt(self._damping))
        for _ in range(MOST_PRODUCTS):
            image = self._sigma * columns.products(rows.times(columns.combine(search)))
            image += self._damping * search
            image[:p] += (search[:p] - free.times(search[:p])) / self._step
            if not (curvature := inner(search, image)) > 0:
                return solution if solution.any() else search
            solution += size / curvature * search
            left = left - size / curvature * image
            if norm(left / np.sqrt(self._damping)) <= goal:
                break
            size, before = inner(left, left / diagonal), size
            search = left / diagonal + size / before * search
        return solution


def _line_search(slope: Callable[[float], float], first_slope: float) -> float:
    """A length up to one near the root of a rising slope, which was last called there.

    It is the rule of false position, which halves the value at an end that stays twice.
    """
    low, at_low, high, at_high = 0.0, first_slope, 1.0, slope(1.0)
    if at_high <= -1e-6 * first_slope:
        return 1.0
    side = 0
    for _ in range(MOST_TRIALS):
        length = low + (high - low) * at_low / (at_low - at_high)
        value = slope(length)
        if FLAT_ENOUGH * first_slope <= value <= -1e-6 * first_slope:
            return length
        if value < 0:
            low, at_low, at_high, side = length, value, at_high / (2 if side < 0 else 1), -1
        else:
            high, at_high, at_low, side = length, value, at_low / (2 if side > 0 else 1), 1
    slope(low)
    return low
