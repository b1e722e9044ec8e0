"""The logistic loss."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, copysign, exp, fabs, log, log1p

from ..costs cimport CHUNK
from ..linalg.long_vectors cimport run_in_parts
from ..simd cimport plain_dot, simd_exp, simd_log1p
from .chi_squared cimport chi_squared_gap
from .loss cimport LEAST_CURVATURE, Loss, Scaled


cdef struct Divergence:
    void* loss
    const double* eta
    const double* residual
    const double* dual


@cython.final
cdef class Logistic(Loss):
    """log(1 + exp(-y * eta)), for y of +1 or -1."""

    cdef double least_curvature

    def __init__(self, y, weights=None):
        super().__init__(y, weights)
        self.has_flat_tail, self.least_curvature = True, LEAST_CURVATURE

    def scale_least_curvature(self, double factor) -> None:
        self.least_curvature = factor * LEAST_CURVATURE

    def first_intercepts(self, offset):
        """The log odds, which are the best if there is no offset."""
        total, excess = self.weights.sum(), plain_dot(&self.y[0], &self.weight[0], self.n_rows)
        is_known = offset is None and abs(excess) < (1 - 1e-9) * total
        return np.array([log((total + excess) / (total - excess)) if is_known else 0.0])

    cdef void rows(self, const double* y, const double* eta, Py_ssize_t count, double* value,
                   double* slope, double* curvature) noexcept nogil:
        cdef double odds[CHUNK]
        cdef double margin, wrong, least = self.least_curvature
        cdef Py_ssize_t i
        for i in range(count):
            odds[i] = -min(fabs(eta[i]), 700)
        simd_exp(odds, count)
        simd_log1p(odds, value, count)
        for i in range(count):
            # The probability of the wrong label, written so that it needs no branch.
            margin = y[i] * eta[i]
            wrong = (odds[i] + (0.5 - copysign(0.5, margin)) * (1 - odds[i])) / (1 + odds[i])
            value[i] += (fabs(margin) - margin) / 2
            slope[i], curvature[i] = -y[i] * wrong, wrong * max(1 - wrong, least)

    cdef double gap(self, const double* gradient, double value, double scale) noexcept nogil:
        return chi_squared_gap(self, _sum_odds, gradient, value, scale)

    def divergence(self, const double[::1] eta, const double[::1] residual,
                   const double[::1] dual) -> float:
        """As for `Squared`: a relative entropy, infinite unless the dual holds probabilities."""
        cdef Divergence job = Divergence(<void*>self, &eta[0], &residual[0], &dual[0])
        cdef double total
        with nogil:
            total = run_in_parts(_sum_entropies, &job, self.n_rows, 4 * self.n_rows, self.n_threads)
        return max(total, 0)


cdef void _sum_entropies(const void* job, Py_ssize_t first, Py_ssize_t last,
                         double* sums) noexcept nogil:
    cdef const Divergence* at = <const Divergence*>job
    cdef const double* y = &(<Loss>at.loss).y[0]
    cdef const double* weight = &(<Loss>at.loss).weight[0]
    cdef double margin, wrong, right, moved
    cdef Py_ssize_t i
    for i in range(first, last):
        margin, wrong = y[i] * at.eta[i], y[i] * at.residual[i]
        moved = y[i] * (at.dual[i] - at.residual[i])
        if moved != 0 and weight[i] != 0:
            right = 1 - wrong if wrong < 0.99 else 1 / (1 + exp(-margin))
            sums[0] += weight[i] * (_entropy(wrong, moved, margin)
                                    + _entropy(right, -moved, -margin))


cdef void _sum_odds(const void* job, Py_ssize_t first, Py_ssize_t last,
                    double* sums) noexcept nogil:
    """The weighted odds of the wrong label."""
    cdef const Scaled* dual = <const Scaled*>job
    cdef const double* weight = &(<Loss>dual.loss).weight[0]
    cdef double odds[CHUNK]
    cdef double wrong
    cdef Py_ssize_t i, count
    while first < last:
        count = min(<Py_ssize_t>CHUNK, last - first)
        for i in range(count):
            wrong = fabs(dual.gradient[first + i])
            odds[i] = wrong / (fabs(weight[first + i] - wrong) + 1e-300)
        sums[0] += plain_dot(odds, weight + first, count)
        first += count


cdef inline double _entropy(double p, double moved, double margin) noexcept nogil:
    """(p + moved) * log(1 + moved / p), where p is exp(-margin) if that has underflowed."""
    if p + moved <= 0:
        return 0 if p + moved == 0 else INFINITY
    return (p + moved) * (log1p(moved / p) if p > 1e-300 else log(p + moved) + margin)
