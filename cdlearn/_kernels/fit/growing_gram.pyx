"""The matrix X.T H X of a working set, kept while the set grows and the Hessian H stands.

On long columns a sketch will do: the same sum over a sample of the rows, drawn in proportion to
their curvature, or to their leverage if some features are rare. The gradient stays exact, so a
sketch costs steps and never accuracy.
"""

import numpy as np

from cpython.object cimport PyObject, PyTypeObject
from cython.parallel cimport prange
from libc.math cimport INFINITY
from libc.string cimport memset

from ..costs cimport GRAM_ENTRY, MANY_COLUMNS, NEAR_CACHE, PRODUCT, PYTHON_CALL, RUN_ENTRIES
from ..data.gram cimport GramTask, fill_dense_gram, mirror
from ..data.products cimport fill_dots
from ..data.storage cimport Vectors
from ..linalg.long_vectors cimport long_fill, long_sum
from ..losses.rooted cimport RootedLoss
from ..simd cimport plain_axpy
from ..work cimport spend, team_size
from .design cimport DesignView, column_axpy, column_of
from .row_samples cimport sample_by_curvature, sample_by_leverage
from .workspace cimport fixed, growing

from ..data.storage import from_dense


cdef extern from "Python.h":
    bint PyObject_TypeCheck(PyObject* instance, PyTypeObject* kind) nogil


# A sketch has missed a feature if it holds less than this share of that one's curvature.
cdef double MISSED = 0.25


