"""Smooth convex losses f(eta) of the linear predictor. A new one overrides `row`."""

import numpy as np

cimport cython

from ..costs cimport CHUNK
from ..linalg.long_vectors cimport long_multiply, run_in_parts
from ..simd cimport plain_dot

# A badly misfitted row has almost no curvature, and Newton's step for it would be huge. So where
# the slope is bounded, this share of it stands in for the curvature, in the loss's own units.
LEAST_CURVATURE = 0.01
# Under a log link, the curvature is an expected value, which is taken to be at least this share of
# the observed one. It is far smaller, since a good model may expect little of a rare event.
LEAST_EXPECTED = 1e-4


cdef struct Evaluation:
    void* loss
    const double* eta
    double* gradient
    double* curvature


cdef class Loss:
    """sum(weights * loss(y, eta)), which is never below `lower_bound`, by default zero.

    y has a row for each output, or is one vector. Weights of None stand for ones.
    """

    def __cinit__(self):
        self.n_threads = 1

    def __init__(self, y, weights=None):
        self.n_rows, self.y, self.is_diagonal = y.shape[y.ndim - 1], y.reshape(-1), True
        self.n_outputs, self.is_weighted = y.size // self.n_rows, weights is not None
        self.weight = self.weights = np.ones(self.n_rows) if weights is None else weights

    def at(self, const double[::1] eta):
        """The value, the gradient and the curvature."""
        gradient, curvature = np.empty(len(eta)), np.empty(len(eta) * (2 - self.is_diagonal))
        cdef double[::1] slopes = gradient, bends = curvature
        return self.evaluate(&eta[0], &slopes[0], &bends[0]), gradient, curvature

    @property
    def has_separate_rows(self) -> bool:
        """Whether some rows can be evaluated before the others' predictors are known."""
        return self.is_diagonal

    @property
    def tail_rate(self) -> float:
        """How many times faster than exp(-|eta|) a flat tail may fall, while it has any effect."""
        return 1.0

    def scale_least_curvature(self, double factor) -> None:
        """Give badly misfitted rows only this share of their usual least curvature, if any."""

    def first_intercepts(self, offset):
        """Where the search for the intercepts begins, given the scores or None."""
        return np.zeros(self.n_outputs)

    def typical_distance(self, units=1.0) -> float:
        """A generous norm for the residual of a constant, which no outlier or heavy row inflates.

        `units` takes a difference in y to one in the slope.
        """
        y = np.reshape(self.y, (self.n_outputs, -1))
        centres = np.median(y[:, self.weights > 0], axis=1, keepdims=True)
        sizes = np.sqrt(self.weights) * np.abs(y - centres) * units
        return 3 * y.size ** 0.5 * np.quantile(sizes[sizes > 0], 0.5, method="lower") if (
            sizes.any()) else np.inf

    cdef Row row(self, double y, double eta) noexcept nogil:
        return Row(0, 0, 0)

    cdef void rows(self, const double* y, const double* eta, Py_ssize_t count, double* value,
                   double* slope, double* curvature) noexcept nogil:
        """`row` for up to CHUNK rows. A loss may override this instead, to vectorise it."""
        cdef Py_ssize_t i
        cdef Row row
        for i in range(count):
            row = self.row(y[i], eta[i])
            value[i], slope[i], curvature[i] = row.value, row.slope, row.curvature

    cdef double evaluate(self, const double* eta, double* gradient,
                         double* curvature) noexcept nogil:
        """Return f(eta), and write its derivatives."""
        cdef Evaluation job = Evaluation(<void*>self, eta, gradient, curvature)
        cdef Py_ssize_t length = self.n_rows * self.n_outputs
        return run_in_parts(_evaluate_part, &job, length, 2 * length, self.n_threads)

    cdef double evaluate_range(self, Py_ssize_t first, Py_ssize_t last, const double* eta,
                               double* gradient, double* curvature) noexcept nogil:
        cdef double value[CHUNK]
        cdef double total = 0, lost = 0, term, added
        cdef Py_ssize_t count, i
        cdef const double* weight
        while first < last:
            weight = &self.weight[first % self.n_rows]
            count = min(<Py_ssize_t>CHUNK, self.n_rows - first % self.n_rows, last - first)
            self.rows(&self.y[first], eta + first, count, value, gradient + first,
                      curvature + first)
            for i in range(count if self.is_weighted else 0):
                gradient[first + i] *= weight[i]
                curvature[first + i] *= weight[i]
            # Kahan's sum: nearly equal totals are compared.
            term = plain_dot(value, weight, count) - lost
            added = total + term
            lost, total = (added - total) - term, added
            first += count
        return total

    cdef double gap(self, const double* gradient, double value, double scale) noexcept nogil:
        """A bound on f(eta) + f*(theta) - theta @ eta, at theta = scale * gradient.

        This one holds for any loss, since the conjugate f* is convex between the gradient and 0.
        """
        return (1 - scale) * (value - self.lower_bound)

    cdef void hessian_times(self, const double* curvature, const double* v,
                            double* out) noexcept nogil:
        """The Hessian, as `evaluate` wrote it, times v. `out` may be v."""
        long_multiply(curvature, v, out, self.n_rows * self.n_outputs, self.n_threads)


cdef void _evaluate_part(const void* job, Py_ssize_t first, Py_ssize_t last,
                         double* sums) noexcept nogil:
    cdef const Evaluation* at = <const Evaluation*>job
    sums[0] = (<Loss>at.loss).evaluate_range(first, last, at.eta, at.gradient, at.curvature)


@cython.final
cdef class Squared(Loss):
    """(eta - y)**2 / 2"""

    def __init__(self, y, weights=None):
        super().__init__(y, weights)
        self.is_quadratic = True

    cdef void rows(self, const double* y, const double* eta, Py_ssize_t count, double* value,
                   double* slope, double* curvature) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            slope[i] = eta[i] - y[i]
            value[i], curvature[i] = slope[i] * slope[i] / 2, 1

    cdef double gap(self, const double* gradient, double value, double scale) noexcept nogil:
        return (1 - scale) ** 2 * value

    def divergence(self, eta, residual, dual) -> float:
        """The loss's part of the gap at any dual point, which is written as a residual."""
        return float(np.sum(self.weights * (residual - dual) ** 2)) / 2
