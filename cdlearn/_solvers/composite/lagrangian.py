"""A composite problem's terms for the method of multipliers.

They are the loss, with the multiplier -q, and the penalty g, with the multiplier z:

    q(x) = prox of sigma * L* at q + sigma * r(x),
    z(x) = (u - prox of step * g at u) / step,        u = w + step * z,  step = 1 / sigma.

On nearly collinear columns, the round's damping and Newton's system are in a basis that makes
them orthonormal. Otherwise the first would hold back a move along a weak direction, and the
second would lose it to rounding.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._kernels.data.scans import norm
from ..._kernels.penalties.jacobian import Jacobian
from ..._kernels.penalties.penalty import Penalty
from ..._types import EPSILON, Floats
from ..linalg.collinear import Collinear
from ..linalg.curvatures import Curvature, Diagonal, RankOne, Weighted
from ..linalg.linear_maps import Columns, Identity
from ..linalg.multipliers import Clipped, Round, Term
from ..linalg.newton_system import NewtonSystem, factored
from .residual_losses import Pinball, ResidualLoss


def loss_term(loss: ResidualLoss, columns: Columns, sigma: float, q: Floats, r: Floats) -> Term:
    """The loss at the residual r, from the dual point q."""
    arguments = columns, sigma, -q, -r, None if (loss.weights == 1).all() else loss.weights
    if isinstance(loss, Pinball):
        return Clipped((-loss.high, -loss.low), *arguments)
    return _LossTerm(loss, *arguments)


class _LossTerm(Term):
    matrix: Columns

    def __init__(self, loss: ResidualLoss, *arguments: Any) -> None:
        self._loss = loss
        super().__init__(*arguments)

    def prox(self, argument: Floats) -> Floats:
        return -self._loss.dual_prox(-argument, self.sigma)

    def curvature(self) -> Sequence[Curvature]:
        rows = self._loss.dual_jacobian(-self.argument, self.sigma, -self.multiplier)
        parts: list[Curvature] = [Weighted(self.matrix, self.sigma * rows.diagonal)]
        if rows.basis is not None:
            parts.append(RankOne(self.matrix.products(rows.basis[:, 0]), rows.sign * self.sigma))
        return parts


class PenaltyTerm(Term):
    """`coef` holds the feasible coefficients at which the multiplier is a subgradient."""

    def __init__(self, penalty: Penalty, step: Any, z: Floats, w: Floats) -> None:
        self._penalty, self._step = penalty, step
        super().__init__(Identity(len(w)), 1 / step, z, w)

    def prox(self, argument: Floats) -> Floats:
        self.coef, z = self._penalty.split(self._step * argument, self._step)
        return z

    def curvature(self) -> Sequence[Curvature]:
        jacobian = self._penalty.jacobian(self._step * self.argument, self._step, self.coef)
        if self._penalty.is_separable:
            return [Diagonal(self.sigma * (1 - jacobian.diagonal))]
        return [_Complement(jacobian, np.sqrt(self.sigma * np.ones(len(self.coef))))]


class L1Term(Clipped):
    """The same for an L1 norm, whose slopes along a line come cheaply."""

    def __init__(self, strength: float, step: Any, z: Floats, w: Floats) -> None:
        super().__init__((-strength, strength), Identity(len(w)), 1 / step, z, w)

    @property
    def coef(self) -> Floats:
        return (self.argument - self.multiplier) / self.sigma


class _Complement(Curvature):
    """diag(root) @ (I - jacobian) @ diag(root)"""

    def __init__(self, jacobian: Jacobian, root: Floats) -> None:
        self._jacobian, self._root, self.size = jacobian, root, len(root)

    def times(self, v: Floats) -> Floats:
        return self._root * (self._root * v - self._jacobian.times(self._root * v))

    def diagonal(self) -> Floats:
        return self._root**2 * (1 - self._jacobian.diagonal)

    def add_to(self, matrix: Floats) -> None:
        matrix += self._jacobian.complement() * np.outer(self._root, self._root)

    def in_basis(self, basis: Floats) -> Floats:
        """By way of a root, so that it stays semidefinite."""
        values, vectors = np.linalg.eigh(self._jacobian.complement())
        values *= values > 16 * EPSILON * len(values)
        root = np.sqrt(values)[:, None] * (vectors.T * self._root @ basis)
        return root.T @ root


class _WhitenedDamping(Curvature):
    """multiple * root.T @ root. Formed, it would lose the weak directions to rounding."""

    def __init__(self, root: Floats, multiple: float) -> None:
        self._root, self._multiple, self.size = root, multiple, len(root)

    def times(self, v: Floats) -> Floats:
        return self._multiple * (self._root @ v) @ self._root


class WhitenedRound(Round):
    """A round whose `damping` and `metric` are multiples of the identity in the new basis."""

    def __init__(
        self,
        system: NewtonSystem,
        collinear: Collinear,
        damping: float,
        terms: Sequence[Term],
        metric: float,
        floor: float,
    ) -> None:
        self._collinear, self._damping = collinear, damping
        self._basis, inverse = collinear.change_of_basis
        quadratic, gradient = _WhitenedDamping(inverse, damping), np.zeros(len(inverse))
        super().__init__(system, quadratic, gradient, terms, metric, floor * collinear.condition)

    def gradient_size(self) -> float:
        return norm(self.gradient @ self._basis) / math.sqrt(self.metric)

    def newton_step(self) -> Floats:
        _, rows, *others = self.hessian()
        assert isinstance(rows, Weighted)
        basis, matrix = self._basis, self._collinear.gram(rows.weights)
        for part in others:
            matrix += part.in_basis(basis[: part.size])
        np.fill_diagonal(matrix, np.abs(matrix.diagonal()) + self._damping)
        return basis @ factored(matrix, self.system.n_threads)(-self.gradient @ basis)
