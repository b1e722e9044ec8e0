"""Numeric and categorical columns, standing for a one-hot matrix that is never formed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._caching import cached_property
from .._kernels.costs import SHARED_CACHE
from .._kernels.data.categories.codes import across_codes, from_coded
from .._kernels.data.storage import Vectors
from .._types import Floats, Indices, Mask


@dataclass(frozen=True, eq=False)
class CodedMatrix:
    """The features stand in the order of the columns: one for a number, and one for each level.

    Attributes
    ----------
    numbers : float64, with a row for each numeric column.
    codes : for each categorical column, each row's level, as signed integers.
    widths : for every column, how many features it has.
    is_coded : for every column, whether it is categorical.
    first_code : that of each column's first feature. The code before it stands for no level.
    """

    numbers: Floats
    codes: tuple[np.ndarray, ...]
    widths: Indices
    is_coded: Mask
    first_code: int = 0

    ndim, dtype = 2, np.dtype(np.float64)

    @classmethod
    def of(
        cls, columns: Sequence[np.ndarray], n_levels: Sequence[int | None], first_code: int = 0
    ) -> CodedMatrix:
        """From 1-D arrays: codes, which are not copied, or numbers where `n_levels` has None."""
        pairs = list(zip(columns, n_levels, strict=True))
        numbers = np.array([column for column, size in pairs if size is None], dtype=np.float64)
        codes = tuple(_read_codes(c, first_code, size) for c, size in pairs if size is not None)
        widths = np.array([1 if size is None else size for size in n_levels], dtype=np.intp)
        is_coded = np.array([size is not None for size in n_levels])
        if len({len(column) for column in columns}) != 1:
            raise ValueError("The columns of X differ in length.")
        numbers = numbers.reshape(len(numbers), len(columns[0]))
        return cls(numbers, codes, widths, is_coded, first_code)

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
        if coef.shape[0] != self.shape[1]:
            raise ValueError(f"X has {self.shape[1]} features, for {coef.shape[0]} coefficients.")
        scores = np.zeros((len(self), *coef.shape[1:]))
        coef = coef.tocsr() if sparse.issparse(coef) else np.ascontiguousarray(coef, np.float64)
        # SciPy sums each row in order, where vector instructions would round the last ones apart.
        step = SHARED_CACHE // len(self.widths) + 1
        for first in range(0, len(self), step):
            product = self[first : first + step].tocsr() @ coef
            scores[first : first + step] = product.toarray() if sparse.issparse(coef) else product
        return scores

    def with_constants(self, features: list[int], values: Floats) -> CodedMatrix:
        """A copy in which these numeric features hold their entries of `values`."""
        numeric = self.firsts[~self.is_coded]
        is_chosen = np.isin(numeric, features)[:, None]
        return replace(self, numbers=np.where(is_chosen, values[numeric, None], self.numbers))

    @cached_property
    def rows(self) -> Vectors:
        """A compressed copy, for the solvers that sweep over rows."""
        return from_coded(self).expanded()

    def tocsr(self) -> Any:
        """The one-hot matrix. Zeros of numeric columns are stored."""
        parts = from_coded(self).expanded().parts
        arrays = parts.values, parts.indices, np.append(0, parts.stop)
        return sparse.csr_matrix(arrays, shape=self.shape, dtype=np.float64)


def count_levels(codes: np.ndarray, n_levels: int) -> Floats:
    """How many rows have each level. NumPy would first widen the codes."""
    return across_codes(from_coded(CodedMatrix.of([codes], [n_levels])), None, 1)


def _read_codes(codes: np.ndarray, first: int, n_levels: int) -> np.ndarray:
    """The kernels use codes as addresses, unchecked."""
    if len(codes) and not first - 1 <= codes.min() <= codes.max() < first + n_levels:
        raise ValueError(f"A column of X with {n_levels} levels has codes outside that range.")
    is_readable = codes.dtype in (np.int8, np.int16, np.int32)
    dtype = codes.dtype if is_readable else np.min_scalar_type(-max(first + n_levels, 1))
    return np.require(codes, dtype, ("C", "A", "E"))
