"""Subsets of the rows that stand for all in a Hessian: random samples, and the `CurvedRows`.

A sample serves to sketch a Gram matrix. With dense columns, a row's chance is in proportion to its
curvature. With sparse ones it follows its leverage, as that would be if the columns were
orthogonal: the sum of its shares in their curvatures. So each column is sampled equally well, and a
rare feature keeps all its rows.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport sqrt
from libc.stdint cimport int32_t, uint64_t

from ..costs cimport NEAR_CACHE
from ..data.any_storage cimport any_entry, any_position
from ..data.outer_products cimport any_seek
from ..data.storage cimport Compressed64x32, Vectors, entry, position
from ..linalg.long_vectors cimport long_fill, run_in_parts
from ..memory cimport allocate, release
from ..work cimport QUANTUM, share, spend, team_size
from .design cimport DesignView, column_of

from ..data.storage import Parts, from_parts
from .optimality import lengthened

# 2**64 over the golden ratio. Its multiples spread evenly, and follow no period in the data.
cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15


cdef struct Draw:
    const double* curvature
    double* weights
    double rows_per_column


cdef Py_ssize_t sample_by_curvature(const double* curvature, Py_ssize_t n, Py_ssize_t span,
                                    double spacing, double* weights, double* sqrt_weights,
                                    Py_ssize_t* rows) noexcept nogil:
    """Draw a run of `span` rows for each `spacing` of curvature, or all if that is zero.

    It lists and counts the rows that it gives a weight. The `weights` must come as zeros.
    """
    cdef Py_ssize_t run, first, last, i, count = 0
    cdef double mass, factor = 1, due = spacing / 2
    for run in range((n + span - 1) // span):
        first, last = run * span, min(n, (run + 1) * span)
        if spacing:
            mass = 0
            for i in range(first, last):
                mass += curvature[i]
            due -= min(mass, spacing)
            if not due < 0:
                continue
            factor, due = max(spacing / mass, 1), due + spacing
        for i in range(first, last):
            weights[i] = factor * curvature[i]
            sqrt_weights[i], rows[count] = sqrt(weights[i]), i
            count += weights[i] > 0
    return count


cdef void _add_squares(Vectors A, Py_ssize_t j, double scale, double* out, Py_ssize_t top,
                       Py_ssize_t bottom) noexcept nogil:
    """out[top:bottom] += scale * A[j, top:bottom]**2"""
    cdef Py_ssize_t k, first = any_seek(A, j, top), last = any_seek(A, j, bottom)
    cdef double value
    if A.value_size == 8 and A.index_size == 4:
        for k in range(first, last):
            value = entry(<Compressed64x32>A, j, k)
            out[(<Compressed64x32>A).indices[k]] += scale * value * value
    else:
        for k in range(first, last):
            value = any_entry(A, j, k)
            out[any_position(A, j, k)] += scale * value * value


cdef void _add_band(DesignView X, WorkingSet working_set, const double* sums,
                    const double* diagonal, double total, double* out, Py_ssize_t top,
                    Py_ssize_t bottom) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(working_set.size):
        if diagonal[i] > 0:
            _add_squares(X.columns, column_of(X, working_set.coordinates[i]),
                         1 / (diagonal[i] + sums[i] * (sums[i] / total)), out, top, bottom)


cdef int _add_by_rows(WorkingSet working_set, const double* sums, const double* diagonal,
                      double total, double* out) except -1 nogil:
    """As `_add_band`, for all rows and with no fetched column."""
    cdef Py_ssize_t i
    cdef double* scales = <double*>allocate(working_set.size * sizeof(double))
    for i in range(working_set.size):
        scales[i] = 1 / (diagonal[i] + sums[i] * (sums[i] / total)) if diagonal[i] > 0 else 0
    try:
        return working_set.problem.design.add_squares_by_rows(
            working_set.coordinates, working_set.size, scales, out)
    finally:
        release(scales)


cdef void _draw(const void* job, Py_ssize_t first, Py_ssize_t last, double* sums) noexcept nogil:
    """Turn each leverage, less its factor of curvature, into a weight."""
    cdef Draw draw = (<const Draw*>job)[0]
    cdef Py_ssize_t i
    cdef double chance
    for i in range(first, last):
        chance = min(draw.curvature[i] * draw.weights[i] * draw.rows_per_column, 1)
        draw.weights[i] = 0
        if <double><long long>((<uint64_t>(i + 1) * GOLDEN) >> 11) < chance * 2.0 ** 53:
            draw.weights[i] = draw.curvature[i] / chance


cdef int sample_by_leverage(WorkingSet working_set, Hessian hessian, const double* sums,
                            const double* diagonal, Py_ssize_t n_wanted, bint is_by_rows,
                            double* weights) except -1 nogil:
    """Write weights whose expectation is the curvature, of which about `n_wanted` are not zero.

    `sums` and `diagonal` are the columns' weighted sums, and their squares about their means.
    """
    cdef Py_ssize_t n = hessian.length, band, first = 0, last
    cdef Py_ssize_t work = <Py_ssize_t>working_set.problem.design.pass_cost(
        working_set.coordinates, working_set.size)
    cdef int team = team_size(work // 8, working_set.problem.workspace.n_threads)
    cdef Py_ssize_t n_runs = work // (2 * team * <Py_ssize_t>QUANTUM) + 1
    # The leverages of a band of rows stay in the cache while they are summed.
    cdef Py_ssize_t n_in_a_run = team * (2 * n // (n_runs * team * NEAR_CACHE) + 1)
    cdef Py_ssize_t n_bands = n_runs * n_in_a_run
    # The intercept is one more column, in which each row has the same entry.
    long_fill(hessian.has_intercept / hessian.totals[0], weights, n, team)
    if is_by_rows:
        _add_by_rows(working_set, sums, diagonal, hessian.totals[0], weights)
    while first < n_bands and not is_by_rows:
        last = first + n_in_a_run
        for band in prange(first, last, num_threads=team, schedule="dynamic"):
            _add_band(working_set.problem.design, working_set, sums, diagonal, hessian.totals[0],
                      weights, share(n, band, n_bands), share(n, band + 1, n_bands))
        spend(&working_set.problem.workspace.spent, work // n_runs)
        first = last
    cdef Draw draw = Draw(&hessian.curvature[0], weights, <double>n_wanted / working_set.size)
    run_in_parts(_draw, &draw, n, n, team)
    return 0


cdef class CurvedRows(DesignView):
    """A copy of some sparse columns, without the rows in which the loss is nearly flat.

    Near separation those are most rows. They still count in the gradient, but add almost nothing to
    the Hessian, and products with the Hessian are all that a step's sweeps need.
    """

    def __init__(self, DesignView whole):
        self.whole, self.curvature = whole, np.empty(whole.n_rows)
        self.start, self.stop = np.zeros((2, whole.size), dtype=np.intp)
        self.values, self.indices = np.empty(1), np.empty(1, dtype=np.int32)
        columns = _columns_of(self)
        super().__init__(columns, columns, None, None, whole.squared_norms, whole.norms,
                         whole.means, 1, whole.workspace)
        self.entry_cost = whole.entry_cost

    cdef Py_ssize_t n_entries(self, const Py_ssize_t* coordinates, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t k, n_stored = 0
        for k in range(count):
            n_stored += self.stop[coordinates[k]] - self.start[coordinates[k]]
        return n_stored

    cdef void choose(self, double* curvature, double threshold) noexcept nogil:
        """Forget all columns, and set each curvature that is not above the threshold to zero."""
        cdef Py_ssize_t i
        self.threshold, self.n_used = threshold, 0
        for i in range(self.n_rows):
            self.curvature[i] = curvature[i]
            curvature[i] = curvature[i] if curvature[i] > threshold else 0

    cdef int reserve(self, const Py_ssize_t* coordinates, Py_ssize_t count) except -1 nogil:
        """Give each column room for all its entries, so that threads can copy them at once."""
        cdef Py_ssize_t k
        for k in range(count):
            self.start[coordinates[k]] = self.n_used
            self.n_used += self.whole.n_entries(coordinates + k, 1)
        if self.n_used > self.values.shape[0]:
            with gil:
                self.values = lengthened(self.values, self.n_used + self.n_used // 4)
                self.indices = lengthened(self.indices, len(self.values))
                self.columns = self.stored = _columns_of(self)
        return 0

    cdef double copy_column(self, Py_ssize_t c) noexcept nogil:
        """Returns the column's sum of squares over all rows, weighted by their curvature."""
        if self.whole.columns.value_size == 8 and self.whole.columns.index_size == 4:
            return _copy_column(self, <Compressed64x32>self.whole.columns, c)
        return _copy_column[Vectors](self, self.whole.columns, c)


cdef Vectors _columns_of(CurvedRows rows):
    return from_parts(Parts(*map(np.asarray, (rows.values, rows.indices, rows.start, rows.stop)),
                            rows.whole.n_rows, rows.whole.columns.is_sorted))


ctypedef fused Source:
    Compressed64x32
    Vectors


cdef inline double _copy_column(CurvedRows rows, Source A, Py_ssize_t c) noexcept nogil:
    cdef Py_ssize_t k, at, j = column_of(rows.whole, c), end = rows.start[c]
    cdef double value, squares = 0, threshold = rows.threshold
    # Local pointers, or each store would make the compiler load every attribute again.
    cdef const double* curvature = &rows.curvature[0]
    cdef double* values = &rows.values[0]
    cdef int32_t* indices = &rows.indices[0]
    for k in range(A.start[j], A.stop[j]):
        if Source is Vectors:
            at, value = any_position(A, j, k), any_entry(A, j, k)
        else:
            at, value = position(A, j, k), entry(A, j, k)
        # Every entry is written, since a branch could not be predicted.
        values[end], indices[end] = value, <int32_t>at
        end += curvature[at] > threshold
        squares += curvature[at] * value * value
    rows.stop[c] = end
    return squares
