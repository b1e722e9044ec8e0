"""X with its sample weights, centred as it is read and never written."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._caching import cached_property
from .._kernels.data.scans import Term, inner
from .._kernels.data.storage import Vectors
from .._types import EPSILON, Floats, Mask
from .design import Centring, Design
from .kernel import Kernel
from .kernel_cache import KernelCache
from .kernel_design import KernelDesign
from .kinds import as_scipy, kind_of
from .source import DEFAULT_CACHE_BYTES, MATRICES_IN_CACHE, Source

# Centring in O(1) loses (mean / spread)**2 * epsilon; past this ratio, values are shifted.
DWARFING_MEAN = 30.0
ROWS_TO_LOOK_AT = 1000
# Sums of squares outside this range would overflow or lose digits further on.
SMALLEST_SQUARE, LARGEST_SQUARE = 1e-280, 1e280
# A column whose spread is within this share of its mean varies by rounding alone, as a sum of
# shares does. By the bytes of a value: float32 has few digits to spare, and integers are exact.
ROUNDING_SPREAD = {8: 16 * EPSILON, 4: 2 * float(np.finfo(np.float32).eps), 1: 0.0}


class Dataset:
    """The columns or the rows of X, less their weighted mean if there is an intercept.

    Parameters
    ----------
    stored : the columns of X if `by_columns`, else its rows.
    sample_weight : as the user gave them, or None. `weights` holds them rescaled to sum
        to the number of rows, or None if all are equal.
    for_rows : whether `rows` will be wanted rather than `columns`. It only saves time.
    cache_bytes : the budget for Gram matrices and their factors, or None for the default.

    Attributes
    ----------
    kind : the class of its storage.
    is_representable : False if X holds values that are not finite or that overflow.
        Nothing else may then be used.
    is_exact_without_weight : whether rows of no weight are read rightly too. A shift misses a
        sparse column's gaps.
    offset : what is subtracted from each row of X.
    near_constants : the columns that vary by rounding alone, if there is an intercept. Their norms
        are zero, but a solver that reads their values may still move them.
    column_names : those of a data frame, or None.
    groups : the last `groups` parameter that was read for these columns, and the result.
    per_row : the further arguments of `fit` that have an entry for each row, by name.
    resolution : a vector this near to the span of others, beside its norm, counts as dependent.
    """

    resolution = 0.0

    def __init__(
        self,
        stored: Vectors,
        by_columns: bool,
        sample_weight: Floats | None,
        fit_intercept: bool,
        n_threads: int,
        for_rows: bool = False,
        cache_bytes: int | None = None,
    ) -> None:
        self._stored, self._by_columns, self.kind = stored, by_columns, kind_of(stored)
        self.sample_weight, self.fit_intercept = sample_weight, fit_intercept
        self.n_threads = n_threads
        self.has_default_cache = cache_bytes is None
        self.cache_bytes = _default_cache_bytes(stored) if cache_bytes is None else cache_bytes
        shape = (stored.length, stored.n_vectors)
        self.n_samples, self.n_features = shape if by_columns else shape[::-1]
        self.weights = _rescaled(sample_weight)
        self._heaviest = 0 if self.weights is None else int(np.argmax(self.weights))
        self.kernel_cache = KernelCache(self.cache_bytes)
        self.per_row: dict[str, Any] = {}
        self.column_names: list | None = None
        self.groups: tuple[Any, Any] = None, None
        self.near_constants: list[int] = []
        self.is_exact_without_weight = True
        self._shift: Floats | None = None
        self._measured_squares: Floats | None = None

        if for_rows and not by_columns and self._needs_no_shift():
            self.is_representable = bool(self._row_squares.max() < LARGEST_SQUARE / self.n_samples)
            if self.is_representable and fit_intercept:
                self._mean = self._column_sums(None, Term.VALUES) / self.n_samples
            return
        if fit_intercept and not self.kind.has_gaps:
            self._shift_by(self._heaviest_row())
        self._measure()
        if self.is_representable and fit_intercept:
            self._centre()
            self._find_near_constants()

    def fold(self, sample_weight: Floats, n_threads: int, cache_bytes: int) -> Dataset:
        """The same X under other weights. It is not copied, and a transposed copy is shared."""
        stored = self._stored.replace(vector_shift=None, position_shift=None)
        fold = Dataset(
            stored,
            self._by_columns,
            sample_weight,
            self.fit_intercept,
            n_threads,
            False,
            cache_bytes,
        )
        fold.per_row, fold.column_names, fold.groups = self.per_row, self.column_names, self.groups
        fold.kernel_cache = self.kernel_cache
        fold.columns.source.share_copy(self.columns.source)
        return fold

    def make_room_for_gram(self) -> None:
        """Let the cache hold the shorter side's Gram matrix. Call it before a design is used."""
        needed = 8 * MATRICES_IN_CACHE * min(self.n_samples, self.n_features) ** 2
        self.cache_bytes = max(self.cache_bytes, needed)

    def _needs_no_shift(self) -> bool:
        """True if a few rows show that no column can need shifting: none of them is full."""
        if not self.fit_intercept:
            return True
        if not self.kind.has_gaps or self.weights is not None:
            return False
        some = self._stored.take(slice(0, ROWS_TO_LOOK_AT))
        return self.kind.across(some, None, 1, Term.PATTERN).max() < some.n_vectors

    def _centre(self) -> None:
        # Shifting by a row of X, rather than by the mean, makes constant columns exactly zero.
        if not self.kind.has_gaps:
            self._shift_by(self.offset)
            self._mean = np.zeros(self.n_features)
        elif (dwarfed := self._dwarfed(DWARFING_MEAN)).any():
            # Only stored values can be shifted. A column with a gap has spread enough.
            present = None if self.weights is None else (self.weights > 0).astype(float)
            n_present = self.n_samples if present is None else present.sum()
            has_no_gap = self.kind.has_no_gap(self._stored)
            is_full = has_no_gap | (self._column_sums(present, Term.PATTERN) == n_present)
            self.is_exact_without_weight = not (dwarfed & ~has_no_gap).any()
            self._shift_by(np.where(dwarfed & is_full, self._heaviest_row(), 0.0))
            self._measure()

    def _find_near_constants(self) -> None:
        squares = self._squared_norms
        noise = ROUNDING_SPREAD[self._stored.parts.values.itemsize] * np.abs(self.offset)
        is_near = (np.sqrt(squares / self.n_samples) <= noise) & (squares > 0)
        if not is_near.any():
            return
        if self.weights is not None and self.sample_weight is not None:
            # One huge weight would make every column look constant.
            present = (self.sample_weight > 0).astype(float)
            # The values are shifted, unless the column is sparse and has gaps.
            shifted_squares = self._column_sums(present, Term.MOMENTS)[:, 1]
            is_near &= np.sqrt(shifted_squares / present.sum()) <= 4 * noise
        self.near_constants = np.flatnonzero(is_near).tolist()
        squares[is_near] = 0

    def _dwarfed(self, ratio: float) -> Mask:
        return self.n_samples * self._mean**2 > ratio**2 * self._squared_norms

    def loses_precision(self) -> Mask:
        """Sparse columns whose mean dwarfs their spread, with gaps only in nearly weightless rows.

        They are centred accurately only once the gaps hold explicit zeros.
        """
        if self.is_exact_without_weight or self.weights is None:
            return np.zeros(0, dtype=bool)
        return self._dwarfed(10 * max(DWARFING_MEAN, np.sqrt(self.n_samples)))

    def _shift_by(self, shift: Floats) -> None:
        self._shift = shift
        name = "vector_shift" if self._by_columns else "position_shift"
        self._stored = self._stored.replace(**{name: shift})

    def _heaviest_row(self) -> Floats:
        parts, k = self._stored.parts, self._heaviest
        if self.kind.has_gaps:
            row = range(k, k + 1), range(self.n_features)
            row = row[::-1] if self._by_columns else row
            return self.kind.dense_block(self._stored, *row).ravel()
        # A slice spares a small fit the call of a kernel.
        if self._by_columns:
            return parts.values[k :: self.n_samples].astype(np.float64)
        return parts.values[parts.start[k] : parts.stop[k]].astype(np.float64)

    def _column_sums(self, weights: Floats | None, term: Term) -> Floats:
        scan = self.kind.along if self._by_columns else self.kind.across
        return scan(self._stored, weights, self.n_threads, term)

    def _row_sums(self, weights: Floats | None, term: Term) -> Floats:
        scan = self.kind.across if self._by_columns else self.kind.along
        return scan(self._stored, weights, self.n_threads, term)

    def _measure(self) -> None:
        sums, squares = self._column_sums(self.weights, Term.MOMENTS).T
        self.is_representable = bool(squares.max() < LARGEST_SQUARE)
        if self.is_representable and self.fit_intercept:
            self._mean = sums / self.n_samples
            squares = squares - sums * self._mean
        self._measured_squares = np.where(squares < SMALLEST_SQUARE, 0.0, squares)

    @property
    def _squared_norms(self) -> Floats:
        if self._measured_squares is None:
            self._measure()
        assert self._measured_squares is not None
        return self._measured_squares

    @cached_property
    def column_sums(self) -> Floats:
        """The weighted sums of the columns as they are stored: shifted, but not centred."""
        return self.columns.source.sums(self.weights, Term.MOMENTS)[:, 0].copy()

    def has_square_above(self, limit: float) -> bool:
        """Whether a column's squared norm is; or a row's, if only the rows have been measured."""
        squares = self._row_squares if self._measured_squares is None else self._measured_squares
        return bool(squares.max() > limit)

    @property
    def offset(self) -> Floats:
        if not self.fit_intercept:
            return np.zeros(self.n_features)
        return self._mean if self._shift is None else self._shift + self._mean

    @property
    def _is_centred_implicitly(self) -> bool:
        return self.fit_intercept and self.kind.has_gaps

    def require_no_underflow(self, columns: Mask | bool = True) -> None:
        """Refuse columns too small to square, where no penalty would hold them at zero."""
        tiny = columns & (self._squared_norms == 0)
        if tiny.any():
            # Constant columns have been shifted to zero, or to what rounding left of their mean.
            tiny &= ROUNDING_SPREAD[8] * np.abs(self.offset) < np.sqrt(SMALLEST_SQUARE)
            tiny &= self._column_sums(self.weights, Term.PATTERN) > 0
        if tiny.any():
            name = (self.column_names or range(self.n_features))[int(np.argmax(tiny))]
            raise ValueError(
                f"Feature {name!r} of X has values so small that their squares underflow. "
                "Rescale it."
            )

    @cached_property
    def deviations(self) -> Floats:
        """Each column's weighted standard deviation: exactly zero for a constant one."""
        if self.fit_intercept:
            return np.sqrt(self._squared_norms / self.n_samples)
        centred = Dataset(self._stored, self._by_columns, self.sample_weight, True, self.n_threads)
        deviations = centred.deviations
        for j in np.flatnonzero(centred.loses_precision()).tolist():
            column = centred.centre_target(self.column(j))[0]
            deviations[j] = np.sqrt(np.average(column**2, weights=self.weights))
        return deviations

    @cached_property
    def entry_variance(self) -> float:
        """The variance of all X's entries together, with each row counted by its weight."""
        stored = self._stored.replace(vector_shift=None, position_shift=None)
        centred = self
        if not self.fit_intercept:
            centred = Dataset(stored, self._by_columns, self.sample_weight, True, self.n_threads)
        means = centred.offset
        return float(np.mean(centred.deviations**2) + np.var(means - means[0]))

    def column(self, j: int) -> Floats:
        """Column j of X, as it was given."""
        stored = self._stored.replace(vector_shift=None, position_shift=None)
        source = self.kind(stored, not self._by_columns, None, 1)
        return source.fetch(range(j, j + 1), range(self.n_samples)).ravel()

    @cached_property
    def columns(self) -> Design:
        """The design of a primal model. Its metric is the rescaled weights."""
        centring = None
        if self._is_centred_implicitly:
            n = self.n_samples
            centring = Centring(self._mean, None, n, float(n))
        source = self._source(not self._by_columns, self.weights)
        return Design(source, self._squared_norms, centring)

    def _source(self, transposed: bool, metric: Floats | None) -> Source:
        return self.kind.of(self._stored, transposed, metric, self.n_threads, self.cache_bytes)

    @cached_property
    def _row_squares(self) -> Floats:
        return self._row_sums(None, Term.MOMENTS)[:, 1].copy()

    @cached_property
    def rows(self) -> Design:
        """The design of a dual model. Weights enter only through the mean."""
        squared_norms = self._row_squares
        centring, noise = None, 0.0
        if self._is_centred_implicitly:
            overlap = self._row_sums(self._mean, Term.VALUES)
            square = inner(self._mean, self._mean)
            centring = Centring(np.ones(self.n_samples), overlap, self._mean, square)
            squared_norms, noise = squared_norms - 2 * overlap + square, 64 * EPSILON * square
        squared_norms[squared_norms < max(noise, SMALLEST_SQUARE)] = 0
        return Design(self._source(self._by_columns, None), squared_norms, centring)

    def kernel_rows(self, kernel: Kernel) -> KernelDesign:
        """The design of a kernel model. Folds and tasks share its cache."""
        if self.kind.has_gaps:
            X = as_scipy(self._stored, self._by_columns)
        else:
            X = self._stored.parts.values.reshape(self._stored.n_vectors, -1)
            X = X.T if self._by_columns else X
        return KernelDesign.of(kernel, X, self.kernel_cache, self.n_threads, self.cache_bytes)

    def centre_target(self, y: Floats) -> tuple[Floats, float]:
        """y less its weighted mean, and that mean; y and zero if there is no intercept."""
        if not self.fit_intercept:
            return y, 0.0
        shifted = y - y[self._heaviest]
        total = shifted.sum() if self.weights is None else inner(self.weights, shifted)
        mean = total / self.n_samples
        return shifted - mean, float(y[self._heaviest] + mean)

    def intercept(self, coef: Floats, centred_intercept: float) -> float:
        """The intercept on X, given that on the centred X."""
        return centred_intercept - inner(self.offset, coef) if self.fit_intercept else 0.0


def _default_cache_bytes(stored: Vectors) -> int:
    parts = stored.parts
    n_bytes = parts.values.nbytes + (0 if parts.indices is None else parts.indices.nbytes)
    return max(DEFAULT_CACHE_BYTES, n_bytes // 4)


def _rescaled(weights: Floats | None) -> Floats | None:
    if weights is None or weights.min() == weights.max():
        return None
    relative = weights / weights.max()
    return relative * (len(relative) / relative.sum())
