"""The quadratic model of the loss on a working set, with the intercepts eliminated.

It has two forms: on the data, where a sweep maintains a residual, and on a Gram matrix, where it
maintains the gradient. For least squares the model is exact, unless that matrix is a sketch.
On sparse columns, a *thin* model keeps only the diagonal of what the nearly flat rows add to the
Hessian. Its gradient is still exact.
"""

import numpy as np

from cython.parallel cimport prange
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs
from libc.stdint cimport INT32_MAX
from libc.string cimport memcpy, memset

from ..costs cimport LOSS_ROW
from ..data.any_storage cimport any_moments
from ..linalg.long_vectors cimport (
    long_axpy, long_copy, long_distance, long_dot, long_fill, long_sum,
)
from ..simd cimport plain_dot
from ..work cimport QUANTUM, spend, team_size
from .design cimport column_of
from .workspace cimport GRAM, fixed, growing

from ... import _types

cdef double NEGLIGIBLE_COSINE = _types.NEGLIGIBLE_COSINE
# A Hessian is always renewed once the rows' curvatures have changed by this share.
cdef double MOST_STALE = 0.4
# The share of a step that an old Hessian wastes on categories, even if the curvatures have hardly
# changed in total: those of a rare level may have (frames).
cdef double WASTE_ON_LEVELS = 0.7
# Flat rows are left out of a Hessian if at most this share of all rows remains,
cdef double MOST_CURVED = 0.4
# and a pass over the columns costs more than this many evaluations of the loss.
cdef double LONG_PASS = 6


