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
from ..._types import ROUNDING, SINGLE_ROUNDING, Floats

# A correction that lowers an estimate of curvature leaves at least this share, lest it leave none.
LEAST_LEFT = 0.05
# The largest ratio of two curvatures that the preconditioners can even out.
WORST_CONDITION = 1e10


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
        # A class that is fitted exactly has no curvature.
        least = totals.sum() / WORST_CONDITION + ROUNDING**2 * weights.sum()
        self.totals = np.maximum(totals, least)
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
        # The products were in float32, whose rounding must not leave it indefinite.
        np.fill_diagonal(gram, (1 + SINGLE_ROUNDING) * self.squares)
        return np.tril(gram)

    def diagonal(self) -> Floats:
        """Each class's own sums of squares, centred."""
        own = self._design.source.square_products(self.variances)[:, : len(self.totals)]
        centred = own if self.means is None else own - self.means**2 * self.totals
        shared = np.outer(self.squares, self.totals / self.totals.sum())
        return np.maximum(centred, LEAST_LEFT * shared + np.finfo(own.dtype).eps * own)