cdef class GrowingGram:
    def __init__(self, WorkingSet working_set, Hessian hessian):
        self.working_set, self.hessian, self.matrix = working_set, hessian, Square()
        self.problem, self.design = working_set.problem, working_set.problem.design
        self.workspace, self.n_curved = self.problem.workspace, self.design.n_rows
        # These get an entry for each row from the first method that needs them.
        fixed(self.workspace, &self.column, 1)
        fixed(self.workspace, &self.rows, 1)
        fixed(self.workspace, &self.weights, 1)
        fixed(self.workspace, &self.sqrt_weights, 1)
        growing(self.workspace, &self.sums)
        growing(self.workspace, &self.ids)
        self.design.begin_grams(self.problem.loss.weights)

    cdef void clear(self) noexcept nogil:
        self.size, self.is_sketch = 0, False
        self.version += 1

    cdef void compact(self) noexcept nogil:
        """Follow the working set, which may have dropped some coordinates."""
        cdef Py_ssize_t i, j, size = 0
        cdef const Py_ssize_t* origins = self.working_set.origins
        while size < self.working_set.n_kept and origins[size] < self.size:
            size += 1
        if size == self.size:
            return
        for i in range(size):
            self.sums[i] = self.sums[origins[i]]
            for j in range(size):
                gram_row(self, i)[j] = gram_row(self, origins[i])[origins[j]]
        self.size, self.version = size, self.version + 1

    cdef double cost(self, Py_ssize_t known, Py_ssize_t n_rows) noexcept nogil:
        """The nanoseconds to extend it from `known` coordinates, summing so many rows."""
        cdef Py_ssize_t size = self.working_set.size
        if known and self.design.has_rare_features:
            known, n_rows = _kept(self, known), n_rows if self.is_sketch else self.design.n_rows
        n_rows = min(n_rows, self.n_curved)
        cdef double n_pairs = (size * size - known * known) / 2.0
        cdef double storing = GRAM_ENTRY * n_pairs
        if size > self.workspace.gram_capacity:
            return INFINITY
        if self.problem.gram is not None or known == size:
            return storing
        if self.design.measures_by_rows and _is_one_product(self):
            return storing + self.design.gram_cost(size, known, n_rows, 0, self.is_sketch)
        cdef double a_pass = self.design.pass_cost(self.working_set.coordinates, size)
        cdef double by_columns = storing + n_pairs * a_pass / size + (size - known) * (
            2.0 * self.hessian.length)
        if not _is_one_product(self):
            return min(by_columns, storing + _root_cost(self.working_set, known))
        return min(by_columns if self.design.fewest_new_columns else INFINITY,
                   storing + self.design.gram_cost(size, known, n_rows, a_pass, self.is_sketch))

    cdef bint may_sample(self) noexcept nogil:
        """Whether columns with rare features may be sketched.

        For least squares one exact matrix is enough. With no penalty, a few rows that the sample
        lacks may be all that bounds a step. Tables of few columns are as quick to count in full.
        """
        cdef Py_ssize_t n = self.design.n_rows
        if self.design.measures_by_rows and self.cost(0, n) < 2 * self.cost(0, n // 8):
            return False
        return (_is_one_product(self) and not self.problem.loss.is_quadratic
                and not self.problem.is_unpenalised())

    cdef Py_ssize_t extend(self, const double* sums, const double* diagonal, Py_ssize_t n_wanted,
                           bint is_by_rows) except -1 nogil:
        """Form the missing rows, and return the first. Then call `complete`.

        The columns' moments must be exact, unless X `is_by_rows`. A new one sums `n_wanted` rows.
        """
        cdef Py_ssize_t i, j, known = _kept(self, self.size), size = self.working_set.size
        cdef const Py_ssize_t* coordinates = self.working_set.coordinates
        if known < self.size:
            self.clear()
        self.matrix.reserve(size, known, self.workspace.gram_capacity)
        if known == 0 and self.problem.gram is None and _is_one_product(self):
            if n_wanted < self.design.n_rows or not self.design.has_rare_features:
                self.workspace.resize(&self.weights, self.design.n_rows)
            if not self.design.has_rare_features:
                self.workspace.resize(&self.rows, self.design.n_rows)
                self.workspace.resize(&self.sqrt_weights, self.design.n_rows)
            self.choose_rows(n_wanted)
            if self.is_sketch and self.design.has_rare_features:
                sample_by_leverage(self.working_set, self.hessian, sums, diagonal, n_wanted,
                                   is_by_rows, self.weights)
                self.total_weight = long_sum(self.weights, self.design.n_rows,
                                             self.workspace.n_threads)
        if self.problem.gram is not None:
            for i in range(known, size):
                for j in range(i + 1):
                    gram_row(self, i)[j] = self.problem.gram[coordinates[i], coordinates[j]]
        elif _is_one_product(self) and (self.is_sketch or is_by_rows or known == 0
                                        or size - known >= self.design.fewest_new_columns):
            if known < size:
                self.extend_at_once(sums, is_by_rows)
        elif _root_cost(self.working_set, known) < self.cost(known, n_wanted):
            _fill_by_root(self, known)
        else:
            self.extend_by_columns()
            for i in range(known, size):
                self.sums[i] = sums[i]
        return known

    cdef bint agrees_with(self, const double* diagonal, Py_ssize_t known) noexcept nogil:
        """Whether the new rows are those of a sketch that keeps its own diagonal, given this one.
        """
        cdef Py_ssize_t i
        for i in range(known, self.working_set.size):
            if diagonal[i] and not (self.is_sketch and gram_row(self, i)[i] > MISSED * diagonal[i]):
                return False
        return True

    cdef void complete(self, const double* diagonal, Py_ssize_t known) noexcept nogil:
        """Mend the diagonal of the new rows, and copy them to the upper triangle."""
        cdef Py_ssize_t i, size = self.working_set.size
        cdef double* row
        for i in range(known, size):
            row = gram_row(self, i)
            # The given diagonal was computed with more care, and a sample may miss a rare feature.
            if (self.problem.loss.is_diagonal and not self.is_sketch) or not row[i] > (
                    MISSED if self.is_sketch else 1e-12) * diagonal[i] > 0:
                row[i] = diagonal[i]
            elif not self.problem.loss.is_diagonal:
                # A coupled Hessian is a difference, whose rounding could leave this indefinite.
                row[i] += 1e-11 * diagonal[i]
        cdef int team = team_size((size * size - known * known) // 8, self.workspace.n_threads)
        if team == 1:
            mirror(self.matrix.values, self.matrix.stride, known, size)
        else:
            for i in prange(known, size, 64, num_threads=team, schedule="dynamic"):
                mirror(self.matrix.values, self.matrix.stride, i, min(i + 64, size))
        self.size = size

    cdef void choose_rows(self, Py_ssize_t n_wanted) noexcept nogil:
        """All rows that have curvature, or about `n_wanted` of them by systematic sampling."""
        cdef Py_ssize_t n = self.design.n_rows
        cdef Py_ssize_t span = min(64, RUN_ENTRIES // self.working_set.size + 1)
        if self.working_set.size > MANY_COLUMNS and not self.problem.loss.is_quadratic:
            span = 1
        self.is_sketch = n_wanted < n
        if self.design.has_rare_features:
            # A sample by leverage is a weight for every row, and needs no list.
            self.n_rows, self.total_weight = min(n, n_wanted), self.hessian.totals[0]
            return
        long_fill(0, self.weights, n, self.workspace.n_threads)
        cdef double spacing = self.hessian.totals[0] * span / n_wanted if self.is_sketch else 0
        self.n_rows = sample_by_curvature(&self.hessian.curvature[0], n, span, spacing,
                                          self.weights, self.sqrt_weights, self.rows)
        self.total_weight = long_sum(self.weights, n, self.workspace.n_threads)

    cdef int extend_by_columns(self) except -1 nogil:
        """A product with the Hessian and a pass for each new coordinate, which suits any loss."""
        cdef Py_ssize_t k, count, first = self.size, length = self.hessian.length
        cdef Py_ssize_t most = 1
        cdef const Py_ssize_t* coordinates = self.working_set.coordinates
        if self.design.has_matrix_products and self.design.n_outputs == 1:
            # Several can share a pass, if their products stay in the cache.
            most = max(min(<Py_ssize_t>NEAR_CACHE // 2 // length, self.working_set.size - first), 1)
        self.workspace.resize(&self.column, most * (length + self.working_set.size))
        while count := min(most, self.working_set.size - first):
            memset(self.column, 0, count * length * sizeof(double))
            for k in range(count):
                column_axpy(self.design, coordinates[first + k], 1, NULL, self.column + k * length)
                self.hessian.times(self.column + k * length)
            if count == 1:
                self.design.correlate(coordinates, first + 1, self.column, gram_row(self, first),
                                      False)
            else:
                _fill_rows(self, first, count)
            first += count
        return 0

    cdef int extend_at_once(self, const double* sums, bint is_by_rows) except -1 nogil:
        """One matrix product for all the new coordinates, centred afterwards."""
        cdef Py_ssize_t i, known = self.size, size = self.working_set.size
        cdef GramTask task = GramTask(self.ids, size, known, self.rows, self.n_rows,
                                      self.sqrt_weights, self.matrix.values, self.matrix.stride,
                                      is_by_rows, self.is_sketch)
        cdef bint has_sums = (self.design.measures_by_rows or self.problem.loss.is_quadratic
                              or not is_by_rows)
        cdef bint is_centred = has_sums or not self.hessian.has_intercept
        cdef const double* curvature = &self.hessian.curvature[0]
        cdef double square
        if self.is_sketch:
            curvature = self.weights
        for i in range(size):
            # A sketch needs only single precision, if that can hold its squares.
            square = self.design.squared_norms[self.working_set.coordinates[i]] * self.total_weight
            task.is_rough &= square == 0 or 1e-20 < square / self.design.n_rows < 1e20
            self.ids[i] = column_of(self.design, self.working_set.coordinates[i])
        for i in range(known, size):
            self.sums[i], is_centred = sums[i], is_centred and sums[i] == 0
        self.design.fill_gram(&task, curvature,
                              self.design.pass_cost(self.working_set.coordinates, size),
                              self.is_sketch)
        if is_by_rows and not is_centred and (self.is_sketch or not has_sums):
            self.design.correlate_by_rows(self.working_set.coordinates + known, size - known,
                                          self.weights, self.sums + known)
        elif self.is_sketch and not is_centred:
            self.design.correlate(self.working_set.coordinates + known, size - known, self.weights,
                                  self.sums + known, False)
        for i in range(known, size):
            if self.sums[i] != 0:
                plain_axpy(self.sums, -self.sums[i] / self.total_weight, gram_row(self, i), i + 1)
        return 0


cdef int _fill_rows(GrowingGram gram, Py_ssize_t first, Py_ssize_t count) except -1 nogil:
    """So many rows from `first` on, given their dense columns' products with the Hessian."""
    cdef Py_ssize_t j, k
    cdef double* dots = gram.column + count * gram.design.n_rows
    for j in range(first + count):
        gram.ids[j] = column_of(gram.design, gram.working_set.coordinates[j])
    fill_dots(gram.design.columns, gram.ids, first + count, gram.column, count, dots,
              gram.workspace.n_threads)
    for k in range(count):
        for j in range(first + k + 1):
            gram_row(gram, first + k)[j] = dots[j * count + k]
    return 0


cdef inline bint _is_one_product(GrowingGram gram) noexcept nogil:
    """Whether the matrix is X.T diag(h) X, on columns that the Gram kernels can read."""
    return (gram.problem.loss.is_diagonal and gram.design.n_outputs == 1
            and gram.design.columns.is_sorted)


cdef inline Py_ssize_t _kept(GrowingGram gram, Py_ssize_t known) noexcept nogil:
    """How many of the known coordinates stay. A sample could miss new features that are rare."""
    return 0 if (gram.is_sketch and gram.design.has_rare_features
                 and known < gram.working_set.size) else known


cdef double _root_cost(WorkingSet working_set, Py_ssize_t known) noexcept nogil:
    """The nanoseconds of `_fill_by_root`. Infinite if the loss has no root, or there is no room."""
    cdef double size = working_set.size, length = working_set.problem.predictor.length
    cdef double capacity = working_set.problem.workspace.gram_capacity
    if (not PyObject_TypeCheck(<PyObject*>working_set.problem.loss, <PyTypeObject*>RootedLoss)
            or working_set.problem.predictor.hessian.has_intercept
            or size * (size + length) > capacity * capacity):
        return INFINITY
    cdef double n_pairs = (size * size - known * known) / 2
    return 2 * PYTHON_CALL + length * (GRAM_ENTRY * size + PRODUCT * n_pairs)


cdef int _fill_by_root(GrowingGram gram, Py_ssize_t known) except -1 with gil:
    """The rows from `known` on, where H has a square root R: one product, of R X with itself."""
    cdef WorkingSet working_set = gram.working_set
    cdef DesignView design = gram.design
    cdef RootedLoss loss = gram.hessian.loss
    cdef Py_ssize_t i, size = working_set.size, length = loss.root_length
    cdef double[::1] column = np.empty(loss.n_rows * loss.n_outputs)
    cdef double[:, ::1] roots = np.empty((size, length))
    cdef Vectors vectors = from_dense(roots.base)
    cdef const Py_ssize_t[::1] every = np.arange(max(size, length), dtype=np.intp)
    cdef GramTask task = GramTask(&every[0], size, known, &every[0], length, NULL,
                                  gram.matrix.values, gram.matrix.stride, False, False)
    with nogil:
        loss.prepare_root(&gram.hessian.curvature[0])
        for i in range(size):
            memset(&column[0], 0, column.shape[0] * sizeof(double))
            column_axpy(design, working_set.coordinates[i], 1, NULL, &column[0])
            loss.root_times(&column[0], &roots[i, 0])
            spend(&design.workspace.spent, 4 * length)
        return fill_dense_gram(vectors, &task, design.workspace.n_threads)
