"""The augmented Lagrangian of a composite problem.

Its two terms are the loss, with the multiplier q, and the penalty g, with the multiplier z. Its
quadratic is a proximal term that keeps x = (w, b) near the round's first x. The gradient is

    z(x) - A.T @ (weights * q(x)) + damping * (x - first x),

    q(x) = prox of sigma * L* at q + sigma * r(x),
    z(x) = (u - prox of step * g at u) / step,        u = w + step * z.

On nearly collinear columns, the damping and Newton's system are in a basis that makes them
orthonormal. Otherwise the first would hold back a move along a weak direction, and the second
would lose it to rounding.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.data.scans import inner, norm
from ..._kernels.linalg.definite import solve_definite
from ..._kernels.linalg.line_search import line_search
from ..._kernels.linalg.weighted_sums import clipped_rise
from ..._kernels.penalties.jacobian import Jacobian
from ..._types import EPSILON, Floats
from ..linalg.augmented_lagrangian import AugmentedLagrangian, Line, truncated_newton_step
from ..linalg.collinear import Collinear
from .columns import Columns
from .problem import CompositeProblem
from .residual_losses import Pinball
from .terms import Elastic, Term

# The part of the gradient's norm that conjugate gradients may leave, and their most products.
FORCING, MOST_PRODUCTS = 0.03, 1000
# A round ends when its gradient is this small beside the multipliers' move.
INNER_TOLERANCE = 0.03


class Steps(NamedTuple):
    """The constants of the formulas above. `step` is one number, or one for each feature.

    `sharpness` is the factor by which sigma exceeds its natural unit, and `norms` are the
    columns' norms, which make the entries of a gradient comparable.
    """

    sigma: float
    step: Any
    damping: Floats
    sharpness: float
    norms: Floats
    collinear: Collinear | None


class CompositeLagrangian(AugmentedLagrangian):
    """One round on some columns, with the `term` of their coefficients, from x and (q, z).

    `coef` holds the feasible coefficients at which the latest z is a subgradient.
    """

    def __init__(
        self,
        problem: CompositeProblem,
        columns: Columns,
        term: Term,
        x: Floats,
        first: Sequence[Floats],
        steps: Steps,
    ) -> None:
        self._loss, self._columns, self._term = problem.loss, columns, term
        self._first, self._steps, self._p = first, steps, columns.n_features
        self._is_direct = columns.n_features <= problem.design.source.gram_capacity
        (q, z), residual = first, problem.target - columns.combine(x)
        arguments = q + steps.sigma * residual, x[: self._p] + steps.step * z
        super().__init__(arguments, np.zeros(len(x)))

    def multipliers_at(self, arguments: Sequence[Floats]) -> Sequence[Floats]:
        self.coef, z = self._term.split(arguments[1], self._steps.step)
        return self._loss.dual_prox(arguments[0], self._steps.sigma), z

    def adjoint(self, multipliers: Sequence[Floats]) -> Floats:
        total = -self._columns.products(self._loss.weights * multipliers[0])
        total[: self._p] += multipliers[1]
        return total

    def line(self, step: Floats) -> Line:
        dr, dw = self._columns.combine(-step), step[: self._p]
        changes, damping = (self._steps.sigma * dr, dw), self._steps.damping
        if self._steps.collinear is None:
            return Line((self._loss.weights * dr, dw), changes, damping * step)
        inverse = self._steps.collinear.change_of_basis[1]
        return Line((self._loss.weights * dr, dw), changes, damping * (inverse @ step) @ inverse)

    def search(
        self, line: Line, step: Floats, first_slope: float
    ) -> tuple[float, Sequence[Floats], Sequence[Floats]]:
        """In a linear program both multipliers are clipped arguments, so slopes come cheaply."""
        loss, term, unit = self._loss, self._term, self._steps.step
        if not (isinstance(loss, Pinball) and isinstance(term, Elastic) and term.l2 == 0):
            return super().search(line, step, first_slope)
        (m, u), (dm, du) = self.arguments, line.argument_changes
        curvature = inner(line.gradient_change, step)
        rows = m, dm, line.images[0], loss.low, loss.high
        features = u / unit, du / unit, du, -term.l1, term.l1

        def slope(t: float) -> float:
            return first_slope + t * curvature + clipped_rise(*rows, t) + clipped_rise(*features, t)

        length = line_search(slope, first_slope)
        return length, *self.trial(line, length)

    def is_solved(self) -> bool:
        """Whether the gradient is small beside the multipliers' move, or lost in rounding."""
        loss, steps = self._loss, self._steps
        (q, z), (first_q, first_z) = self.multipliers, self._first
        norms, noise = steps.norms[: self._p], loss.norm(q)
        move = loss.size(q - first_q) + norm((z - first_z) / norms)
        goal = min(INNER_TOLERANCE * move, noise / steps.sharpness)
        if not self._term.is_separable:
            noise += norm(self.coef / (np.max(steps.step) * norms))
        floor = 4 * EPSILON * math.sqrt(len(z)) * noise
        if steps.collinear is None:
            return norm(self.gradient / steps.norms) <= max(goal, floor)
        whitened = self.gradient @ steps.collinear.change_of_basis[0]
        return norm(whitened) <= max(goal, floor * steps.collinear.condition)

    def newton_step(self) -> Floats:
        (m, u), steps = self.arguments, self._steps
        rows = self._loss.dual_jacobian(m, steps.sigma, self.multipliers[0])
        free = self._term.jacobian(u, steps.step, self.coef)
        if steps.collinear is not None:
            return self._solve_whitened(steps.collinear, rows, free)
        return (self._solve_directly if self._is_direct else self._solve_iteratively)(rows, free)

    def refined_dual(self) -> Floats:
        """q after one more Newton step, to first order, and so free of its argument's rounding."""
        q, sigma, weights = self.multipliers[0], self._steps.sigma, self._loss.weights
        rows = self._loss.dual_jacobian(self.arguments[0], sigma, q)
        change = rows.times(-sigma * self._columns.combine(self.newton_step()))
        return q + change / np.where(weights > 0, weights, np.inf)

    def _solve_directly(self, rows: Jacobian, free: Jacobian) -> Floats:
        p, columns, (sigma, step, damping, *_) = self._p, self._columns, self._steps
        hessian = columns.gram(sigma * rows.diagonal)
        if rows.basis is not None:
            image = columns.products(rows.basis[:, 0])
            hessian += np.outer(rows.sign * sigma * image, image)
        diagonal = hessian.reshape(-1)[:: len(hessian) + 1]
        if self._term.is_separable:
            diagonal[:p] += (1 - free.diagonal) / step
        else:
            hessian[:p, :p] += free.complement() / np.outer(*[np.sqrt(step)] * 2)
        # Rounding must not make it indefinite.
        diagonal[:] = np.abs(diagonal) * (1 + 1e-13) + damping
        return solve_definite(hessian, -self.gradient, columns.n_threads)

    def _solve_whitened(self, collinear: Collinear, rows: Jacobian, free: Jacobian) -> Floats:
        (sigma, step, damping, *_), basis = self._steps, collinear.change_of_basis[0]
        hessian = collinear.gram(sigma * rows.diagonal)
        if rows.basis is not None:
            image = self._columns.products(rows.basis[:, 0]) @ basis
            hessian += np.outer(rows.sign * sigma * image, image)
        # Through its root, so that the penalty's part stays semidefinite in the new basis.
        root = basis[: self._p] / np.reshape(np.sqrt(step), (-1, 1))
        if self._term.is_separable:
            root = np.sqrt(1 - free.diagonal)[:, None] * root
        else:
            values, vectors = np.linalg.eigh(free.complement())
            values *= values > 16 * EPSILON * len(values)
            root = np.sqrt(values)[:, None] * (vectors.T @ root)
        hessian += root.T @ root
        np.fill_diagonal(hessian, np.abs(hessian.diagonal()) * (1 + 1e-13) + damping)
        return basis @ solve_definite(hessian, -self.gradient @ basis, self._columns.n_threads)

    def _solve_iteratively(self, rows: Jacobian, free: Jacobian) -> Floats:
        p, columns, (sigma, step, damping, *_) = self._p, self._columns, self._steps
        root = np.sqrt(step)

        def multiply(v: Floats) -> Floats:
            image = sigma * columns.products(rows.times(columns.combine(v))) + damping * v
            image[:p] += v[:p] / step - free.times(v[:p] / root) / root
            return image

        diagonal = columns.squares(sigma * rows.diagonal) + damping
        diagonal[:p] += (1 - free.diagonal) / step
        return truncated_newton_step(
            multiply, diagonal, -self.gradient, FORCING, MOST_PRODUCTS, damping
        )
