"""Nearly collinear columns, which hide directions from a gradient and from a Gram matrix.

The residual can be all but orthogonal to each column, and yet lie in their span. What a Newton
step would gain is the square of its projection on that span, which a QR factor gives.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._caching import cached_property
from ..._data.design import Design
from ..._kernels.data.blocks import dense_block
from ..._kernels.data.scans import inner
from ..._types import ROUNDING, Floats, Mask
from .factors import Factor, PivotedQR, cholesky, rows_at_once, times, triangulate

# Above this eigenvalue of the correlation matrix, cosines understate a projection at most 100-fold.
WELL_CONDITIONED = 1e-4
# A column with less than this share of its norm outside the others depends on them.
DEPENDENT = 1e-10


class Collinear:
    """A design's stored columns under row weights, followed by ones if there is an intercept."""

    def __init__(self, design: Design, weights: Floats | None, fit_intercept: bool) -> None:
        self._design, self._n_ones, self._n_threads = design, int(fit_intercept), design.n_threads
        size = len(design) + fit_intercept
        blocks = self._blocks(np.ones(design.length) if weights is None else weights)
        # With the ones first, the rest of the triangle is that of the centred columns.
        first = (np.roll(block, self._n_ones, axis=0) for block in blocks)
        triangle = triangulate(np.zeros((size, size)), first, self._n_threads)
        triangle[self._n_ones :][design.squared_norms == 0] = 0
        # Short vectors, one in each row, with the inner products of the columns.
        self._short = np.roll(triangle, -self._n_ones, axis=0)
        self.centred = triangle[self._n_ones :, self._n_ones :]
        self._free: Mask | None = None

    @classmethod
    def detect(
        cls, design: Design, weights: Floats | None, fit_intercept: bool, may_be_wide: bool = False
    ) -> Collinear | None:
        """None if the columns are well conditioned, or too many for the rows or for the cache."""
        most = design.source.gram_capacity
        if not 1 < len(design) <= (most if may_be_wide else min(design.length, most)):
            return None
        gram, is_empty = design.gram().copy(), design.squared_norms == 0
        np.fill_diagonal(gram, design.squared_norms)
        gram[is_empty] = gram[:, is_empty] = 0
        factor = cholesky(gram, design.n_threads, WELL_CONDITIONED)
        is_whole = len(factor.dependent) == is_empty.sum()
        if is_empty.all() or (
            is_whole and factor.smallest_eigenvalue(design.norms) > WELL_CONDITIONED
        ):
            return None
        return cls(design, weights, fit_intercept)

    def _blocks(self, weights: Floats) -> Iterator[Floats]:
        design, height = self._design, rows_at_once(len(self._design))
        for first in range(0, design.length, height):
            rows = range(first, min(first + height, design.length))
            block = dense_block(design.vectors, range(len(design)), rows)
            block = np.vstack([block, np.ones((self._n_ones, len(rows)))])
            part = weights[first : rows.stop]
            yield block[:, part > 0] * np.sqrt(part[part > 0])

    def projection(self, correlations: Floats, free: Mask | None = None) -> tuple[float, float]:
        """`Span.projection` on the centred columns, or on those that are `free`."""
        free = np.ones(len(correlations), dtype=bool) if free is None else free
        if self._free is None or not np.array_equal(free, self._free):
            self._free, self._span = free, Span(self.centred * free[:, None], self._n_threads)
        return self._span.projection(correlations)

    @cached_property
    def change_of_basis(self) -> tuple[Floats, Floats]:
        """T and its inverse, where the columns of X @ T are orthonormal or zero."""
        span = Span(self._short, self._n_threads)
        factor, kept, dependent = span.factor, span.factor.kept, span.factor.dependent
        basis, inverse = np.eye(len(self._short)), np.eye(len(self._short))
        basis[:, kept] = factor.back_substitute(np.eye(len(kept))).T
        basis[:, dependent] = factor.null_vectors(span.norms).T
        inverse[np.ix_(kept, kept)] = np.triu(factor.upper)
        inverse[np.ix_(kept, dependent)] = factor.border.T
        return basis / span.norms[:, None], inverse * span.norms

    @cached_property
    def condition(self) -> float:
        """About the factor by which T magnifies errors in cosines."""
        norms = np.linalg.norm(self._short, axis=1)
        return float((norms @ np.abs(self.change_of_basis[0])).max())

    def gram(self, weights: Floats) -> Floats:
        """That of X @ T under these weights, with all its digits."""
        basis = self.change_of_basis[0]
        gram = np.zeros_like(basis)
        for block in self._blocks(weights):
            if block.size:
                whitened = times(basis.T, block, self._n_threads)
                gram += times(whitened, whitened.T, self._n_threads)
        return gram


class Span:
    """That of some vectors, one in each row. Their rank is judged in units of `norms`."""

    def __init__(self, vectors: Floats, n_threads: int, norms: Floats | None = None) -> None:
        norms = np.linalg.norm(vectors, axis=1) if norms is None else norms
        self.norms = np.where(norms > 0, norms, 1.0)
        qr = PivotedQR(vectors / self.norms[:, None], n_threads, floor=DEPENDENT)
        self.factor: Factor = qr.factor

    def projection(self, correlations: Floats) -> tuple[float, float]:
        """The norm of a residual's projection, from its inner products with the vectors.

        Second comes the error that their rounding leaves in it, for a residual of norm one.
        """
        halfway = self.factor.forward_substitute(correlations / self.norms)[0]
        least = np.abs(self.factor.upper.diagonal()).min(initial=1.0)
        return inner(halfway, halfway) ** 0.5, float(ROUNDING * len(halfway) ** 0.5 / least)
