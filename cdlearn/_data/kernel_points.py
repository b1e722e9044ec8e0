"""The rows of X, as the named kernels read them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._caching import cached_property
from .._kernels.costs import SHARED_CACHE
from .._kernels.data.block_products import in_single_precision
from .._kernels.data.kernel_tiles import l1_norms
from .._kernels.data.scans import Term, along
from .._kernels.data.storage import Vectors, from_dense
from .._kernels.work import check_interrupt
from .._types import Floats
from .kinds import stored_rows

ROWS_FOR_A_CENTRE = 31


def runs(n: int, length: int) -> Iterator[slice]:
    """range(n) in pieces, with a look for Ctrl-C before each."""
    for first in range(0, n, length):
        check_interrupt()
        yield slice(first, min(first + length, n))


def in_rows(X: Any) -> Any:
    """X in C order, or as CSR with sorted indices. It is copied only if it is neither."""
    if sparse.issparse(X):
        X = X.tocsr()
        return X if X.has_sorted_indices else X.sorted_indices()
    if X.flags.c_contiguous and X.flags.aligned:
        return X
    copy = np.empty(X.shape, X.dtype)
    for run in runs(len(X), SHARED_CACHE // X.shape[1] + 1):
        copy[run] = X[run]
    return copy


def centre_of(X: Any) -> Floats:
    """The median of a few rows. Outliers do not move it, and it is zero in a sparse column."""
    some = X[:: X.shape[0] // ROWS_FOR_A_CENTRE + 1]
    middle, centre = some.shape[0] // 2, np.zeros(X.shape[1])
    used: Any = slice(None)
    if sparse.issparse(X):
        used = np.flatnonzero(np.bincount(some.indices) >= max(middle, 1))
        some = some[:, used].toarray()
    centre[used] = np.sort(some, axis=0)[middle]
    return centre


class Points:
    """Rows less a `centre`, which changes no distance but keeps their inner products small.

    `sizes` are their L1 norms or their squared norms, and `longest` counts a row's stored values.
    """

    def __init__(self, X: Any, centre: Floats | None, is_l1: bool, n_threads: int) -> None:
        self.given = self.shifted = stored_rows(X)
        self.n_threads = n_threads
        if centre is not None and centre.any():
            if self.given.is_dense:
                self.shifted = self.given.replace(position_shift=centre)
            else:
                centres = sparse.csr_matrix(centre)[np.zeros(X.shape[0], dtype=np.intp)]
                self.shifted = stored_rows(in_rows(X - centres))
        parts = self.shifted.parts
        self.longest = int((parts.stop - parts.start).max())
        if is_l1:
            self.sizes = l1_norms(self.shifted)
        else:
            self.sizes = along(self.shifted, None, n_threads, Term.MOMENTS)[:, 1].copy()

    @cached_property
    def rounded(self) -> Vectors:
        """Dense float64 values as float32, which are read twice as fast."""
        if self.shifted.is_dense and self.shifted.parts.values.itemsize == 8:
            return from_dense(in_single_precision(self.shifted, self.n_threads))
        return self.shifted
