"""A loss at a linear predictor, whose intercepts are kept at their best."""

import numpy as np

from cpython.object cimport PyObject, PyTypeObject
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, log1p

from ..costs cimport DENSE_ENTRY, LOSS_ROW, PYTHON_CALL
from ..linalg.line_search cimport LineSearch, begin_search, keeps_searching
from ..linalg.long_vectors cimport (
    long_axpy, long_copy, long_dot, long_fill, long_shift, long_sum, long_sums,
)
from ..simd cimport plain_axpy
from ..work cimport spend

from .tweedie import Poisson


cdef extern from "Python.h":
    bint PyObject_TypeCheck(PyObject* instance, PyTypeObject* kind) nogil


cdef PyTypeObject* POISSON = <PyTypeObject*>Poisson
# Newton's last step for the intercepts needs no new evaluation if the gradient's sum is this
# small beside its terms: the error is of the order of its square.
cdef double NEARLY_BALANCED = 1e-7
# The share of the first-order decrease for which a full step is taken with no search. With Armijo's
# usual 1e-4, the Poisson and gamma models of glm_families are a tenth slower.
cdef double FULL_STEP_GAIN = 0.1
# A loss may ignore a shift of all outputs. This share of the diagonal keeps that from drifting.
cdef double DAMPING = 1e-9


cdef inline int _spend_pass(Hessian hessian) except -1 nogil:
    """Count an evaluation of the loss, or a product with its Hessian, as dense entries read."""
    return spend(&hessian.spent, <Py_ssize_t>(hessian.length * LOSS_ROW / DENSE_ENTRY))


cdef class Hessian:
    """A loss's Hessian H in the predictor, with the intercepts eliminated.

    With E the columns of ones, one for each output, that is H - H E inv(E.T H E) E.T H.
    """

    def __init__(self, Loss loss, bint has_intercept):
        self.loss, self.has_intercept = loss, has_intercept
        self.length, self.totals = loss.n_rows * loss.n_outputs, np.zeros(2 * loss.n_outputs)
        self.curvature = np.empty(self.length * (1 if loss.is_diagonal else 2))
        if not loss.is_diagonal:
            self.scratch, self.intercepts = np.empty(self.length), Cholesky(loss.n_outputs)

    cdef int prepare(self) except -1 nogil:
        """Form E.T H E. Call it after `curvature` has changed."""
        cdef Py_ssize_t k, other, i, n = self.loss.n_rows, n_outputs = self.loss.n_outputs
        cdef double* column = &self.totals[n_outputs]
        for k in range(n_outputs):
            self.totals[k] = long_sum(&self.curvature[k * n], n, self.loss.n_threads)
            self.totals[k] = max(self.totals[k], 1e-300)
        if self.loss.is_diagonal or not self.has_intercept:
            return 0
        self.intercepts.size = 0
        # A matrix product is quicker than these passes, once it repays its calls through Python.
        if n_outputs > 1 and DENSE_ENTRY * n_outputs * self.length > 4 * PYTHON_CALL:
            return _factor_whole(self)
        for k in range(n_outputs):
            for i in range(self.length):
                self.scratch[i] = k * n <= i < (k + 1) * n
            self.loss.hessian_times(&self.curvature[0], &self.scratch[0], &self.scratch[0])
            for other in range(k + 1):
                column[other] = long_sum(&self.scratch[other * n], n, self.loss.n_threads)
            self.intercepts.append(column, column[k] + DAMPING * self.totals[k])
            _spend_pass(self)
        return 0

    cdef void centre(self, double* v, double* shifts) noexcept nogil:
        """Write the intercepts' Newton step for a gradient v, and add its effect to v."""
        cdef Py_ssize_t k, n = self.loss.n_rows
        for k in range(self.loss.n_outputs):
            shifts[k] = 0
            if self.has_intercept:
                shifts[k] = -long_sum(v + k * n, n, self.loss.n_threads)
            if self.has_intercept and self.loss.is_diagonal:
                shifts[k] /= self.totals[k]
                long_axpy(&self.curvature[k * n], shifts[k], v + k * n, n, self.loss.n_threads)
        if self.has_intercept and not self.loss.is_diagonal:
            self.intercepts.solve_in_place(shifts)
            for k in range(self.loss.n_outputs):
                long_fill(shifts[k], &self.scratch[k * n], n, self.loss.n_threads)
            self.loss.hessian_times(&self.curvature[0], &self.scratch[0], &self.scratch[0])
            long_axpy(&self.scratch[0], 1, v, self.length, self.loss.n_threads)

    cdef int times(self, double* v) except -1 nogil:
        """Multiply v in place. The intercepts' response is left in the second half of `totals`."""
        self.loss.hessian_times(&self.curvature[0], v, v)
        self.centre(v, &self.totals[self.loss.n_outputs])
        return _spend_pass(self)


cdef int _factor_whole(Hessian hessian) except -1 with gil:
    """A loss that couples its outputs forms E.T H E itself."""
    cdef double[:, ::1] whole = hessian.loss.intercept_hessian(np.asarray(hessian.curvature))
    cdef Py_ssize_t k, n_outputs = whole.shape[0]
    with nogil:
        for k in range(n_outputs):
            hessian.intercepts.append(&whole[k, 0], whole[k, k] + DAMPING * hessian.totals[k])
            spend(&hessian.spent, k * k)
    return 0


