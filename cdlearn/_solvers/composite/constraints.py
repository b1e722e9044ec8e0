"""Convex sets as penalties: zero inside, and infinite outside."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ..._kernels.data.scans import inner, norm
from ..._kernels.penalties.jacobian import Jacobian
from ..._kernels.penalties.projections import OnAffineSet, OnBox, OnL1Ball, OnL2Ball, OnSimplex
from ..._types import EPSILON, Floats
from .terms import Term


class Constraint(Term):
    """The indicator of a set. Its conjugate is the set's support function."""

    def value(self, w: Floats) -> float:
        return 0.0

    def support(self, c: Floats) -> float:
        """The largest c @ w in the set."""
        raise NotImplementedError

    def dual(self, c: Floats, noise: Floats) -> tuple[float, float]:
        return 1.0, self.support(c - c.clip(-noise, noise))

    def face(self, v: Floats, w: Floats) -> tuple[Any, Floats]:
        """Where v projects to w: the coordinates that no bound holds, and the set's normal."""
        raise NotImplementedError

    def split(self, v: Floats, step: Any) -> tuple[Floats, Floats]:
        is_free, normal = self.face(v, w := self.proximal(v, step))
        # v - w loses digits where w is large, so only its part along the normal is kept.
        normal = normal * is_free
        level = inner(normal, v - w) / (inner(normal, step * normal) or 1.0)
        return w, np.where(is_free, level * normal, (v - w) / step)

    def jacobian(self, v: Floats, step: Any, w: Floats) -> Jacobian:
        """For a flat face, the projection on its directions."""
        is_free, normal = self.face(v, w)
        normal = normal * is_free * np.sqrt(step)
        return Jacobian(is_free.astype(float), normal[:, None] / (norm(normal) or 1), -1)

    def take(self, chosen: Any) -> Term:
        return type(self)(len(chosen), self.radius)


class InSimplex(OnSimplex, Constraint):
    is_sparse = True

    def face(self, v: Floats, w: Floats) -> tuple[Any, Floats]:
        return w > 0, np.ones(len(w))

    def support(self, c: Floats) -> float:
        return self.radius * float(c.max())

    def excess_correlation(self, c: Floats, w: Floats) -> Floats:
        return c - c[w > 0].max(initial=c.min())


class InL1Ball(OnL1Ball, Constraint):
    is_sparse = True

    def face(self, v: Floats, w: Floats) -> tuple[Any, Floats]:
        is_inside = np.array_equal(v, w)
        return (w != 0) | is_inside, np.sign(w) * (not is_inside)

    def support(self, c: Floats) -> float:
        return self.radius * float(np.abs(c).max())

    def excess_correlation(self, c: Floats, w: Floats) -> Floats:
        return np.abs(c) - np.abs(c[w != 0]).max(initial=0)


class InL2Ball(OnL2Ball, Constraint):
    def face(self, v: Floats, w: Floats) -> tuple[Any, Floats]:
        return np.full(len(w), self.radius > 0), w

    def jacobian(self, v: Floats, step: Any, w: Floats) -> Jacobian:
        if norm(v) <= self.radius:
            return Jacobian(np.ones(len(w)))
        curvature = norm(self.split(v, step)[1]) / self.radius if self.radius else math.inf
        kept = np.ones(len(w)) / (1 + step * curvature)
        radial = w * np.sqrt(kept * step)
        return Jacobian(kept, (np.sqrt(kept) * radial / (norm(radial) or 1))[:, None], -1)

    def support(self, c: Floats) -> float:
        return self.radius * norm(c)


class InBox(OnBox, Constraint):
    """lower <= w <= upper with normal @ w = total. A zero normal and total leave just the box."""

    def __init__(self, lower: Floats, upper: Floats, normal: Floats, total: float) -> None:
        self.lower, self.upper, self.normal, self.total = lower, upper, normal, total
        super().__init__(lower, upper, normal, total)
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

    def face(self, v: Floats, w: Floats) -> tuple[Any, Floats]:
        return (self.lower < w) & (w < self.upper), self.normal

    def support(self, c: Floats) -> float:
        """A continuous knapsack: the total is spent where it earns most."""
        rates = c[self._tied] / self.normal[self._tied]
        order = np.argsort(-rates)
        room = (self._most - self._least)[order]
        spent = (self.total - self._least.sum() - (np.cumsum(room) - room)).clip(0, room)
        loose = np.maximum(*(c[self._loose] * end[self._loose] for end in (self.lower, self.upper)))
        return inner(rates, self._least) + inner(rates[order], spent) + float(loose.sum())


class InAffineSet(OnAffineSet, Constraint):
    """matrix @ w = values. The equations may be redundant."""

    has_gap = False
    split = Term.split
    _step: Floats | None = None

    def __init__(self, matrix: Floats, values: Floats) -> None:
        scales = np.abs(matrix).max(axis=1)
        scales[scales == 0] = 1
        matrix, values = matrix / scales[:, None], values / scales
        left, singular, right = np.linalg.svd(matrix, full_matrices=False)
        rank = np.count_nonzero(singular > max(matrix.shape) * EPSILON * singular[0])
        reached = left[:, :rank].T @ values
        if norm(values - left[:, :rank] @ reached) > 1e-9 * norm(values):
            raise ValueError("The penalty's set is empty: its equations contradict each other.")
        self._rows, self._levels = np.ascontiguousarray(right[:rank]), reached / singular[:rank]
        super().__init__(self._rows, self._levels)

    def _factors(self, step: Floats) -> tuple[Floats, Floats]:
        """The QR factors of the equations in the variables w / sqrt(step), kept for one step."""
        if step is not self._step:
            self._step, self._qr = step, np.linalg.qr((self._rows * np.sqrt(step)).T)
        return self._qr

    def proximal(self, v: Floats, step: Any) -> Floats:
        if np.ndim(step) == 0:
            return super().proximal(v, step)
        basis, triangle = self._factors(step)
        # The second pass removes the rounding of the first.
        for _ in range(2):
            move = solve_triangular(
                triangle, self._levels - self._rows @ v, "T", check_finite=False
            )
            v = v + np.sqrt(step) * (basis @ move)
        return v

    def jacobian(self, v: Floats, step: Any, w: Floats) -> Jacobian:
        return Jacobian(
            np.ones(len(w)), self._factors(step)[0] if np.ndim(step) else self._rows.T, -1
        )
