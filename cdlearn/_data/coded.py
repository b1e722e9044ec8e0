"""Numeric and categorical columns, standing for a one-hot matrix that is never formed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._caching import cached_property
from .._types import Floats, Indices, Mask


@dataclass(frozen=True, eq=False)
class CodedMatrix:
    """The features stand in the order of the columns: one for a number, and one for each level.

    Attributes
    ----------
    numbers : float64, with a row for each numeric column.
    codes : for each categorical column, each row's level, or -1 for none. Signed integers.
    widths : for every column, how many features it has.
    is_coded : for every column, whether it is categorical.
    """

    numbers: Floats
    codes: tuple[np.ndarray, ...]
    widths: Indices
    is_coded: Mask

    ndim, dtype = 2, np.dtype(np.float64)

    @classmethod
    def of(cls, columns: Sequence[np.ndarray], n_levels: Sequence[int | None]) -> CodedMatrix:
        """From 1-D arrays: codes, which are not copied, or numbers where `n_levels` has None."""
        pairs = list(zip(columns, n_levels, strict=True))
        numbers = np.array([column for column, size in pairs if size is None], dtype=np.float64)
        codes = tuple(_read_codes(column, size) for column, size in pairs if size is not None)
        widths = np.array([1 if size is None else size for size in n_levels], dtype=np.intp)
        is_coded = np.array([size is not None for size in n_levels])
        if len({len(column) for column in columns}) != 1:
            raise ValueError("The columns of X differ in length.")
        return cls(numbers.reshape(len(numbers), len(columns[0])), codes, widths, is_coded)

    @cached_property
    def firsts(self) -> Indices:
        """Each column's first feature."""
        return np.cumsum(self.widths) - self.widths

    @property
    def shape(self) -> tuple[int, int]:
        return self.numbers.shape[1], int(self.widths.sum())

    def __len__(self) -> int:
        return self.numbers.shape[1]

    def __getitem__(self, rows: Any) -> CodedMatrix:
        """Some rows: a slice, indices or a mask."""
        codes = tuple(np.ascontiguousarray(column[rows]) for column in self.codes)
        return replace(self, numbers=np.ascontiguousarray(self.numbers[:, rows]), codes=codes)

    def __matmul__(self, coef: Any) -> Floats:
        """Times a vector or a matrix, which may be sparse. Equal rows give equal results."""
        product = self.tocsr() @ coef
        return product.toarray() if sparse.issparse(product) else product

    def tocsr(self) -> Any:
        """The one-hot matrix. Zeros of numeric columns are stored."""
        n, n_columns = len(self), len(self.widths)
        values, features = np.ones((n, n_columns)), np.zeros((n, n_columns), dtype=np.intp)
        values[:, ~self.is_coded] = self.numbers.T
        for j, codes in zip(np.flatnonzero(self.is_coded), self.codes, strict=True):
            features[:, j] = codes
        is_stored = features >= 0
        bounds = np.append(0, np.cumsum(is_stored.sum(axis=1)))
        arrays = values[is_stored], (features + self.firsts)[is_stored], bounds
        return sparse.csr_matrix(arrays, shape=self.shape)


def _read_codes(codes: np.ndarray, n_levels: int) -> np.ndarray:
    """The kernels use codes as addresses, unchecked."""
    if len(codes) and not -1 <= codes.min() <= codes.max() < n_levels:
        raise ValueError(f"A column of X with {n_levels} levels has codes outside that range.")
    is_readable = codes.dtype in (np.int8, np.int16, np.int32)
    dtype = codes.dtype if is_readable else np.min_scalar_type(-max(n_levels, 1))
    return np.require(codes, dtype, ("C", "A", "E"))
