"""Projections on convex sets: the proximal maps of their indicators. Only ratios of steps count."""

import numpy as np

from libc.math cimport INFINITY, copysign, fabs, isfinite, sqrt
from libc.string cimport memcpy

from .groups cimport shrink_group
from .penalty cimport clip
from .proximal cimport Prox
from ..simd cimport plain_axpy, plain_dot

# Projecting a far point on an equation loses digits. Each further pass recovers about 16 of them.
cdef Py_ssize_t MOST_PASSES = 20


cdef void _to_simplex(double* u, const double* step, Py_ssize_t size, double mass) noexcept nogil:
    """u = max(u - level * step, 0), summing to `mass`. The level rises as entries drop out."""
    cdef Py_ssize_t j
    cdef double level, total, weight, largest = INFINITY
    # Entries far above the mass lose its digits, so the level is found again from what is left.
    while largest > 16 * mass + 1e-290:
        level, largest = -INFINITY, 0
        for j in range(size):
            level = max(level, (u[j] - mass) / step[j])
        while True:
            total, weight = -mass, 0
            for j in range(size):
                if u[j] > level * step[j]:
                    total += u[j]
                    weight += step[j]
            if weight == 0 or not total / weight > level:
                break
            level = total / weight
        for j in range(size):
            if u[j] >= level * step[j] - 1e-15 * fabs(u[j]) and isfinite(u[j]):
                largest = max(largest, fabs(u[j]))
            u[j] -= level * step[j]
    for j in range(size):
        u[j] = max(u[j], 0)


cdef class Sized(Prox):
    """A ball, or a simplex whose mass is the `radius`."""

    cdef readonly double radius

    def __init__(self, size, radius):
        super().__init__(size)
        self.radius = radius


cdef class OnSimplex(Sized):
    cdef int apply(self, const double* v, const double* step, double* out) except -1 nogil:
        memcpy(out, v, self.size * sizeof(double))
        _to_simplex(out, step, self.size, self.radius)
        return 0


cdef class OnL1Ball(Sized):
    cdef int apply(self, const double* v, const double* step, double* out) except -1 nogil:
        cdef Py_ssize_t j
        cdef double total = 0
        for j in range(self.size):
            out[j] = fabs(v[j])
            total += out[j]
        if total > self.radius:
            _to_simplex(out, step, self.size, self.radius)
        for j in range(self.size):
            out[j] = copysign(out[j], v[j]) if out[j] else 0
        return 0


cdef class OnL2Ball(Sized):
    cdef int apply(self, const double* v, const double* step, double* out) except -1 nogil:
        cdef Py_ssize_t j
        cdef double* inverse = &self.scratch[0]
        # By Moreau's identity the normal vector is a proximal point of the norm.
        for j in range(self.size):
            inverse[j] = step[0] / step[j]
            out[j] = v[j] * inverse[j]
        shrink_group(out, inverse, NULL, self.size, self.radius, 0)
        cdef double curvature = sqrt(plain_dot(out, out, self.size)) / self.radius
        for j in range(self.size):
            out[j] = v[j] / (1 + curvature / inverse[j]) if self.radius else 0
        return 0


cdef class OnBox(Prox):
    """lower <= u <= upper with normal @ u = total, which must not be empty.

    The answer is clip(v - level * step * normal). Its product with the normal is piecewise linear
    and falls with the level, whose root Newton's method finds inside a shrinking bracket.
    """

    cdef const double[::1] lower, upper, normal
    cdef double[::1] direction
    cdef double total

    def __init__(self, lower, upper, normal, total):
        super().__init__(len(normal))
        self.lower, self.upper, self.normal, self.total = lower, upper, normal, total
        self.direction = np.empty(self.size)

    cdef double excess(self, const double* v, double level, double* out) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            out[j] = clip(v[j] - level * self.direction[j], self.lower[j], self.upper[j])
        return plain_dot(out, &self.normal[0], self.size) - self.total

    cdef (double, double) segment(self, const double* v, double level, double sign) noexcept nogil:
        """Going in the direction of `sign`: how fast the excess changes, and up to what level."""
        cdef Py_ssize_t j
        cdef double rate = 0, end = INFINITY, a, enters, leaves
        for j in range(self.size):
            a = sign * self.direction[j]
            if a != 0:
                enters, leaves = (v[j] - self.upper[j]) / a, (v[j] - self.lower[j]) / a
                if a < 0:
                    enters, leaves = leaves, enters
                if sign * level < enters:
                    end = min(end, enters)
                elif sign * level < leaves:
                    end, rate = min(end, leaves), rate + self.direction[j] * self.normal[j]
        return rate, sign * end

    cdef double find_level(self, const double* v, double* out) noexcept nogil:
        """Returns the root, and writes the point there."""
        cdef double level = 0, low = -INFINITY, high = INFINITY, excess, sign, rate, end
        cdef Py_ssize_t _trial
        # Each trial passes at least one of the 2 * size kinks.
        for _trial in range(2 * self.size + 2):
            excess = self.excess(v, level, out)
            sign = copysign(1, excess)
            rate, end = self.segment(v, level, sign)
            if excess == 0 or (rate == 0 and not isfinite(end)):
                break
            level += excess / rate
            if sign * level <= sign * end:
                self.excess(v, level, out)
                break
            low, high = (end, high) if sign > 0 else (low, end)
            if not low < level < high:
                level = (low + high) / 2 if isfinite(high - low) else end
        return level

    cdef int apply(self, const double* v, const double* step, double* out) except -1 nogil:
        cdef Py_ssize_t j, _pass
        cdef double level, terms
        for j in range(self.size):
            self.direction[j], self.scratch[j] = step[j] / step[0] * self.normal[j], v[j]
        for _pass in range(MOST_PASSES):
            level, terms = self.find_level(&self.scratch[0], out), 0
            for j in range(self.size):
                terms += fabs(self.normal[j] * out[j])
            if level == 0 or fabs(self.excess(&self.scratch[0], level, out)) <= 1e-14 * terms:
                break
            plain_axpy(&self.direction[0], -level, &self.scratch[0], self.size)
        return 0


cdef class OnAffineSet(Prox):
    """rows @ u = levels, for orthonormal rows. The steps must be equal."""

    cdef const double[:, ::1] rows
    cdef const double[::1] levels

    def __init__(self, rows, levels):
        super().__init__(rows.shape[1])
        self.rows, self.levels = rows, levels

    cdef int apply(self, const double* v, const double* step, double* out) except -1 nogil:
        cdef Py_ssize_t k, _pass, n = self.size
        cdef double before
        memcpy(out, v, n * sizeof(double))
        for _pass in range(MOST_PASSES):
            before = plain_dot(out, out, n)
            for k in range(self.rows.shape[0]):
                plain_axpy(&self.rows[k, 0], self.levels[k] - plain_dot(&self.rows[k, 0], out, n),
                           out, n)
            if before <= 256 * plain_dot(out, out, n):
                break
        return 0
