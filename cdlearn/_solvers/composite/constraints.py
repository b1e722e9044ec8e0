"""Convex sets as penalties: zero inside, and infinite outside."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._kernels.data.scans import inner
from ..._kernels.penalties.projections import OnAffineSet, OnBox, OnL1Ball, OnL2Ball, OnSimplex
from ..._types import EPSILON, Floats
from .terms import Jacobian, Term, norm


class Constraint(Term):
    """The indicator of a set. Its conjugate is the set's support function."""

    def value(self, w: Floats) -> float:
        return 0.0

    def support(self, c: Floats) -> float:
        """The largest c @ w in the set."""
        raise NotImplementedError

    def dual(self, c: Floats, doubt: Floats) -> tuple[float, float]:
        return 1.0, self.support(c - c.clip(-doubt, doubt))


def _within_face(is_free: Any, normal: Floats) -> Jacobian:
    """The projection on the free coordinates' directions that are orthogonal to a normal."""
    normal = normal * is_free
    return Jacobian(is_free.astype(float), normal[:, None] / (norm(normal) or 1), -1)


class InSimplex(Constraint):
    is_sparse = True

    def __init__(self, size: int, mass: float) -> None:
        self.mass, self.kernel = mass, OnSimplex(size, mass)

    def jacobian(self, v: Floats, step: Any, w: Floats) -> Jacobian:
        return _within_face(w > 0, np.ones(len(w)))

    def support(self, c: Floats) -> float:
        return self.mass * float(c.max())

    def pressure(self, c: Floats, w: Floats) -> Floats:
        return c - c[w > 0].max(initial=c.min())

    def resized(self, size: int) -> Term:
        return InSimplex(size, self.mass)


class InL1Ball(Constraint):
    is_sparse = True

    def __init__(self, size: int, radius: float) -> None:
        self.radius, self.kernel = radius, OnL1Ball(size, radius)

    def jacobian(self, v: Floats, step: Any, w: Floats) -> Jacobian:
        if np.array_equal(v, w):
            return Jacobian(np.ones(len(w)))
        return _within_face(w != 0, np.sign(w))

    def support(self, c: Floats) -> float:
        return self.radius * float(np.abs(c).max())

    def pressure(self, c: Floats, w: Floats) -> Floats:
        return np.abs(c) - np.abs(c[w != 0]).max(initial=0)

    def resized(self, size: int) -> Term:
        return InL1Ball(size, self.radius)


class InL2Ball(Constraint):
    def __init__(self, size: int, radius: float) -> None:
        self.radius, self.kernel = radius, OnL2Ball(size, radius)

    def jacobian(self, v: Floats, step: Any, w: Floats) -> Jacobian:
        if (length := norm(v)) <= self.radius:
            return Jacobian(np.ones(len(w)))
        factor = self.radius / length
        return Jacobian(np.full(len(w), factor), v[:, None] * (math.sqrt(factor) / length), -1)

    def support(self, c: Floats) -> float:
        return self.radius * norm(c)


class InBox(Constraint):
    """lower <= w <= upper with normal @ w = total. A zero normal and total leave just the box."""

    def __init__(self, lower: Floats, upper: Floats, normal: Floats, total: float) -> None:
        self.lower, self.upper, self.normal, self.total = lower, upper, normal, total
        self.kernel = OnBox(lower, upper, normal, total)
        self._tied = tied = np.flatnonzero(normal)
        least, most = np.sort([normal[tied] * lower[tied], normal[tied] * upper[tied]], axis=0)
        slack = [len(tied) * EPSILON * np.abs(ends).sum() for ends in (least, most)]
        if not least.sum() - slack[0] <= total <= most.sum() + slack[1]:
            raise ValueError(
                f"The penalty's set is empty: within its bounds normal @ w lies in "
                f"[{least.sum():g}, {most.sum():g}], but total is {total:g}."
            )
        # The equation may bound what the box does not, as it does in a simplex.
        if np.isfinite(least).all():
            most = np.minimum(most, least + (total - least.sum()))
        elif np.isfinite(most).all():
            least = np.maximum(least, most - (most.sum() - total))
        self._least, self._most, self._loose = least, most, np.flatnonzero(normal == 0)
        ends = np.concatenate([least, most, lower[self._loose], upper[self._loose]])
        self.has_gap, self.is_separable = bool(np.isfinite(ends).all()), len(tied) == 0

    def prox(self, v: Floats, step: Any) -> Floats:
        return self.kernel(v, 1.0)

    def jacobian(self, v: Floats, step: Any, w: Floats) -> Jacobian:
        return _within_face((self.lower < w) & (w < self.upper), self.normal)

    def support(self, c: Floats) -> float:
        """A continuous knapsack: the total is spent where it earns most."""
        rates = c[self._tied] / self.normal[self._tied]
        order = np.argsort(-rates)
        room = (self._most - self._least)[order]
        spent = (self.total - self._least.sum() - (np.cumsum(room) - room)).clip(0, room)
        loose = np.maximum(*(c[self._loose] * end[self._loose] for end in (self.lower, self.upper)))
        return inner(rates, self._least) + inner(rates[order], spent) + float(loose.sum())


class InAffineSet(Constraint):
    """matrix @ w = values. The equations may be redundant."""

    has_gap = False

    def __init__(self, matrix: Floats, values: Floats) -> None:
        scales = np.abs(matrix).max(axis=1)
        scales[scales == 0] = 1
        matrix, values = matrix / scales[:, None], values / scales
        left, singular, right = np.linalg.svd(matrix, full_matrices=False)
        rank = np.count_nonzero(singular > max(matrix.shape) * EPSILON * singular[0])
        reached = left[:, :rank].T @ values
        if norm(values - left[:, :rank] @ reached) > 1e-9 * norm(values):
            raise ValueError("The penalty's set is empty: its equations contradict each other.")
        self._rows = np.ascontiguousarray(right[:rank])
        self.kernel = OnAffineSet(self._rows, reached / singular[:rank])

    def jacobian(self, v: Floats, step: Any, w: Floats) -> Jacobian:
        return Jacobian(np.ones(len(w)), self._rows.T, -1)
