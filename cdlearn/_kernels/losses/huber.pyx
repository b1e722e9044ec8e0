"""Huber's loss, with a given threshold or with the best one."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from ..costs cimport CHUNK
from ..linalg.long_vectors cimport run_in_parts
from ..simd cimport plain_dot
from .loss cimport LEAST_CURVATURE, Loss, Row, Scaled


@cython.final
cdef class Huber(Loss):
    """With r = eta - y, it is r**2 / 2 up to `delta`, and then delta * (|r| - delta / 2)."""

    cdef readonly double delta

    def __init__(self, y, weights, double delta):
        super().__init__(y, weights)
        self.delta = delta

    @property
    def target(self):
        return np.asarray(self.y)

    cdef Row row(self, double y, double eta) noexcept nogil:
        cdef double r = eta - y, slope = min(max(r, -self.delta), self.delta)
        return Row(slope * (r - slope / 2), slope,
                   1 if fabs(r) <= self.delta else LEAST_CURVATURE * slope / r)

    cdef double gap(self, const double* gradient, double value, double scale) noexcept nogil:
        """It is exact: the conjugate is that of least squares, at slopes up to delta."""
        cdef Scaled job = Scaled(<void*>self, gradient, scale)
        cdef double squares = run_in_parts(_sum_squares, &job, self.n_rows, self.n_rows,
                                           self.n_threads)
        return (1 - scale) * max(value - scale * squares / 2, (1 - scale) * value)

    def divergence(self, eta, residual, dual) -> float:
        """As for `Squared`. It holds once the dual is shrunk to within delta."""
        beyond = np.subtract(self.y, eta) - residual
        return float((self.weights * (residual - dual) * (beyond + (residual - dual) / 2)).sum())


@cython.final
cdef class ProfiledHuber(Loss):
    """The minimum of sum(weights * (sigma / 2 + huber(r, epsilon * sigma) / sigma)) over sigma.

    It is convex: see Owen, "A robust hybrid of lasso and ridge regression". The scale sigma is at
    least `least_scale`. The curvature is that at a fixed scale, which bounds the true one.
    """

    cdef readonly double epsilon
    cdef double least_scale, total_weight, scale

    def __init__(self, y, weights, double epsilon, double least_scale=1e-150):
        super().__init__(y, weights)
        self.epsilon, self.least_scale, self.scale = epsilon, least_scale, INFINITY
        self.total_weight = self.weights.sum()

    @property
    def target(self):
        return np.asarray(self.y)

    @property
    def has_separate_rows(self) -> bool:
        return False

    def scale_at(self, const double[::1] eta) -> float:
        """The best sigma, even if it is below `least_scale`."""
        return self.best_scale(&eta[0])

    cdef double best_scale(self, const double* eta) noexcept nogil:
        """Newton's method on sum(weights * min(r**2, epsilon**2 * v)) = v * sum(weights).

        The left side is concave and piecewise linear in v = sigma**2. So every step gives an
        upper bound, and a few reach the root from the last one.
        """
        cdef double variance = self.scale ** 2, bound = INFINITY, squares, beyond, room
        while True:
            squares, beyond = self.split(eta, self.epsilon ** 2 * variance)
            room = self.total_weight - self.epsilon ** 2 * beyond
            if room <= 0 and bound == INFINITY and variance < INFINITY:
                variance = INFINITY
            elif room > 0 and squares / room < bound * (1 - 1e-14):
                bound = variance = squares / room
            else:
                self.scale = sqrt(bound)
                return self.scale

    cdef (double, double) split(self, const double* eta, double limit) noexcept nogil:
        """The weighted sum of the r**2 up to a limit, and the weight of the other rows."""
        cdef double inside[CHUNK]
        cdef double outside[CHUNK]
        cdef double squares = 0, beyond = 0, square
        cdef const double* y = &self.y[0]
        cdef Py_ssize_t i, count, first = 0
        while first < self.n_rows:
            count = min(<Py_ssize_t>CHUNK, self.n_rows - first)
            for i in range(count):
                square = (eta[first + i] - y[first + i]) ** 2
                inside[i] = square if square <= limit else 0
                outside[i] = 0.0 if square <= limit else 1.0
            squares += plain_dot(inside, &self.weight[first], count)
            beyond += plain_dot(outside, &self.weight[first], count)
            first += count
        return squares, beyond

    cdef double evaluate(self, const double* eta, double* gradient,
                         double* curvature) noexcept nogil:
        self.scale = max(self.best_scale(eta), self.least_scale)
        return Loss.evaluate(self, eta, gradient, curvature)

    cdef void rows(self, const double* y, const double* eta, Py_ssize_t count, double* value,
                   double* slope, double* curvature) noexcept nogil:
        cdef double scale = self.scale, inverse = 1 / scale, epsilon = self.epsilon
        cdef double least = LEAST_CURVATURE, z, q, share
        cdef Py_ssize_t i
        for i in range(count):
            z = (eta[i] - y[i]) * inverse
            slope[i] = q = min(max(z, -epsilon), epsilon)
            value[i] = scale * (0.5 + q * (z - q / 2))
            share = least * epsilon / max(fabs(z), epsilon)
            curvature[i] = inverse * (1.0 if fabs(z) <= epsilon else share)


cdef void _sum_squares(const void* job, Py_ssize_t first, Py_ssize_t last,
                       double* sums) noexcept nogil:
    """The weighted squares of the slopes."""
    cdef const Scaled* dual = <const Scaled*>job
    cdef const double* weight = &(<Loss>dual.loss).weight[0]
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(first, last):
        total += dual.gradient[i] * dual.gradient[i] / max(weight[i], 1e-300)
    sums[0] = total
