"""Projections on convex sets: the proximal maps of their indicators, whatever the step."""

from libc.math cimport INFINITY, copysign, fabs, isfinite, sqrt

from .proximal cimport Prox, clip
from ..simd cimport plain_axpy, plain_dot


cdef void _to_simplex(double* u, Py_ssize_t size, double mass) noexcept nogil:
    """u = max(u - level, 0), summing to `mass`. The level rises as entries fall below it."""
    cdef Py_ssize_t j, count
    cdef double top = u[0], level = -mass, total
    for j in range(size):
        top = max(top, u[j])
    # Measured from the top, the entries that count are no larger than the mass.
    for j in range(size):
        u[j] -= top
    while True:
        total, count = -mass, 0
        for j in range(size):
            if u[j] > level:
                total += u[j]
                count += 1
        if count == 0 or not total / count > level:
            break
        level = total / count
    for j in range(size):
        u[j] = max(u[j] - level, 0)


cdef class Sized(Prox):
    """A set that one number describes."""

    cdef double radius

    def __init__(self, size, radius):
        super().__init__(size)
        self.radius = radius


cdef class OnSimplex(Sized):
    cdef int apply(self, const double* v, double step, double* out) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            out[j] = v[j]
        _to_simplex(out, self.size, self.radius)
        return 0


cdef class OnL1Ball(Sized):
    cdef int apply(self, const double* v, double step, double* out) except -1 nogil:
        cdef Py_ssize_t j
        cdef double total = 0
        for j in range(self.size):
            out[j] = fabs(v[j])
            total += out[j]
        if total > self.radius:
            _to_simplex(out, self.size, self.radius)
        for j in range(self.size):
            out[j] = copysign(out[j], v[j]) if out[j] else 0
        return 0


cdef class OnL2Ball(Sized):
    cdef int apply(self, const double* v, double step, double* out) except -1 nogil:
        cdef Py_ssize_t j
        cdef double norm = sqrt(plain_dot(v, v, self.size))
        cdef double factor = self.radius / norm if norm > self.radius else 1
        for j in range(self.size):
            out[j] = factor * v[j]
        return 0


cdef class OnBox(Prox):
    """lower <= u <= upper with normal @ u = total, which must not be empty.

    The answer is clip(v - level * normal). Its product with the normal is piecewise linear and
    falls with the level, whose root Newton's method finds inside a shrinking bracket.
    """

    cdef const double[::1] lower, upper, normal
    cdef double total

    def __init__(self, lower, upper, normal, total):
        super().__init__(len(normal))
        self.lower, self.upper, self.normal, self.total = lower, upper, normal, total

    cdef double excess(self, const double* v, double level, double* out) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            out[j] = clip(v[j] - level * self.normal[j], self.lower[j], self.upper[j])
        return plain_dot(out, &self.normal[0], self.size) - self.total

    cdef (double, double) piece(self, const double* v, double level, double sign) noexcept nogil:
        """Going in the direction of `sign`: how fast the excess changes, and up to what level."""
        cdef Py_ssize_t j
        cdef double rate = 0, end = INFINITY, a, enters, leaves
        for j in range(self.size):
            a = sign * self.normal[j]
            if a != 0:
                enters, leaves = (v[j] - self.upper[j]) / a, (v[j] - self.lower[j]) / a
                if a < 0:
                    enters, leaves = leaves, enters
                if sign * level < enters:
                    end = min(end, enters)
                elif sign * level < leaves:
                    end, rate = min(end, leaves), rate + a * a
        return rate, sign * end

    cdef int apply(self, const double* v, double step, double* out) except -1 nogil:
        cdef double level = 0, low = -INFINITY, high = INFINITY, excess, sign, rate, end
        cdef Py_ssize_t _trial
        # Each trial passes at least one of the 2 * size kinks.
        for _trial in range(2 * self.size + 2):
            excess = self.excess(v, level, out)
            sign = copysign(1, excess)
            rate, end = self.piece(v, level, sign)
            if excess == 0 or (rate == 0 and not isfinite(end)):
                break
            level += excess / rate
            if sign * level <= sign * end:
                self.excess(v, level, out)
                break
            low, high = (end, high) if sign > 0 else (low, end)
            if not low < level < high:
                level = (low + high) / 2 if isfinite(high - low) else end
        return 0


cdef class OnAffineSet(Prox):
    """rows @ u = levels, for orthonormal rows."""

    cdef const double[:, ::1] rows
    cdef const double[::1] levels

    def __init__(self, rows, levels):
        super().__init__(rows.shape[1])
        self.rows, self.levels = rows, levels

    cdef int apply(self, const double* v, double step, double* out) except -1 nogil:
        cdef Py_ssize_t j, k
        for j in range(self.size):
            out[j] = v[j]
        for k in range(self.rows.shape[0]):
            plain_axpy(&self.rows[k, 0],
                       self.levels[k] - plain_dot(&self.rows[k, 0], out, self.size), out, self.size)
        return 0
