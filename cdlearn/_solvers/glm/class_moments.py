"""Moments of X in the multinomial loss's curvature, from which its preconditioners are made.

Class k's block of the Hessian is X' diag(v_k) X, with the variances v_k = weight * p_k * (1 - p_k).
Each class's intercept is set apart by centring X in that class's own metric. What is then left
differs little between classes, so they share one Gram matrix: the sum of their own.
"""

from __future__ import annotations

import numpy as np

from ..._data.design import Design
from ..._kernels.data.gram import dense_gram
from ..._kernels.data.storage import from_dense
from ..._kernels.losses.softmax_rows import SoftmaxRows
from ..._types import ROUNDING, Floats

# Centring leaves at least this share of a sum of squares, lest rounding leave none. It is also
# the least that a class's own curvature may be, beside what the shared one suggests.
LEAST_LEFT = 0.02
# The least curvature of a class, as a share of the sum: one that is fitted exactly has none.
LEAST_SHARE = 1e-10
# This share of the diagonal keeps a Gram matrix from float32 products positive definite.
GRAM_ERROR = 1e-6


class ClassMoments:
    """It turns a block of `residuals` into the `variances`.

    Attributes
    ----------
    totals : each class's sum of variances.
    means : a row for each feature and a column for each class, or None without an intercept.
    squares : the diagonal of the shared Gram matrix. It is zero for a feature that is held still.
    """

    def __init__(
        self,
        design: Design,
        loss: SoftmaxRows,
        residuals: Floats,
        weights: Floats,
        has_intercept: bool,
    ) -> None:
        traces, totals = loss.variances(residuals)
        self._design, self.variances = design, residuals
        self._weighted = design.in_metric(traces + ROUNDING * weights, has_intercept)
        self.totals = np.maximum(totals, LEAST_SHARE * totals.sum() + ROUNDING**2 * weights.sum())
        self.squares, self.means = self._weighted.squared_norms, None
        if (centring := self._weighted.centring) is not None:
            means = design.block_products(residuals)[:, : len(totals)] / self.totals
            means -= centring.multiple[:, None]
            between = np.einsum("jk,jk,k->j", means, means, self.totals)
            kept = np.minimum(between, (1 - LEAST_LEFT) * self.squares)
            means *= np.sqrt(kept / np.where(kept > 0, between, 1))[:, None]
            means += (centring.multiple * (self.squares > 0))[:, None]
            self.squares, self.means = self.squares - kept, means

    def gram(self) -> Floats:
        """The lower triangle of the shared Gram matrix. The rest is zero."""
        gram, centring = self._weighted.lower_gram(in_float32=True), self._weighted.centring
        if self.means is not None and centring is not None:
            deviations = from_dense(self.means - centring.multiple[:, None])
            between, ids = np.empty_like(gram), np.arange(len(gram), dtype=np.intp)
            dense_gram(deviations, ids, False, self.totals, 0, between, self._design.n_threads)
            gram -= between
        np.fill_diagonal(gram, (1 + GRAM_ERROR) * self.squares)
        return np.tril(gram)

    def diagonal(self) -> Floats:
        """Each class's own sums of squares, centred."""
        own = self._design.source.square_products(self.variances)[:, : len(self.totals)]
        centred = own if self.means is None else own - self.means**2 * self.totals
        shared = np.outer(self.squares, self.totals / self.totals.sum())
        return np.maximum(centred, LEAST_LEFT * shared + np.finfo(own.dtype).eps * own)
