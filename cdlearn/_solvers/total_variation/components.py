"""Changes of a residual that correct its correlations with sums of columns of X."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from ..._caching import cached_property
from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._types import EPSILON, Floats, Indices


class Components:
    """A partition of the columns, with a label for each, and the indicator matrix Z."""

    def __init__(self, labels: Indices, design: Design, fit_intercept: bool) -> None:
        self.count, self.labels = int(labels.max()) + 1, labels
        self._design, self._fit_intercept = design, fit_intercept
        lengths = self.sums(design.norms)
        self._units = np.divide(1, lengths, out=np.zeros(self.count), where=lengths > 0)

    def sums(self, values: Floats) -> Floats:
        """Z.T @ values"""
        return np.bincount(self.labels, values, self.count).astype(np.float64, copy=False)

    def _scores(self, levels: Floats) -> Floats:
        return self._design.combine((levels * self._units)[self.labels])

    @cached_property
    def matrix(self) -> Floats | None:
        """X @ Z with scaled columns, if it is small enough to keep."""
        design = self._design
        if self.count > 4 and self.count * design.length > design.source.gram_capacity**2 // 4:
            return None
        columns = [self._scores(np.eye(1, self.count, k)[0]) for k in range(self.count)]
        return np.array(columns).T

    def correction(self, sums: Floats, curvature: Floats) -> Floats:
        """The least change of a residual that adds `sums` to Z.T @ X.T @ (weights * residual).

        The change is measured against the curvature, which keeps it in the loss's dual domain,
        and its weighted sum is zero if there is an intercept. Sums that no change can reach are
        met as nearly as possible.
        """
        design, metric = self._design, self._design.weigh(curvature)
        sqrt_metric, total = np.sqrt(metric), metric.sum()
        if total == 0:
            return np.zeros(design.length)
        level = sqrt_metric / np.sqrt(total) if self._fit_intercept else np.zeros(design.length)

        def centre(v: Floats) -> Floats:
            return v - inner(level, v) * level

        if self.matrix is None:
            operator = LinearOperator(
                (self.count, design.length),
                matvec=lambda v: self._units * self.sums(design.products(sqrt_metric * centre(v))),
                rmatvec=lambda levels: centre(sqrt_metric * self._scores(levels)),
                dtype=np.float64,
            )
            change = lsqr(operator, sums * self._units, atol=0, btol=1e-14, iter_lim=300)[0]
        else:
            matrix = sqrt_metric[:, None] * self.matrix
            matrix -= np.outer(level, np.einsum("i,ij->j", level, matrix))
            left, values, right = np.linalg.svd(matrix, full_matrices=False)
            kept = values > 16 * EPSILON * np.sqrt(curvature.max())
            change = left[:, kept] @ (right[kept] @ (sums * self._units) / values[kept])
        return curvature * np.divide(
            centre(change), sqrt_metric, out=sqrt_metric * 0, where=sqrt_metric > 0
        )
