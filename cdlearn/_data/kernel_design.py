"""The rows of X in a kernel's feature space, known only by their inner products K."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.metrics import pairwise_kernels
from sklearn.utils import gen_batches

from .._caching import cached_property
from .._kernels.work import check_interrupt
from .._types import ROUNDING, SINGLE_ROUNDING, Floats, Indices
from .kernel import Kernel


def _block(kernel: Kernel, X: Any, rows: Any) -> Floats:
    check_interrupt()
    if kernel.is_precomputed:
        block = X[:, rows]
    elif callable(kernel.function):
        block = kernel.function(X, rows)
    else:
        options = {"gamma": kernel.gamma, "degree": kernel.degree, "coef0": kernel.coef0}
        pair = X.astype(float), rows.astype(float)
        block = pairwise_kernels(*pair, kernel.function, filter_params=True, **options)
    return np.ascontiguousarray(block.toarray() if sparse.issparse(block) else block, float)


def kernel_products(kernel: Kernel, X: Any, rows: Any, coef: Floats, n_threads: int) -> Floats:
    """K(X, rows) @ coef.T, by blocks. `rows` is from `KernelDesign.training_rows`."""
    result = np.zeros((X.shape[0], *coef.shape[:-1]))
    X = X.tocsr() if sparse.issparse(X) else X
    for some in gen_batches(X.shape[0], 512) if rows.shape[0] else ():
        result[some] = _block(kernel, X[some], rows) @ coef.T
    return result


@dataclass(frozen=True)
class KernelDesign:
    """Some rows of X under a kernel. Nothing is centred or weighted."""

    kernel: Kernel
    X: Any
    ids: Indices
    n_threads: int
    cache_bytes: int

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def squared_norms(self) -> Floats:
        """The diagonal of K."""
        batches = gen_batches(len(self), 128)
        return np.concatenate([self.take(some).gram().diagonal() for some in batches])

    def entry_error(self, rough: bool = False) -> float:
        """A bound on the rounding error of an entry of K. That of K @ x is this times |x|_1."""
        return (SINGLE_ROUNDING if rough else 4 * ROUNDING) * float(self.squared_norms.max())

    def entry_cost(self, rough: bool = False) -> float:
        """The nanoseconds that one thread takes to compute an entry of K."""
        return (0.3 + 0.016 * self.X.shape[1]) * (1 if rough else 2)

    def take(self, chosen: Indices | slice) -> KernelDesign:
        """A view of the chosen rows, which shares the cache."""
        return replace(self, ids=self.ids[chosen])

    def training_rows(self, chosen: Indices) -> Any:
        """What a model must keep of the chosen rows: a copy, or their numbers if X is K."""
        return self.ids[chosen] if self.kernel.is_precomputed else self.X[self.ids[chosen]]

    def block(self, chosen: Indices | None, others: Indices | None, rough: bool = False) -> Floats:
        """K[chosen][:, others], as a new float64 array. None stands for all."""
        every = np.arange(len(self))
        left = self.X[self.ids if chosen is None else self.ids[chosen]]
        return _block(self.kernel, left, self.training_rows(every if others is None else others))

    def gram(self, rough: bool = False) -> Floats:
        """All of K, in a new array."""
        return self.block(None, None, rough)

    def gram_products(self, x: Floats, rough: bool = False, at: Indices | None = None) -> Floats:
        """K @ x, or its entries `at`, for a vector or for each row of x. Zeros cost nothing."""
        used = np.flatnonzero(np.atleast_2d(x).any(axis=0))
        left = self.X[self.ids if at is None else self.ids[at]]
        rows = self.training_rows(used)
        return kernel_products(self.kernel, left, rows, x[..., used], self.n_threads).T.copy()
