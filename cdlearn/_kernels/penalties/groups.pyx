"""Penalties on the Euclidean norms of consecutive blocks of coordinates."""

import numpy as np

from libc.math cimport INFINITY, copysign, fabs, sqrt

from .penalty cimport Penalty, Piece, block_size, soft


cdef void shrink_group(double* z, const double* step, const double* scales, Py_ssize_t size,
                       double strength, double ridge) noexcept nogil:
    """z = argmin strength * t + ridge * t**2 / 2 + sum((u - z)**2 / (2 * step)), t = |scales * u|.

    Zero steps need zero z. Scales of NULL stand for ones, and then t solves
    sum((z / (t + step * (strength + ridge * t)))**2) = 1. To the power -1/2 the sum is concave
    and nearly linear in t, so Newton's method rises to the root in a few steps.
    """
    cdef Py_ssize_t j, _trial
    cdef double longest = 0, shortest = INFINITY, total = 0, scale, length, t, slope, inverse, rise
    for j in range(size):
        scale = scales[j] if scales else 1
        longest, total = max(longest, step[j] * scale * scale), total + (z[j] * scale) ** 2
        shortest = min(shortest, step[j] * scale * scale)
    t = max(sqrt(total) - strength * longest, 0) / (1 + ridge * longest)
    if shortest == longest:
        # With equal steps, that is the root already.
        inverse = 1 / (1 + longest * (strength / t + ridge)) if t else 0
        for j in range(size):
            z[j] = z[j] * inverse if t else 0
        return
    for _trial in range(60 if strength else 0):
        total = slope = 0
        for j in range(size):
            if z[j] != 0:
                scale = scales[j] if scales else 1
                length = step[j] * scale * scale
                inverse = 1 / (t + length * (strength + ridge * t))
                total += (z[j] * scale * inverse) ** 2
                slope += (z[j] * scale * inverse) ** 2 * inverse * (1 + length * ridge)
        if total <= 1:
            break
        rise = total * (sqrt(total) - 1) / slope
        t += rise
        if rise <= 1e-9 * t:
            break
    for j in range(size):
        length = step[j] * scales[j] ** 2 if scales else step[j]
        z[j] = z[j] / (1 + length * (strength / t + ridge)) if t else 0


