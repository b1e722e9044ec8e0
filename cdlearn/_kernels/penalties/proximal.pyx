"""Proximal maps of whole vectors: argmin g(u) + |u - v|**2 / (2 * step).

Each object has scratch space, and so serves one thread. `projections` has the maps of sets.
"""

import numpy as np

from libc.math cimport fabs, sqrt

from .groups cimport shrink_group
from ..simd cimport plain_dot


cdef class Prox:
    """The map of a function g on vectors of one size."""

    def __init__(self, Py_ssize_t size):
        self.size, self.point, self.mapped = size, np.empty(size), np.empty(size)

    cdef int apply(self, const double* v, double step, double* out) except -1 nogil:
        """out = prox(v); the two must not overlap."""
        return 0

    cdef double slope(self, Py_ssize_t i, const double* base, const double* lead, double t,
                      double step) except? -1 nogil:
        """Entry i of the gradient of g, smoothed by `step`, at base + t * lead."""
        cdef Py_ssize_t j
        for j in range(self.size):
            self.point[j] = base[j] + t * lead[j]
        self.apply(&self.point[0], step, &self.mapped[0])
        return (self.point[i] - self.mapped[i]) / step

    def __call__(self, const double[::1] v, double step):
        result = np.empty(self.size)
        cdef double[::1] out = result
        self.apply(&v[0], step, &out[0])
        return result


cdef class Callback(Prox):
    """A Python function of (v, step), which returns `size` contiguous float64 values."""

    cdef object function

    def __init__(self, size, function):
        super().__init__(size)
        self.function = function

    cdef int apply(self, const double* v, double step, double* out) except -1 nogil:
        with gil:
            np.asarray(<double[:self.size]>out)[:] = self.function(
                np.asarray(<double[:self.size]><double*>v), step
            )
        return 0


cdef class Separable(Prox):
    """l1 * |u|_1 + l2 * |u|**2 / 2"""

    cdef double l1, l2

    def __init__(self, size, l1, l2):
        super().__init__(size)
        self.l1, self.l2 = l1, l2

    cdef int apply(self, const double* v, double step, double* out) except -1 nogil:
        cdef Py_ssize_t j
        cdef double factor = 1 / (1 + step * self.l2)
        for j in range(self.size):
            out[j] = factor * soft(v[j], step * self.l1)
        return 0

    cdef double slope(self, Py_ssize_t i, const double* base, const double* lead, double t,
                      double step) except? -1 nogil:
        cdef double x = base[i] + t * lead[i]
        return (clip(x / step, -self.l1, self.l1) + self.l2 * x) / (1 + step * self.l2)


cdef class Groups(Prox):
    """l1 * |u|_1 + sum(strengths[g] * |u[labels == g]|)"""

    cdef double l1
    cdef const Py_ssize_t[::1] labels
    cdef const double[::1] strengths
    cdef double[::1] factors

    def __init__(self, l1, labels, strengths):
        super().__init__(len(labels))
        self.l1, self.labels, self.strengths = l1, labels, strengths
        self.factors = np.empty(len(strengths))

    cdef int apply(self, const double* v, double step, double* out) except -1 nogil:
        cdef Py_ssize_t j, g
        cdef double norm
        self.factors[:] = 0
        for j in range(self.size):
            out[j] = soft(v[j], step * self.l1)
            self.factors[self.labels[j]] += out[j] * out[j]
        for g in range(self.factors.shape[0]):
            norm = sqrt(self.factors[g])
            self.factors[g] = soft(norm, step * self.strengths[g]) / norm if norm else 0
        for j in range(self.size):
            out[j] *= self.factors[self.labels[j]]
        return 0


