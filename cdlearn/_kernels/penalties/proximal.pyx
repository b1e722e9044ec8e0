"""Proximal maps of whole vectors: argmin g(u) + sum((u - v)**2 / (2 * step)).

Each object has scratch space, and so serves one thread. `projections` has the maps of sets. The
terms of `_solvers/composite` are subclasses, which add what need not be compiled.
"""

import numpy as np

from libc.math cimport exp, fabs, log, sqrt

from .groups cimport shrink_group
from .penalty cimport clip, soft
from ..simd cimport plain_dot


cdef class Prox:
    """The map of a function g on vectors of one size."""

    def __init__(self, Py_ssize_t size):
        self.size = size
        self.point, self.mapped, self.even_steps, self.scratch = np.zeros((4, size))

    cdef int apply(self, const double* v, const double* step, double* out) except -1 nogil:
        """out = prox(v), with a step for each entry; v and out must not overlap."""
        return 0

    cdef int apply_evenly(self, const double* v, double step, double* out) except -1 nogil:
        if self.even_steps[0] != step:
            self.even_steps[:] = step
        return self.apply(v, &self.even_steps[0], out)

    cdef double slope(self, Py_ssize_t i, const double* base, const double* lead, double t,
                      double step) except? -1 nogil:
        """Entry i of the gradient of g, smoothed by `step`, at base + t * lead."""
        cdef Py_ssize_t j
        for j in range(self.size):
            self.point[j] = base[j] + t * lead[j]
        self.apply_evenly(&self.point[0], step, &self.mapped[0])
        return (self.point[i] - self.mapped[i]) / step

    def proximal(self, const double[::1] v, step):
        """The map at v, for one step or for one for each entry."""
        result = np.empty(self.size)
        cdef double[::1] out = result
        cdef const double[::1] steps = np.full(self.size, step, dtype=np.float64)
        self.apply(&v[0], &steps[0], &out[0])
        return result


cdef class Callback(Prox):
    """For a subclass that overrides `prox` in Python. The steps must be equal."""

    cdef int apply(self, const double* v, const double* step, double* out) except -1 nogil:
        with gil:
            np.asarray(<double[:self.size]>out)[:] = self.proximal(
                np.asarray(<double[:self.size]><double*>v), step[0]
            )
        return 0


cdef class Separable(Prox):
    """l1 * |u|_1 + l2 * |u|**2 / 2"""

    cdef readonly double l1, l2

    def __init__(self, size, l1, l2):
        super().__init__(size)
        self.l1, self.l2 = l1, l2

    cdef int apply(self, const double* v, const double* step, double* out) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            out[j] = soft(v[j], step[j] * self.l1) / (1 + step[j] * self.l2)
        return 0

    cdef double slope(self, Py_ssize_t i, const double* base, const double* lead, double t,
                      double step) except? -1 nogil:
        cdef double x = base[i] + t * lead[i]
        return (clip(x / step, -self.l1, self.l1) + self.l2 * x) / (1 + step * self.l2)


cdef class Groups(Prox):
    """l1 * |u|_1 + sum(strengths[g] * |u[labels == g]|)"""

    cdef readonly double l1
    # Group g is order[edges[g]:edges[g + 1]].
    cdef const Py_ssize_t[::1] order, edges
    cdef const double[::1] strengths
    cdef double[::1] steps

    def __init__(self, l1, labels, strengths):
        super().__init__(len(labels))
        self.l1, self.strengths, self.order = l1, strengths, np.argsort(labels, kind="stable")
        self.edges = np.append(0, np.cumsum(np.bincount(labels))).astype(np.intp)
        self.steps = np.empty(self.size)

    cdef int apply(self, const double* v, const double* step, double* out) except -1 nogil:
        cdef Py_ssize_t k, g
        for k in range(self.size):
            self.steps[k] = step[self.order[k]]
            self.scratch[k] = soft(v[self.order[k]], self.steps[k] * self.l1)
        for g in range(self.strengths.shape[0]):
            k = self.edges[g]
            shrink_group(&self.scratch[k], &self.steps[k], NULL, self.edges[g + 1] - k,
                         self.strengths[g], 0)
        for k in range(self.size):
            out[self.order[k]] = self.scratch[k]
        return 0


cdef class Power(Prox):
    """strength * |u|**power, for a power of at least two."""

    cdef readonly double strength, power

    def __init__(self, size, strength, power):
        super().__init__(size)
        self.strength, self.power = strength, power

    cdef int apply(self, const double* v, const double* step, double* out) except -1 nogil:
        # The answer is the ridge's for a curvature of strength * power * |u|**(power - 2). The
        # logarithm of the mismatch has a slope of at least one, which gives Newton a bracket.
        cdef double factor = self.strength * self.power, e = self.power - 2
        cdef double curvature = min(factor * plain_dot(v, v, self.size) ** (e / 2), 1e150)
        cdef double low = 0, high = curvature, squares, shrunk, excess
        cdef Py_ssize_t j, _trial
        for _trial in range(200):
            squares = shrunk = 0
            for j in range(self.size):
                out[j] = v[j] / (1 + step[j] * curvature)
                squares += out[j] * out[j]
                shrunk += out[j] * (v[j] - out[j]) / (1 + step[j] * curvature)
            if squares == 0 or curvature == 0:
                break
            excess = log(curvature / factor) - e / 2 * log(squares)
            low, high = (low, curvature) if excess > 0 else (curvature, high)
            if fabs(excess) < 1e-15 or high - low <= 1e-15 * high:
                break
            curvature *= exp(-excess / (1 + e * shrunk / squares))
            if not low < curvature < high:
                curvature = sqrt(low) * sqrt(high) if low else high / 2
        return 0


cdef class Chain(Prox):
    """l1 * |u|_1 + tv * sum(|u[j + 1] - u[j]|), by dynamic programming in linear time.

    The least cost of u[:j + 1], as a function of u[j], has a piecewise linear derivative.
    Passing to j + 1 clips that to [-tv, tv], which drops knots from both ends of a queue.
    The steps must be equal.
    """

    cdef readonly double l1, tv
    # At each knot: its place, and the jumps of the derivative's slope and intercept.
    cdef double[::1] knot, slope_jump, level_jump, ceiling

    def __init__(self, size, l1, tv):
        super().__init__(size)
        self.l1, self.tv = l1, tv
        self.knot, self.slope_jump, self.level_jump, self.ceiling = np.empty((4, 2 * size + 1))

    cdef int apply(self, const double* v, const double* step, double* out) except -1 nogil:
        cdef Py_ssize_t n = self.size, first = n + 1, last = n, j
        cdef double most = 0, bound, edge, a, b, right_a, right_b
        for j in range(n):
            most += 2 * fabs(v[j])
        # A stronger penalty gives the same constant, with more rounding.
        bound = min(step[0] * self.tv, most)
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
            out[j] = soft(out[j], step[0] * self.l1)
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
    """strength * |u| + sum(curvature * u**2 / 2 - linear * u)"""

    cdef double strength
    cdef const double[::1] curvature, linear

    def __init__(self, strength, curvature, linear):
        super().__init__(len(linear))
        self.strength, self.curvature, self.linear = strength, curvature, linear

    cdef int apply(self, const double* v, const double* step, double* out) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            self.scratch[j] = step[j] / (1 + step[j] * self.curvature[j])
            out[j] = self.scratch[j] * (v[j] / step[j] + self.linear[j])
        shrink_group(out, &self.scratch[0], NULL, self.size, self.strength, 0)
        return 0
