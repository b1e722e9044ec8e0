"""Huber's loss."""

import numpy as np

cimport cython
from libc.math cimport fabs

from ..linalg.long_vectors cimport run_in_parts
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