cdef class Power(Prox):
    """strength * |u|**power, for a power of at least two."""

    cdef double strength, power

    def __init__(self, size, strength, power):
        super().__init__(size)
        self.strength, self.power = strength, power

    cdef int apply(self, const double* v, double step, double* out) except -1 nogil:
        # The new norm solves s + k * s**e = |v|. Newton's method falls to it from above.
        cdef double norm = sqrt(plain_dot(v, v, self.size)), e = self.power - 1, pull, lower
        cdef double k = step * self.strength * self.power
        cdef double s = min(norm, (norm / k) ** (1 / e)) if k else norm
        cdef Py_ssize_t j
        while s > 0:
            pull = k * s ** (e - 1)
            lower = s - (s + pull * s - norm) / (1 + e * pull)
            if not lower < s:
                break
            s = lower
        for j in range(self.size):
            out[j] = v[j] * (s / norm) if norm else 0
        return 0


cdef class Chain(Prox):
    """l1 * |u|_1 + tv * sum(|u[j + 1] - u[j]|), by dynamic programming in linear time.

    The least cost of u[:j + 1], as a function of u[j], has a piecewise linear derivative.
    Passing to j + 1 clips that to [-tv, tv], which drops knots from both ends of a queue.
    """

    cdef double l1, tv
    # At each knot: its place, and the jumps of the derivative's slope and intercept.
    cdef double[::1] knot, slope_jump, level_jump, ceiling

    def __init__(self, size, l1, tv):
        super().__init__(size)
        self.l1, self.tv = l1, tv
        self.knot, self.slope_jump, self.level_jump, self.ceiling = np.empty((4, 2 * size + 1))

    cdef int apply(self, const double* v, double step, double* out) except -1 nogil:
        cdef Py_ssize_t n = self.size, first = n + 1, last = n, j
        cdef double most = 0, bound, edge, a, b, right_a, right_b
        for j in range(n):
            most += 2 * fabs(v[j])
        # A stronger penalty gives the same constant, with more rounding.
        bound = min(step * self.tv, most)
        for j in range(n):
            edge = bound if j else 0
            a, b, right_a, right_b = 1, -v[j] - edge, 1, -v[j] + edge
            if j == n - 1:
                bound = 0
            while first <= last and a * self.knot[first] + b < -bound:
                a, b = a + self.slope_jump[first], b + self.level_jump[first]
                first += 1
            while first <= last and right_a * self.knot[last] + right_b > bound:
                right_a, right_b = right_a - self.slope_jump[last], right_b - self.level_jump[last]
                last -= 1
            first, last = first - 1, last + 1
            self.knot[first] = out[j] = (-bound - b) / a
            self.knot[last] = self.ceiling[j] = (bound - right_b) / right_a
            self.slope_jump[first], self.level_jump[first] = a, b + bound
            self.slope_jump[last], self.level_jump[last] = -right_a, bound - right_b
        for j in range(n - 2, -1, -1):
            out[j] = clip(out[j + 1], out[j], self.ceiling[j])
        for j in range(n):
            out[j] = soft(out[j], step * self.l1)
        return 0

    cdef double slope(self, Py_ssize_t i, const double* base, const double* lead, double t,
                      double step) except? -1 nogil:
        """Each absolute value is smoothed on its own, so only the neighbours count."""
        cdef double x = base[i] + t * lead[i], total = clip(x / step, -self.l1, self.l1)
        if i > 0:
            total += clip((x - base[i - 1] - t * lead[i - 1]) / step, -self.tv, self.tv)
        if i + 1 < self.size:
            total += clip((x - base[i + 1] - t * lead[i + 1]) / step, -self.tv, self.tv)
        return total


cdef class NormWithSquares(Prox):
    """strength * |u| + sum(curvature * u**2 / 2 - pull * u)"""

    cdef double strength
    cdef const double[::1] curvature, pull
    cdef double[::1] steps

    def __init__(self, strength, curvature, pull):
        super().__init__(len(pull))
        self.strength, self.curvature, self.pull = strength, curvature, pull
        self.steps = np.empty(len(pull))

    cdef int apply(self, const double* v, double step, double* out) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            self.steps[j] = step / (1 + step * self.curvature[j])
            out[j] = self.steps[j] * (v[j] / step + self.pull[j])
        shrink_group(out, &self.steps[0], self.size, self.strength)
        return 0