cdef class Model:
    """x holds the working set's coordinates, and begins at the problem's own, which are `start`.

    If its Hessian `is_always_fresh` it is the predictor's own, and not a copy that may grow stale.
    """

    def __init__(self, WorkingSet working_set, bint is_always_fresh=False):
        cdef CompiledProblem problem = working_set.problem
        self.working_set, self.problem, self.penalty = working_set, problem, problem.penalty
        self.design, self.workspace = problem.design, problem.workspace
        self.hessian = problem.predictor.hessian
        if problem.loss.is_quadratic:
            self.hessian.prepare()
        elif not is_always_fresh:
            self.hessian = Hessian(problem.loss, self.hessian.has_intercept)
        if problem.loss.is_weighted or not problem.loss.is_quadratic:
            self.weights = &self.hessian.curvature[0]
        self.gram = GrowingGram(working_set, self.hessian)
        # The Gram form needs none, so `use_data` gives it its length.
        fixed(self.workspace, &self.residual, 1)
        fixed(self.workspace, &self.scores, self.hessian.length)
        # No image is kept while the predictor fits its intercepts, so they share an array.
        self.image = &problem.predictor.direction[0]
        growing(self.workspace, &self.x)
        growing(self.workspace, &self.start)
        growing(self.workspace, &self.diagonal)
        growing(self.workspace, &self.sums)
        growing(self.workspace, &self.change)
        growing(self.workspace, &self.response)
        growing(self.workspace, &self.slopes)
        growing(self.workspace, &self.left_out)

    cdef int load(self, bint may_be_stale) except -1 nogil:
        """Expand about the problem's present point. Then call `use_gram` or `use_data`."""
        cdef Py_ssize_t i, size = self.working_set.size
        cdef const Py_ssize_t* coordinates = self.working_set.coordinates
        self.size, self.has_gram = size, False
        self.is_by_rows = self.design.suits_rows(coordinates, size) and (
            self.problem.loss.is_diagonal if self.design.forms_gram_by_rows
            else not self.problem.loss.is_quadratic)
        self.design.fetch(coordinates, size if self.problem.gram is None and not self.is_by_rows
                          else 0)
        self.problem.read(self.working_set.blocks, self.working_set.n_blocks)
        self.pass_cost = (self.design.rows_cost() if self.is_by_rows
                          else self.design.pass_cost(coordinates, size))
        if not self.problem.loss.is_quadratic and (
                not may_be_stale or self.is_thin and self.is_by_rows or self.is_too_stale()):
            self.renew_hessian()
        for i in range(size):
            self.x[i] = self.start[i] = self.problem.w[coordinates[i]]
            self.slopes[i] = self.problem.gradient[coordinates[i]]
        if not self.is_by_rows or self.problem.loss.is_quadratic:
            return self.measure_columns()
        if self.design.measures_by_rows:
            if self.n_measured < size:
                with gil:
                    self.measure_by_rows()
            self.n_measured = size
            return 0
        # Conjugate gradients need only a rough diagonal, and a Gram matrix has its own.
        self.n_measured = 0
        for i in range(size):
            self.sums[i] = 0
            self.diagonal[i] = self.design.squared_norms[coordinates[i]] * (
                self.hessian.totals[0] / self.design.n_rows)
        return 0

    cdef int renew_hessian(self) except -1 nogil:
        if self.hessian is not self.problem.predictor.hessian:
            long_copy(&self.problem.predictor.hessian.curvature[0], &self.hessian.curvature[0],
                      self.hessian.curvature.shape[0], self.workspace.n_threads)
        self.hessian.prepare()
        self.gram.clear()
        self.n_measured, self.regret, self.is_thin = 0, 0, False
        self.gram.n_curved = self.design.n_rows
        if self.flat_share and not self.is_by_rows and self.problem.has_gap():
            self.thin()
        return 0

    cdef int thin(self) except -1 nogil:
        """Leave the flat rows out of the Hessian, if that repays a copy of the columns."""
        cdef Py_ssize_t i, n = self.design.n_rows, n_curved = 0
        cdef double threshold = self.flat_share * self.hessian.totals[0] / n
        cdef double capacity = self.workspace.gram_capacity
        # The copy takes the place of one Gram matrix in the cache budget.
        cdef double longest_pass = self.design.entry_cost * capacity * capacity / 2
        if not (LONG_PASS * LOSS_ROW * n < self.pass_cost < longest_pass and n < INT32_MAX):
            return 0
        for i in range(n):
            n_curved += self.weights[i] > threshold
        if not 0 < n_curved < MOST_CURVED * n:
            return 0
        if self.curved is None:
            with gil:
                self.curved = CurvedRows(self.design)
        self.curved.choose(&self.hessian.curvature[0], threshold)
        self.is_thin, self.gram.n_curved = True, n_curved
        return self.hessian.prepare()

    cdef int use_columns(self) except -1 nogil:
        """Sweeps on the data need them, and so do sparse Gram matrices."""
        if not self.is_by_rows:
            return 0
        self.is_by_rows = False
        self.design.fetch(self.working_set.coordinates, self.size)
        return self.measure_columns()

    cdef int measure_columns(self) except -1 nogil:
        cdef Py_ssize_t i, last, size = self.size
        cdef Py_ssize_t cost = 1 if self.problem.loss.is_quadratic else (
            <Py_ssize_t>(2 * self.pass_cost) // (size + 1) + 1)
        cdef int team = 1 if self.problem.loss.is_quadratic else team_size(
            <Py_ssize_t>(self.pass_cost * (size - self.n_measured) / (4 * size + 1)),
            self.workspace.n_threads)
        if self.is_thin:
            self.curved.reserve(self.working_set.coordinates + self.n_measured,
                                size - self.n_measured)
        while self.n_measured < size:
            last = min(size, self.n_measured + team * (<Py_ssize_t>QUANTUM // cost + 1))
            if team == 1:
                for i in range(self.n_measured, last):
                    self.measure(i)
            else:
                for i in prange(self.n_measured, last, num_threads=team, schedule="dynamic",
                                chunksize=(last - self.n_measured) // 256 + 1):
                    self.measure(i)
            spend(&self.workspace.spent, (last - self.n_measured) * cost)
            self.n_measured = last
        if self.is_thin:
            self.pass_cost = self.curved.pass_cost(self.working_set.coordinates, size)
        return 0

    cdef bint is_too_stale(self) noexcept nogil:
        """An old Gram matrix serves until the steps that it wastes have cost as much as a new one.
        """
        if self.gram.size == 0:
            return True
        cdef const double* curvature = &self.problem.predictor.hessian.curvature[0]
        cdef Py_ssize_t length = self.hessian.length
        cdef double moved = long_distance(curvature, self.weights, length, self.workspace.n_threads)
        cdef double total = long_sum(curvature, length, self.workspace.n_threads)
        cdef double waste = WASTE_ON_LEVELS if self.design.measures_by_rows else 0.1
        self.regret += (waste + 4 * moved / total) * (2 * self.pass_cost + 3 * LOSS_ROW * length)
        return not (moved < MOST_STALE * total
                    and self.regret < self.gram.cost(0, self.gram.n_rows) + self.pass_cost)

    cdef void measure(self, Py_ssize_t i) noexcept nogil:
        """Column i's weighted sum, and its curvature about its weighted mean."""
        cdef Py_ssize_t c = self.working_set.coordinates[i], k = output_of(self.design, c)
        cdef double moments[2]
        cdef double squares
        if self.is_thin:
            squares = self.curved.copy_column(c)
            any_moments(self.curved.columns, c, self.weights, moments)
            self.set_moments(i, moments)
            self.left_out[i] = max(squares - moments[1], 0)
            self.diagonal[i] = (self.diagonal[i] + self.left_out[i]) * (self.design.norms[c] > 0)
            return
        if self.problem.loss.is_quadratic or self.design.norms[c] == 0:
            self.sums[i] = self.design.means[c] * self.hessian.totals[k]
            self.diagonal[i] = self.design.squared_norms[c]
            return
        any_moments(self.design.columns, column_of(self.design, c),
                    self.weights + k * self.design.n_rows, moments)
        self.set_moments(i, moments)

    cdef int measure_by_rows(self) except -1:
        """`measure` for every column, in one pass over the rows."""
        cdef const double[:, ::1] moments = self.design.moments_by_rows(
            np.asarray(self.hessian.curvature))
        cdef Py_ssize_t i, c
        for i in range(self.size):
            c = self.working_set.coordinates[i]
            if self.design.norms[c] > 0:
                self.set_moments(i, &moments[column_of(self.design, c), 0])
            elif self.design.measures_by_rows:
                self.measure(i)
        return 0

    cdef void set_moments(self, Py_ssize_t i, const double* moments) noexcept nogil:
        cdef Py_ssize_t c = self.working_set.coordinates[i], k = output_of(self.design, c)
        self.sums[i] = moments[0] * self.hessian.has_intercept
        self.diagonal[i] = max(moments[1] - self.sums[i] * (self.sums[i] / self.hessian.totals[k]),
                               max(64 * DBL_EPSILON * moments[1],
                                   1e-100 * self.design.squared_norms[c]))

    cdef int use_gram(self, Py_ssize_t n_rows) except -1 nogil:
        """Take the Gram form. A new matrix sums about this many rows, or all if there are fewer."""
        self.workspace.note(GRAM)
        cdef Py_ssize_t known = self.gram.extend(self.sums, self.diagonal, n_rows, self.is_by_rows)
        if self.is_by_rows and not (self.design.measures_by_rows or self.problem.loss.is_quadratic
                                    or self.gram.agrees_with(self.diagonal, known)):
            with gil:
                self.measure_by_rows()
        self.gram.complete(self.diagonal, known)
        self.has_gram = True
        return 0

    cdef int use_data(self) except -1 nogil:
        """Take the form on the data, at the present x."""
        cdef Py_ssize_t i, length = self.hessian.length
        cdef bint has_moved = False
        if self.problem.is_by_gram:
            self.problem.evaluate()
        self.workspace.resize(&self.residual, length + self.design.n_outputs + 1)
        if self.is_thin:
            long_fill(0, self.residual, length, self.workspace.n_threads)
        else:
            long_copy(&self.problem.predictor.gradient[0], self.residual, length,
                      self.workspace.n_threads)
        memset(self.residual + length, 0, (self.design.n_outputs + 1) * sizeof(double))
        for i in range(self.size):
            self.change[i] = self.x[i] - self.start[i]
            has_moved |= self.change[i] != 0
        if has_moved:
            self.form_image(self.change)
            long_axpy(self.image, 1, self.residual, length, self.workspace.n_threads)
        self.has_gram = False
        return 0

    cdef int update_slopes(self) except -1 nogil:
        """On the data, compute all the `slopes` at x."""
        cdef Py_ssize_t i
        self.hessian.centre(self.residual, self.residual + self.hessian.length)
        memset(self.residual + self.hessian.length, 0, self.design.n_outputs * sizeof(double))
        self.correlate(self.residual, self.slopes)
        for i in range(self.size if self.is_thin else 0):
            self.slopes[i] += outside_slope(self, i)
        return 0

    cdef int correlate(self, const double* v, double* out) except -1 nogil:
        """out = X.T @ v, on the working set and the Hessian's rows."""
        cdef const Py_ssize_t* coordinates = self.working_set.coordinates
        if self.is_by_rows:
            return self.design.correlate_by_rows(coordinates, self.size, v, out)
        if self.is_thin:
            return self.curved.correlate(coordinates, self.size, v, out, False)
        return self.design.correlate(coordinates, self.size, v, out, False)

    cdef int form_image(self, const double* change, bint on_all_rows=False) except -1 nogil:
        """scores = X @ change, at least on the Hessian's rows; image = the Hessian times that."""
        cdef const Py_ssize_t* coordinates = self.working_set.coordinates
        if self.is_by_rows:
            self.design.combine_by_rows(coordinates, self.size, change, self.scores)
        else:
            long_fill(0, self.scores, self.hessian.length, self.workspace.n_threads)
            if self.is_thin and not on_all_rows:
                self.curved.combine(coordinates, self.size, change, self.scores)
            else:
                self.design.combine(coordinates, self.size, change, self.scores)
        long_copy(self.scores, self.image, self.hessian.length, self.workspace.n_threads)
        return self.hessian.times(self.image)

    cdef double penalty_change(self, const double* old, const double* new) noexcept nogil:
        cdef Py_ssize_t k, first
        cdef double total = 0
        for k in range(self.working_set.n_blocks):
            first = self.working_set.offsets[k]
            if self.penalty.bounds or old[first] != new[first]:
                total += self.penalty.change_block(self.working_set.blocks[k], old + first,
                                                   new + first)
        return total

    cdef double negligible_movement(self) noexcept nogil:
        """That of a sweep, if the columns' cosines with the residual are negligible."""
        return (NEGLIGIBLE_COSINE * self.problem.residual_norm) ** 2 * min(
            self.design.n_rows / self.hessian.totals[0], 1e100)

    cdef double gram_rounding(self) noexcept nogil:
        """The error in the Gram form's value at `change`. It can make a singular matrix concave."""
        cdef Py_ssize_t i
        cdef double square = 0, total
        for i in range(self.size):
            total = self.hessian.totals[output_of(self.design, self.working_set.coordinates[i])]
            square += self.change[i] * self.change[i] * (
                self.diagonal[i] + self.sums[i] * (self.sums[i] / total))
        return 4 * DBL_EPSILON * square

    cdef int accepts(self, double* proposal) except -1 nogil:
        """Confine a proposal to the penalty's smooth piece at x, and move there if that pays."""
        cdef Py_ssize_t k, i, length = self.hessian.length
        cdef double reach = 0, rise
        for k in range(self.working_set.n_blocks):
            i = self.working_set.offsets[k]
            if self.penalty.bounds or proposal[i] != self.x[i]:
                self.penalty.confine_block(self.working_set.blocks[k], self.x + i, proposal + i)
        for i in range(self.size):
            self.change[i] = proposal[i] - self.x[i]
            reach += fabs(self.change[i]) * self.design.norms[self.working_set.coordinates[i]]
        if not 0 < reach < 1e150:
            return False
        if self.has_gram:
            memset(self.response, 0, self.size * sizeof(double))
            for i in range(self.size):
                if self.change[i] != 0:
                    plain_axpy(gram_row(self.gram, i), self.change[i], self.response, self.size)
            rise = (plain_dot(self.change, self.slopes, self.size)
                    + plain_dot(self.change, self.response, self.size) / 2 + self.gram_rounding())
        else:
            self.hessian.centre(self.residual, self.residual + length)
            memset(self.residual + length, 0, self.design.n_outputs * sizeof(double))
            self.form_image(self.change)
            rise = (long_dot(self.scores, self.residual, length, self.workspace.n_threads)
                    + long_dot(self.scores, self.image, length, self.workspace.n_threads) / 2)
            for i in range(self.size if self.is_thin else 0):
                rise += self.change[i] * (
                    outside_slope(self, i) + self.left_out[i] * self.change[i] / 2)
        # Along a flat direction, rounding in the slopes alone would seem to promise a gain.
        if not rise + self.penalty_change(self.x, proposal) < (
                -self.problem.optimality.noise * reach / 32):
            return False
        memcpy(self.x, proposal, self.size * sizeof(double))
        if self.has_gram:
            plain_axpy(self.response, 1, self.slopes, self.size)
        else:
            long_axpy(self.image, 1, self.residual, length, self.workspace.n_threads)
        return True
