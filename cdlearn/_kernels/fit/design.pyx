"""The columns of a `Design`, as the driver reads them.

With K outputs the matrix is X repeated by a Kronecker product, and is never formed: coordinate c
is feature c // K in output c % K. Where X is stored by rows, a full scan reads it so, and the
columns that are read singly are first fetched into a transposed copy. Where the storage allows,
one matrix product serves all outputs. What depends on the storage is in `design_kinds.pyx`.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY
from libc.string cimport memset

from ..costs cimport CHUNK, PRODUCT_GAIN, VECTOR_VISIT, padded
from ..data.products cimport add_sums, fill_dots
from ..data.scans cimport simd_dots, simd_sums
from ..data.storage cimport advance
from ..linalg.long_vectors cimport long_axpy, long_fill
from ..memory cimport allocate, release
from ..work cimport GRAIN, QUANTUM, VISIT, share, spend, team_size
from .workspace cimport fixed

from ..data.products import correlations
from ..data.scans import Term, across


cdef enum:
    # The dense vectors that are read side by side.
    PANEL = 12
    # The threads share a run of rows in so many pieces.
    PIECES = 64


cdef class DesignView:
    """`columns` are those of X, in a `copy` that is filled from the `stored` rows if there is one.

    Feature j is column ids[j]. The norms are about the `means`, and all have an entry for each
    coordinate.
    """

    def __init__(self, Vectors columns, Vectors stored, Transpose copy, ids, squared_norms, norms,
                 means, Py_ssize_t n_outputs, Workspace workspace):
        self.columns, self.stored, self.copy, self.workspace = columns, stored, copy, workspace
        self.squared_norms, self.norms, self.means = squared_norms, norms, means
        self.n_rows, self.n_outputs, self.size = columns.length, n_outputs, len(norms)
        self.ids, self.has_ids = ids, ids is not None
        if copy is not None:
            self.is_fetched = np.zeros(stored.length, dtype=np.uint8)
            fixed(workspace, &self.partial_sums, workspace.n_threads * padded(stored.length))

    cdef Py_ssize_t n_entries(self, const Py_ssize_t* coordinates, Py_ssize_t count) noexcept nogil:
        """How many values these fetched columns hold."""
        return 0

    cdef bint are_rows_quick(self, Py_ssize_t count) noexcept nogil:
        """Whether repeated products with so many columns are as quick by the stored rows."""
        return False

    cdef int begin_grams(self, mask) except -1:
        """Prepare for calls of `fill_gram`, whose weights will be zero wherever `mask` is."""
        return 0

    cdef double gram_cost(self, Py_ssize_t size, Py_ssize_t known, Py_ssize_t n_rows,
                          double pass_cost, bint is_sketch) noexcept nogil:
        """The nanoseconds that `fill_gram` takes over so many rows."""
        return INFINITY

    cdef int fill_gram(self, const GramTask* task, const double* weights, double pass_cost,
                       bint is_sketch) except -1 nogil:
        """The task's part of X.T diag(weights) X, for columns that take `pass_cost` to read."""
        with gil:
            raise NotImplementedError

    cdef object sparse_rows(self):
        """The rows as a sweep reads them, if it `has_short_rows`."""
        return self.stored

    cdef object moments_by_rows(self, weights):
        """Each stored column's weighted sum, and that of its squares."""
        return across(self.stored, weights, self.workspace.n_threads, Term.MOMENTS)

    cdef int add_squares_by_rows(self, const Py_ssize_t* coordinates, Py_ssize_t count,
                                 const double* x, double* out) except -1 nogil:
        """out += sum(x[k] * (column coordinates[k])**2), if it `measures_by_rows`."""
        with gil:
            raise NotImplementedError

    cdef int fetch(self, const Py_ssize_t* coordinates, Py_ssize_t count) except -1 nogil:
        """Make these columns ready to be read."""
        if self.copy is None:
            return 0
        cdef Py_ssize_t k, j, n_missing = 0
        cdef Py_ssize_t* missing = <Py_ssize_t*>allocate(count * sizeof(Py_ssize_t))
        for k in range(count):
            missing[n_missing] = j = column_of(self, coordinates[k])
            n_missing += not self.is_fetched[j]
            self.is_fetched[j] = True
        try:
            return self.copy.fill(missing, n_missing) if n_missing else 0
        finally:
            release(missing)

    cdef bint prefers_rows(self, const Py_ssize_t* coordinates, Py_ssize_t count) noexcept nogil:
        """Whether reading all the rows costs less than fetching these columns.

        What other fits have put in a shared copy does not count, or results would vary.
        """
        cdef Py_ssize_t k, n_missing = 0
        if self.copy is None:
            return False
        for k in range(count):
            n_missing += not self.is_fetched[column_of(self, coordinates[k])]
        return n_missing > self.most_to_fetch

    cdef bint suits_rows(self, const Py_ssize_t* coordinates, Py_ssize_t count) noexcept nogil:
        """Whether products with these columns should read the rows, and so spare a transposition.
        """
        return (self.n_outputs == 1 and self.are_rows_quick(count)
                and self.prefers_rows(coordinates, count))

    cdef double rows_cost(self) noexcept nogil:
        """The nanoseconds that reading all the stored rows takes."""
        return self.stored.n_stored * self.entry_cost

    cdef double pass_cost(self, const Py_ssize_t* coordinates, Py_ssize_t count) noexcept nogil:
        """The nanoseconds that reading these fetched columns takes."""
        return self.entry_cost * self.n_entries(coordinates, count) + VECTOR_VISIT * count

    cdef int correlate(self, const Py_ssize_t* coordinates, Py_ssize_t count, const double* v,
                       double* out, bint scatters) except -1 nogil:
        """out[k] = column coordinates[k] @ v; or, if it `scatters`, out[coordinates[k]]."""
        if count == 0:
            return 0
        if n_features := _features_of_product(self, coordinates, count):
            return _multiply(self, coordinates, count, n_features, v, out, False, scatters)
        cdef Py_ssize_t work = <Py_ssize_t>self.pass_cost(coordinates, count), first = 0, last, k
        cdef int team = team_size(work // 4, self.workspace.n_threads)
        cdef Py_ssize_t cost = work // count + 1, _chunk = 2 * <Py_ssize_t>GRAIN // cost + 1
        while first < count:
            last = min(count, first + team * (<Py_ssize_t>QUANTUM // cost + 1))
            if team == 1:
                for k in range(first, last):
                    out[coordinates[k] if scatters else k] = column_dot(
                        self, coordinates[k], coordinates[min(k + 1, count - 1)], v)
            else:
                for k in prange(first, last, num_threads=team, schedule="dynamic",
                                chunksize=_chunk):
                    out[coordinates[k] if scatters else k] = column_dot(
                        self, coordinates[k], coordinates[min(k + 1, count - 1)], v)
            spend(&self.workspace.spent, (last - first) * cost)
            first = last
        return 0

    cdef int correlate_by_rows(self, const Py_ssize_t* coordinates, Py_ssize_t count,
                               const double* v, double* out) except -1 nogil:
        """out[k] = column coordinates[k] @ v. Each thread sums a share of the rows.

        NULL stands for all the coordinates in order, as it must if there are several outputs.
        """
        if self.n_outputs > 1 and self.has_matrix_products:
            with gil:
                return _correlate_dense_rows(self, v, out)
        cdef Py_ssize_t width = self.stored.length, n = self.n_rows, k, c, i, run
        cdef Py_ssize_t work = self.stored.n_stored + n * <Py_ssize_t>VISIT
        cdef int part, team = team_size(min(work // 12, work * GRAIN // (2 * width)),
                                        self.workspace.n_threads)
        cdef Py_ssize_t n_runs = work // team // <Py_ssize_t>QUANTUM + 1
        cdef double* sums = self.partial_sums
        for k in range(self.n_outputs):
            long_fill(0, sums, team * padded(width), team)
            for run in range(n_runs):
                for part in prange(team, num_threads=team):
                    _add_rows(self, share(n, run * team + part, n_runs * team),
                              share(n, run * team + part + 1, n_runs * team), v + k * n,
                              sums + part * padded(width))
                spend(&self.workspace.spent, work // n_runs)
            for part in range(1, team):
                long_axpy(sums + part * padded(width), 1, sums, width, team)
            for i in range(count // self.n_outputs):
                c = i * self.n_outputs + k
                out[c] = sums[column_of(self, coordinates[c] if coordinates else c)]
        return 0

    cdef int combine_by_rows(self, const Py_ssize_t* coordinates, Py_ssize_t count,
                             const double* x, double* out) except -1 nogil:
        """out = sum(x[k] * column coordinates[k]), for a single output."""
        cdef Py_ssize_t i, run, n = self.n_rows, work = <Py_ssize_t>self.rows_cost()
        cdef int _team = team_size(work // 4, self.workspace.n_threads)
        cdef Py_ssize_t n_runs = work // (_team * <Py_ssize_t>QUANTUM) + 1
        cdef double* whole = self.partial_sums
        memset(whole, 0, self.stored.length * sizeof(double))
        for i in range(count):
            whole[column_of(self, coordinates[i])] = x[i]
        for run in range(n_runs):
            for i in prange(run * PIECES, (run + 1) * PIECES, num_threads=_team,
                            schedule="dynamic"):
                _dot_rows(self, share(n, i, n_runs * PIECES), share(n, i + 1, n_runs * PIECES),
                          whole, out)
            spend(&self.workspace.spent, work // n_runs)
        return 0

    cdef int combine(self, const Py_ssize_t* coordinates, Py_ssize_t count, const double* x,
                     double* out) except -1 nogil:
        """out += sum(x[k] * column coordinates[k]). Each thread owns a band of the rows."""
        if count == 0:
            return 0
        if n_features := _features_of_product(self, coordinates, count):
            return _multiply(self, coordinates, count, n_features, x, out, True, False)
        cdef Py_ssize_t work = <Py_ssize_t>self.pass_cost(coordinates, count)
        cdef int team = team_size(work // 8, self.workspace.n_threads * self.columns.is_sorted)
        cdef Py_ssize_t cost = work // count + 1, first = 0, last, band
        while first < count:
            last = min(count, first + team * (<Py_ssize_t>QUANTUM // cost + 1))
            if team == 1:
                _add_band(self, coordinates, first, last, x, out, 0, 1)
            else:
                for band in prange(team, num_threads=team):
                    _add_band(self, coordinates, first, last, x, out, band, team)
            spend(&self.workspace.spent, (last - first) * cost)
            first = last
        return 0


cdef Py_ssize_t _features_of_product(DesignView X, const Py_ssize_t* coordinates,
                                     Py_ssize_t count) noexcept nogil:
    """The runs of coordinates that share a feature; zero if they do not repay a matrix product."""
    cdef Py_ssize_t k, n_runs = 1
    if not X.has_matrix_products:
        return 0
    if X.n_outputs == 1:
        # Short columns do not repay the table.
        return count if count >= PANEL and X.n_rows >= CHUNK else 0
    for k in range(1, count):
        n_runs += column_of(X, coordinates[k]) != column_of(X, coordinates[k - 1])
    return n_runs if n_runs * (X.n_outputs + 3) < PRODUCT_GAIN * count and count > 24 else 0


cdef int _multiply(DesignView X, const Py_ssize_t* coordinates, Py_ssize_t count,
                   Py_ssize_t n_features, const double* v, double* out, bint combines,
                   bint scatters) except -1 nogil:
    """`combine` or `correlate`, through a table with a row for each feature."""
    cdef Py_ssize_t k, row = -1, size = n_features * X.n_outputs
    cdef double* table = <double*>allocate(8 * (size + n_features + count))
    cdef Py_ssize_t* chosen = <Py_ssize_t*>(table + size)
    cdef Py_ssize_t* cells = chosen + n_features
    memset(table, 0, size * sizeof(double))
    for k in range(count):
        if combines and v[k] == 0:
            continue
        row += row < 0 or chosen[row] != column_of(X, coordinates[k])
        chosen[row] = column_of(X, coordinates[k])
        cells[k] = row * X.n_outputs + output_of(X, coordinates[k])
        table[cells[k]] = v[k] if combines else 0
    try:
        if combines:
            return add_sums(X.columns, chosen, row + 1, table, X.n_outputs, out,
                            X.workspace.n_threads)
        fill_dots(X.columns, chosen, n_features, v, X.n_outputs, table, X.workspace.n_threads)
        for k in range(count):
            out[coordinates[k] if scatters else k] = table[cells[k]]
        return 0
    finally:
        release(table)


cdef int _correlate_dense_rows(DesignView X, const double* v, double* out) except -1:
    cdef Py_ssize_t c
    cdef const double[:, ::1] sums = correlations(
        X.stored, True, <double[:X.n_outputs, :X.n_rows]><double*>v, X.workspace.n_threads)
    for c in range(X.size):
        out[c] = sums[output_of(X, c), column_of(X, c)]
    return 0


cdef void _add_rows(DesignView X, Py_ssize_t first, Py_ssize_t last, const double* v,
                    double* out) noexcept nogil:
    """out += v[first:last] @ X[first:last]"""
    cdef Py_ssize_t i
    if X.has_matrix_products and X.stored.length > 1:
        simd_sums(X.stored.length, X.stored.any_values, X.stored.value_type,
                  X.stored.position_shift, advance(X.stored.vector_shift, first),
                  X.stored.start + first, last - first, v + first, out, NULL)
        return
    for i in range(first, last):
        if v[i] != 0:
            any_axpy(X.stored, i, v[i], NULL, out, 0, X.stored.length)


cdef void _dot_rows(DesignView X, Py_ssize_t first, Py_ssize_t last, const double* x,
                    double* out) noexcept nogil:
    """out[first:last] = X[first:last] @ x"""
    cdef Py_ssize_t i
    if X.has_matrix_products and X.stored.length > 1:
        simd_dots(X.stored.length, X.stored.any_values, X.stored.value_type,
                  X.stored.position_shift, advance(X.stored.vector_shift, first),
                  X.stored.start + first, last - first, x, out + first)
        return
    for i in range(first, last):
        out[i] = any_dot(X.stored, i, -1, x)


cdef void _add_band(DesignView X, const Py_ssize_t* coordinates, Py_ssize_t first, Py_ssize_t last,
                    const double* x, double* out, Py_ssize_t band,
                    Py_ssize_t n_bands) noexcept nogil:
    cdef Py_ssize_t k, top = share(X.n_rows, band, n_bands)
    cdef Py_ssize_t bottom = share(X.n_rows, band + 1, n_bands)
    for k in range(first, last):
        if x[k] != 0:
            any_axpy(X.columns, column_of(X, coordinates[k]), x[k], NULL,
                     out + output_of(X, coordinates[k]) * X.n_rows, top, bottom)
