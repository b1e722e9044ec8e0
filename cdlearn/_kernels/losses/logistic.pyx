"""The logistic loss."""

cimport cython
from libc.math cimport INFINITY, copysign, exp, fabs, log, log1p

from ..simd cimport plain_dot, simd_exp, simd_log1p
from .loss cimport CHUNK, Loss

# A badly misfitted row has almost no curvature, and Newton's step for it would be huge.
cdef double LEAST_CURVATURE = 0.01


@cython.final
cdef class Logistic(Loss):
    """log(1 + exp(-y * eta)), for y of +1 or -1."""

    def __init__(self, y, weights=None):
        super().__init__(y, weights)
        self.has_flat_tail = True

    cdef void rows(self, const double* y, const double* eta, Py_ssize_t count, double* value,
                   double* slope, double* curvature) noexcept nogil:
        cdef double odds[CHUNK]
        cdef double margin, wrong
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
            slope[i], curvature[i] = -y[i] * wrong, wrong * max(1 - wrong, LEAST_CURVATURE)

    cdef double gap(self, const double* gradient, double value, double scale) noexcept nogil:
        """It is a relative entropy, which chi-squared bounds without a logarithm."""
        cdef Py_ssize_t i, first = 0, count
        cdef const double* weight = &self.weight[0]
        cdef double odds[CHUNK]
        cdef double total = 0, wrong
        while first < self.n_rows and scale < 1:
            count = min(<Py_ssize_t>CHUNK, self.n_rows - first)
            for i in range(count):
                wrong = fabs(gradient[first + i])
                odds[i] = wrong / (fabs(weight[first + i] - wrong) + 1e-300)
            total += plain_dot(odds, weight + first, count)
            first += count
        return (1 - scale) * min((1 - scale) * total, value)

    def divergence(self, const double[::1] eta, const double[::1] residual,
                   const double[::1] dual) -> float:
        """As for `Squared`: a relative entropy, infinite unless the dual holds probabilities."""
        cdef double margin, wrong, right, moved, total = 0
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.n_rows):
                margin, wrong = self.y[i] * eta[i], self.y[i] * residual[i]
                moved = self.y[i] * (dual[i] - residual[i])
                if moved != 0 and self.weight[i] != 0:
                    right = 1 - wrong if wrong < 0.99 else 1 / (1 + exp(-margin))
                    total += self.weight[i] * (_entropy(wrong, moved, margin)
                                               + _entropy(right, -moved, -margin))
        return max(total, 0)


cdef inline double _entropy(double p, double moved, double margin) noexcept nogil:
    """(p + moved) * log(1 + moved / p), where p is exp(-margin) if that has underflowed."""
    if p + moved <= 0:
        return 0 if p + moved == 0 else INFINITY
    return (p + moved) * (log1p(moved / p) if p > 1e-300 else log(p + moved) + margin)
