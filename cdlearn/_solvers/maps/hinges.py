"""The term h(Mw) that states L1 penalties, inequalities and equations alike.

Row i has t = M[i] @ w - centre[i], and costs max(low[i] * t, high[i] * t). Its multiplier
therefore lies in [low[i], high[i]]. An L1 row has the slopes (-r, r), an upper limit (0, inf), a
lower one (-inf, 0), and an equation (-inf, inf).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._caching import cached_property
from ..._types import LARGEST, ROUNDING, Floats, Indices, Mask
from ..linalg.linear_maps import Explicit


@dataclass(frozen=True)
class Hinges:
    """The rows of a CSR `matrix`, none of them empty."""

    matrix: Any
    centre: Floats
    low: Floats
    high: Floats

    @classmethod
    def norm(cls, matrix: Any, strengths: Any) -> Hinges:
        """sum(strengths * |matrix @ w|)"""
        high = np.full(matrix.shape[0], strengths, dtype=float)
        if np.any(abs(matrix) @ np.ones(matrix.shape[1]) / LARGEST > 1 / high.clip(1)):
            raise ValueError("alpha times penalty_matrix is so large that it overflows.")
        return cls(matrix, np.zeros(len(high)), -high, high).take(high * matrix.getnnz(axis=1) > 0)

    @classmethod
    def limits(cls, matrix: Any, lower: Any, upper: Any) -> Hinges:
        """lower <= matrix @ w <= upper, which zero must meet in any empty row."""
        lower, upper, zeros = np.broadcast_arrays(lower, upper, np.zeros(matrix.shape[0]))
        is_used, is_equation = matrix.getnnz(axis=1) > 0, lower == upper
        above = cls(matrix, upper, np.where(is_equation, -np.inf, 0), zeros + np.inf)
        below = cls(matrix, lower, zeros - np.inf, zeros)
        has_lower = is_used & (lower > -np.inf) & ~is_equation
        return cls.stack([above.take(is_used & (upper < np.inf)), below.take(has_lower)])

    @classmethod
    def equations(cls, matrix: Any, values: Any) -> Hinges:
        """matrix @ w == values, for rows in any container."""
        matrix = sparse.csr_matrix(matrix, dtype=float, copy=True)
        matrix.eliminate_zeros()
        return cls.limits(matrix, values, values)

    @classmethod
    def stack(cls, parts: list[Hinges]) -> Hinges:
        """Their sum. Each row is divided by a power of two, so that no square overflows."""
        matrix = sparse.vstack([part.matrix for part in parts], format="csr")
        centre, low, high = np.hstack([(part.centre, part.low, part.high) for part in parts])
        scales = np.ldexp(1.0, np.frexp(abs(matrix) @ np.ones(matrix.shape[1]))[1])
        matrix.data /= np.repeat(scales, matrix.getnnz(axis=1))
        return cls(matrix, centre / scales, low * scales, high * scales)

    def take(self, rows: Mask) -> Hinges:
        return Hinges(self.matrix[rows], self.centre[rows], self.low[rows], self.high[rows])

    @cached_property
    def map(self) -> Explicit:
        return Explicit(self.matrix)

    @cached_property
    def magnitudes(self) -> Any:
        return abs(self.matrix)

    @cached_property
    def radii(self) -> Floats:
        """The strength of each L1 row. A constraint has zero."""
        return np.where(np.isfinite(self.high - self.low), self.high, 0.0)

    def at(self, w: Floats) -> Floats:
        return self.matrix @ w - self.centre

    def value(self, w: Floats) -> float:
        """h(Mw), for a w that meets the constraints."""
        return float(np.sum(self.radii * np.abs(self.at(w))))

    def slopes_at_zero(self) -> Floats:
        """The least and the greatest slope of each coefficient, from rows that hold it alone."""
        own = self.take((self.matrix.getnnz(axis=1) == 1) & (self.centre == 0))
        ends = np.sort(own.matrix.data * np.array([own.low, own.high]), axis=0)
        return np.array([np.bincount(own.matrix.indices, end, own.matrix.shape[1]) for end in ends])

    def dual_steps(self, curvatures: Floats) -> Floats:
        """For each row, the least curvature in its t that these in the coefficients give."""
        return 1 / (self.matrix.power(2) @ (1 / curvatures))

    def rounding(self, errors: Floats) -> Floats:
        """How well each t is known, given the same of each coefficient."""
        return self.magnitudes @ errors + ROUNDING * np.abs(self.centre)

    def is_violated(self, t: Floats, errors: Floats) -> bool:
        """Whether a constraint is missed by more than these errors in w explain."""
        is_barred = np.isinf(np.where(t > 0, self.high, self.low))
        return not np.all(np.abs(t[is_barred]) <= self.rounding(errors)[is_barred])

    def snapped(self, w: Floats, errors: Floats) -> Floats:
        """w with the zeros, limits and equal pairs that it meets within `errors` made exact."""
        is_met, counts = np.abs(self.at(w)) <= self.rounding(errors), self.matrix.getnnz(axis=1)
        first, data, columns = self.matrix.indptr[:-1], self.matrix.data, self.matrix.indices
        # Rows that say w[i] == w[j] join coefficients into groups, and each group gets one level.
        pairs = first[is_met & (counts == 2) & (self.centre == 0)]
        pairs = pairs[data[pairs] == -data[pairs + 1]]
        labels = _components(columns[pairs], columns[pairs + 1], len(w))
        levels, is_single = np.bincount(labels, w) / np.bincount(labels), is_met & (counts == 1)
        levels[labels[np.abs(w) <= errors]] = 0
        levels[labels[columns[first[is_single]]]] = self.centre[is_single] / data[first[is_single]]
        return levels[labels]


def _components(tails: Indices, heads: Indices, size: int) -> Indices:
    graph = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def rounding_of(sizes: Floats, norms: Floats) -> Floats:
    """The errors that a solve leaves in coefficients of these sizes, on columns of these norms."""
    return ROUNDING * np.minimum(sizes.max(), np.max(sizes * norms) / norms)