cdef class Predictor:
    """eta, which includes the `intercept`, and the loss's value and derivatives there."""

    def __init__(self, Loss loss, bint has_intercept):
        self.loss, self.hessian = loss, Hessian(loss, has_intercept)
        self.length = self.hessian.length
        self.eta, self.gradient = np.zeros(self.length), np.empty(self.length)
        self.intercept, self.shifts = np.zeros(loss.n_outputs), np.zeros(loss.n_outputs)
        self.direction = np.empty(self.length)

    def at(self, scores):
        """The value, the best intercepts, the gradient and the curvature at these scores."""
        np.asarray(self.eta)[:], self.intercept[:] = scores, 0
        if self.hessian.has_intercept:
            np.asarray(self.shifts)[:] = self.loss.first_intercepts(scores)
            self.shift_intercepts(&self.shifts[0], 1)
        with nogil:
            self.evaluate()
            self.fit_intercepts()
        return self.value, *map(np.array, (self.intercept, self.gradient, self.hessian.curvature))

    cdef int evaluate(self) except -1 nogil:
        self.value = self.loss.evaluate(&self.eta[0], &self.gradient[0], &self.hessian.curvature[0])
        return _spend_pass(self.hessian)

    cdef void shift_intercepts(self, const double* shifts, double factor) noexcept nogil:
        """Add to the intercepts and to eta, without evaluating."""
        cdef Py_ssize_t k, n = self.loss.n_rows
        for k in range(self.loss.n_outputs):
            self.intercept[k] += factor * shifts[k]
            if shifts[k] != 0:
                long_shift(factor * shifts[k], &self.eta[k * n], n, self.loss.n_threads)

    cdef int advance(self, const double* direction, double length) except -1 nogil:
        """Move eta along a direction, and evaluate. The caller accounts for the intercepts."""
        long_axpy(direction, length, &self.eta[0], self.length, self.loss.n_threads)
        return self.evaluate()

    cdef double slope_along(self, const double* direction) noexcept nogil:
        return long_dot(&self.gradient[0], direction, self.length, self.loss.n_threads)

    cdef double search(self, const double* direction, double rise,
                       double first_slope) except -1 nogil:
        """Move eta along a direction to lower f + length * rise, and return that length.

        `first_slope` is that of f + length * rise. The caller accounts for the intercepts.
        """
        cdef LineSearch search = begin_search(first_slope)
        cdef double before = self.value, taken = 0, slope, change
        cdef bint is_measurable = -first_slope > 1e3 * DBL_EPSILON * fabs(before)
        while True:
            self.advance(direction, search.length - taken)
            taken = search.length
            # A full step keeps the exact zeros of a proximal one, so it is preferred.
            change = self.value + taken * rise - before
            if taken == 1 and is_measurable and change < FULL_STEP_GAIN * first_slope:
                return 1
            slope = rise + self.slope_along(direction)
            # Far along a linear tail the slope can be slight, and yet the value has risen.
            if slope > 0 and change > 1e-9 * fabs(before):
                slope = max(slope, -first_slope)
            if not keeps_searching(&search, slope):
                return taken

    cdef double imbalance(self) noexcept nogil:
        """The largest sum of an output's gradient, as a share of the size of its terms."""
        cdef Py_ssize_t k, n = self.loss.n_rows
        cdef double worst = 0, total, size
        for k in range(self.loss.n_outputs):
            total, size = long_sums(&self.gradient[k * n], n, self.loss.n_threads)
            worst = max(worst, fabs(total) / size if size else 0)
        return worst

    cdef int fit_intercepts(self) except -1 nogil:
        """Newton's method, from an evaluated eta. Its steps are capped, and the cap adapts."""
        cdef Py_ssize_t k, _step, n = self.loss.n_rows, n_outputs = self.loss.n_outputs
        cdef double* shifts = &self.shifts[0]
        cdef double* direction = &self.direction[0]
        cdef double cap = INFINITY if self.loss.is_quadratic else 4, boost = 1
        cdef double longest, factor, slope, length
        if not self.hessian.has_intercept:
            return 0
        for _step in range(2 if self.loss.is_quadratic else 200):
            self.hessian.prepare()
            if not self.imbalance() > NEARLY_BALANCED:
                self.hessian.centre(&self.gradient[0], shifts)
                self.shift_intercepts(shifts, 1)
                break
            long_copy(&self.gradient[0], direction, self.length, self.loss.n_threads)
            self.hessian.centre(direction, shifts)
            if PyObject_TypeCheck(<PyObject*>self.loss, POISSON) and shifts[0] > -1:
                # Newton's step is then the share by which the total of the means must grow.
                shifts[0] = log1p(shifts[0])
            longest = 0
            for k in range(n_outputs):
                longest = max(longest, fabs(shifts[k]))
            # The loss over its slope is a length in the loss's own units, which may be huge.
            cap = max(cap, (self.value - self.loss.lower_bound)
                      / long_sums(&self.gradient[0], self.length, self.loss.n_threads)[1])
            factor = min(boost, cap / longest)
            for k in range(n_outputs):
                long_fill(factor * shifts[k], direction + k * n, n, self.loss.n_threads)
            slope = self.slope_along(direction)
            if not slope < 0:
                break
            length = self.search(direction, 0, slope)
            plain_axpy(shifts, factor * length, &self.intercept[0], n_outputs)
            if factor * length * longest <= DBL_EPSILON * fabs(self.intercept[0]):
                break
            # Down the side of an exponential, Newton's method gains only one unit a step.
            if self.slope_along(direction) < slope / 4:
                cap, boost = 4 * cap, 2 * boost
            else:
                boost = 1
        return 0