cdef class SparseGroup(Penalty):
    """h_g(x) = strength * (l1 * |u|_1 + weights[g] * (group * |u|_2 + ridge * |u|_2**2 / 2)).

    Block g is x[edges[g]:edges[g + 1]], and u = scales * x. A subclass may put another function
    in place of group * |u|_2, by overriding `shrink`, `rise`, `slope` and `curvature`.
    """

    def __init__(self, double l1, double group, double ridge, weights, edges, scales=None):
        super().__init__(weights)
        self.l1, self.group, self.ridge = l1, group, ridge
        self.edge = self.edges = edges
        self.bounds = &self.edge[0]
        self.scales = np.ones(edges[len(weights)]) if scales is None else scales

    cdef double norm(self, Py_ssize_t g, const double* x) noexcept nogil:
        """|u|_2"""
        cdef Py_ssize_t j
        cdef double squares = 0
        for j in range(block_size(self, g)):
            squares += (x[j] * self.scales[self.bounds[g] + j]) ** 2
        return sqrt(squares)

    cdef double dual_length(self, Py_ssize_t g, const double* v, double threshold) noexcept nogil:
        """The norm of soft(v / scales, threshold)."""
        cdef Py_ssize_t j
        cdef double squares = 0
        for j in range(block_size(self, g)):
            squares += soft(v[j] / self.scales[self.bounds[g] + j], threshold) ** 2
        return sqrt(squares)

    cdef void shrink(self, Py_ssize_t g, double* z, const double* step, double group,
                     double ridge) noexcept nogil:
        """The proximal map of group * |u|_2 + ridge * |u|_2**2 / 2."""
        shrink_group(z, step, &self.scales[self.bounds[g]], block_size(self, g), group, ridge)

    cdef double rise(self, double old, double new, double difference) noexcept nogil:
        """That of the term in |u|_2 between two norms, given their accurate difference."""
        return self.strength * self.group * difference

    cdef double slope(self, double norm) noexcept nogil:
        return self.strength * self.group

    cdef double curvature(self, double norm) noexcept nogil:
        return 0

    cdef void prox_block(self, Py_ssize_t g, double* z, const double* step) noexcept nogil:
        cdef Py_ssize_t j
        cdef double scale = self.strength * self.weight[g], l1 = self.strength * self.l1
        for j in range(block_size(self, g) if l1 else 0):
            z[j] = soft(z[j], step[j] * l1 * self.scales[self.bounds[g] + j])
        self.shrink(g, z, step, scale * self.group, scale * self.ridge)

    cdef double change_block(self, Py_ssize_t g, const double* old,
                             const double* new) noexcept nogil:
        cdef Py_ssize_t j
        cdef const double* scales = &self.scales[self.bounds[g]]
        cdef double lasso = 0, squares = 0, before = self.norm(g, old), after = self.norm(g, new)
        for j in range(block_size(self, g)):
            lasso += scales[j] * (fabs(new[j]) - fabs(old[j]))
            squares += scales[j] * (new[j] - old[j]) * (scales[j] * (new[j] + old[j]))
        if before + after == 0:
            return 0
        return self.strength * self.l1 * lasso + self.weight[g] * (
            self.rise(before, after, squares / (before + after))
            + self.strength * self.ridge * squares / 2)

    cdef double dual_norm(self, Py_ssize_t g, const double* v) noexcept nogil:
        """The root of |soft(v / scales, s * l1)| - s * group, to which Newton's method rises."""
        cdef Py_ssize_t j
        cdef double group = self.weight[g] * self.group, s = 0, norm, total, rise
        while (norm := self.dual_length(g, v, s * self.l1)) > s * group:
            total = 0
            for j in range(block_size(self, g) if self.l1 else 0):
                total += fabs(soft(v[j] / self.scales[self.bounds[g] + j], s * self.l1))
            rise = (norm - s * group) / (group + self.l1 * total / norm)
            if self.l1 == 0 or not s + rise > s:
                return s + rise
            s += rise
        return s

    cdef double conjugate(self, Py_ssize_t g, const double* v) noexcept nogil:
        cdef double scale = self.strength * self.weight[g]
        if scale * self.ridge == 0:
            return Penalty.conjugate(self, g, v)
        cdef double norm = self.dual_length(g, v, self.strength * self.l1)
        return soft(norm, scale * self.group) ** 2 / (2 * scale * self.ridge)

    cdef void expand_block(self, Py_ssize_t g, const double* x, Piece* pieces,
                           double* radial) noexcept nogil:
        cdef Py_ssize_t j, size = block_size(self, g)
        cdef const double* scales = &self.scales[self.bounds[g]]
        cdef double l1 = self.strength * self.l1, norm = self.norm(g, x)
        cdef double ridge = self.strength * self.weight[g] * self.ridge, square
        cdef double group = self.weight[g] * self.slope(norm)
        # The curvatures along u, and at right angles to it.
        cdef double along = self.weight[g] * self.curvature(norm), across = 0
        if size == 1:
            l1, group = l1 + group, 0
        elif norm:
            across = group / norm
        for j in range(size):
            square = scales[j] * scales[j]
            pieces[j] = Piece(copysign(l1 * scales[j], x[j]) + (across + ridge) * square * x[j],
                              ((along if size == 1 else across) + ridge) * square,
                              -INFINITY, INFINITY)
            radial[j] = sqrt(across - along) * square * (x[j] / norm) if across else 0
            if l1 > 0 or (norm == 0 and group > 0):
                pieces[j].lower = -INFINITY if x[j] < 0 else 0
                pieces[j].upper = INFINITY if x[j] > 0 else 0

    cdef void confine_block(self, Py_ssize_t g, const double* x, double* proposal) noexcept nogil:
        """A group that would turn round has passed its kink, and stops there."""
        cdef Py_ssize_t j, size = block_size(self, g)
        cdef double overlap = 0
        for j in range(size):
            if self.strength * self.l1 > 0 and not x[j] * proposal[j] > 0:
                proposal[j] = 0
            overlap += x[j] * proposal[j] * self.scales[self.bounds[g] + j] ** 2
        if overlap <= 0 < self.strength * self.weight[g] * self.group:
            for j in range(size):
                proposal[j] = 0

    def radii(self):
        least = np.minimum.reduceat(self.scales, np.delete(self.edges, -1))
        return (self.l1 + self.group * self.weights) * least

    def unpenalised(self):
        return (self.l1 + (self.group + self.ridge) * self.weights == 0).nonzero()[0]
