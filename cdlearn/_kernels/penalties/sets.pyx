"""Convex sets as penalties: zero inside, and infinite outside. A plain box is an `ElasticNet`.

The proximal map is a projection, in which only ratios of steps count, and the conjugate is the
set's support function.
"""

import numpy as np
from scipy.linalg import solve_triangular

from libc.float cimport DBL_DIG, DBL_EPSILON, DBL_MAX_10_EXP
from libc.math cimport INFINITY, copysign, fabs, isfinite, sqrt

from ..data.scans import inner, norm
from .jacobian import Jacobian

from ..simd cimport plain_axpy, plain_dot
from .coupled cimport SingleBlock
from .groups cimport shrink_group
from .penalty cimport clip

# A point this near to a set, beside its own norm, counts as inside.
INSIDE = 1e-9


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


cdef class Constraint(SingleBlock):
    """A subclass's `support(c)` is the largest c @ x in the set. Where v projects to w, its
    `face(v, w)` gives the coordinates that no bound holds, and the set's normal.
    """

    def __cinit__(self):
        self.has_constraints = True

    def dual(self, c, noise):
        return 1.0, self.support(c - c.clip(-noise, noise))

    def split(self, v, step):
        is_free, normal = self.face(v, w := self.proximal(v, step))
        # v - w loses digits where w is large, so only its part along the normal is kept.
        normal = normal * is_free
        level = inner(normal, v - w) / (inner(normal, step * normal) or 1.0)
        return w, np.where(is_free, level * normal, (v - w) / step)

    def jacobian(self, v, step, w):
        """For a flat face, the projection on its directions."""
        is_free, normal = self.face(v, w)
        normal = normal * is_free * np.sqrt(step)
        return Jacobian(is_free.astype(float), normal[:, None] / (norm(normal) or 1), -1)


cdef class Sized(Constraint):
    """A ball, or a simplex whose mass is the `radius`."""

    cdef double radius

    def __init__(self, size, radius):
        super().__init__(size)
        self.radius = radius

    def take(self, chosen):
        """The same set in the chosen coordinates, the rest being zero."""
        return type(self)(len(chosen), self.radius)


cdef class InSimplex(Sized):
    is_sparse = True

    cdef void prox_block(self, Py_ssize_t g, double* z, const double* step) noexcept nogil:
        _to_simplex(z, step, self.size, self.radius)

    def support(self, c):
        return self.radius * float(c.max())

    def face(self, v, w):
        return w > 0, np.ones(len(w))

    def excess_correlation(self, c, w):
        return c - c[w > 0].max(initial=c.min())


cdef class InL1Ball(Sized):
    is_sparse = True

    cdef void prox_block(self, Py_ssize_t g, double* z, const double* step) noexcept nogil:
        cdef Py_ssize_t j
        cdef double* sizes = &self.scratch[0]
        cdef double total = 0
        for j in range(self.size):
            sizes[j] = fabs(z[j])
            total += sizes[j]
        if total > self.radius:
            _to_simplex(sizes, step, self.size, self.radius)
        for j in range(self.size):
            z[j] = copysign(sizes[j], z[j]) if sizes[j] else 0

    def support(self, c):
        return self.radius * float(np.abs(c).max())

    def face(self, v, w):
        is_inside = np.array_equal(v, w)
        return (w != 0) | is_inside, np.sign(w) * (not is_inside)

    def excess_correlation(self, c, w):
        return np.abs(c) - np.abs(c[w != 0]).max(initial=0)


cdef class InL2Ball(Sized):
    cdef void prox_block(self, Py_ssize_t g, double* z, const double* step) noexcept nogil:
        cdef Py_ssize_t j
        cdef double* inverse = &self.scratch[0]
        cdef double* normal = &self.spare[0]
        # By Moreau's identity the normal vector is a proximal point of the norm.
        for j in range(self.size):
            inverse[j] = step[0] / step[j]
            normal[j] = z[j] * inverse[j]
        shrink_group(normal, inverse, NULL, self.size, self.radius, 0)
        cdef double curvature = sqrt(plain_dot(normal, normal, self.size)) / self.radius
        for j in range(self.size):
            z[j] = z[j] / (1 + curvature / inverse[j]) if self.radius else 0

    def support(self, c):
        return self.radius * norm(c)

    def face(self, v, w):
        return np.full(len(w), self.radius > 0), w

    def jacobian(self, v, step, w):
        if norm(v) <= self.radius:
            return Jacobian(np.ones(len(w)))
        curvature = norm(self.split(v, step)[1]) / self.radius if self.radius else INFINITY
        kept = np.ones(len(w)) / (1 + step * curvature)
        radial = w * np.sqrt(kept * step)
        return Jacobian(kept, (np.sqrt(kept) * radial / (norm(radial) or 1))[:, None], -1)


cdef class InCutBox(Constraint):
    """lower <= x <= upper with normal @ x = total.

    The projection is clip(v - level * step * normal). Its product with the normal is piecewise
    linear and falls with the level, whose root Newton's method finds inside a shrinking bracket.
    """

    cdef const double[::1] lower, upper, normal
    cdef double[::1] direction
    cdef double total
    # The arrays above, and the range of normal * x where the normal is not zero.
    cdef tuple arrays, ranges
    cdef readonly bint has_gap

    def __init__(self, lower, upper, normal, total):
        super().__init__(len(normal))
        self.lower, self.upper, self.normal = self.arrays = lower, upper, normal
        self.total, self.direction, tied = total, self.spare, normal != 0
        least, most = np.sort([normal[tied] * lower[tied], normal[tied] * upper[tied]], axis=0)
        slack = [len(ends) * DBL_EPSILON * np.abs(ends).sum() for ends in (least, most)]
        if not least.sum() - slack[0] <= total <= most.sum() + slack[1]:
            raise ValueError(
                f"The penalty's set is empty: within its bounds normal @ w lies in "
                f"[{least.sum():g}, {most.sum():g}], but total is {total:g}."
            )
        # The equation may bound what the box does not, as it does in a simplex.
        if np.isfinite(least).all():
            most = np.minimum(most, least + (total - least.sum()))
        elif np.isfinite(most).all():
            least = np.maximum(least, most - (most.sum() - total))
        self.ranges = least, most
        self.has_gap = np.isfinite(np.concatenate([least, most, lower[~tied], upper[~tied]])).all()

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

    cdef void prox_block(self, Py_ssize_t g, double* z, const double* step) noexcept nogil:
        cdef Py_ssize_t j, _pass
        cdef double* v = &self.scratch[0]
        cdef double level, terms
        for j in range(self.size):
            self.direction[j], v[j] = step[j] / step[0] * self.normal[j], z[j]
        # A far point loses its digits, and each pass recovers as many as a double holds.
        for _pass in range(<int>(DBL_MAX_10_EXP / DBL_DIG)):
            level, terms = self.find_level(v, z), 0
            for j in range(self.size):
                terms += fabs(self.normal[j] * z[j])
            if level == 0 or fabs(self.excess(v, level, z)) <= 1e-14 * terms:
                break
            plain_axpy(&self.direction[0], -level, v, self.size)

    def face(self, v, w):
        lower, upper, normal = self.arrays
        return (lower < w) & (w < upper), normal

    def support(self, c):
        """A continuous knapsack: the total is spent where it earns most."""
        (lower, upper, normal), (least, most) = self.arrays, self.ranges
        tied = normal != 0
        rates = c[tied] / normal[tied]
        order = np.argsort(-rates)
        room = (most - least)[order]
        spent = (self.total - least.sum() - (np.cumsum(room) - room)).clip(0, room)
        loose = np.maximum(c * lower, c * upper)[~tied].sum()
        return inner(rates, least) + inner(rates[order], spent) + float(loose)


cdef class InAffineSet(Constraint):
    """matrix @ x = values. The equations may be redundant."""

    # The same equations as orthonormal rows. A move along one of the `directions` changes only
    # its own equation, and is the shortest that does so under steps in these `ratios`.
    cdef const double[:, ::1] rows, directions
    cdef const double[::1] levels
    cdef double[::1] ratios
    cdef object basis
    cdef bint is_uneven

    has_gap = False

    def __init__(self, matrix, values):
        super().__init__(matrix.shape[1])
        scales = np.abs(matrix).max(axis=1)
        scales[scales == 0] = 1
        matrix, values = matrix / scales[:, None], values / scales
        left, singular, right = np.linalg.svd(matrix, full_matrices=False)
        rank = np.count_nonzero(singular > max(matrix.shape) * DBL_EPSILON * singular[0])
        reached = left[:, :rank].T @ values
        if norm(values - left[:, :rank] @ reached) > INSIDE * norm(values):
            raise ValueError("The penalty's set is empty: its equations contradict each other.")
        self.directions = self.rows = np.ascontiguousarray(right[:rank])
        self.levels, self.basis = reached / singular[:rank], right[:rank].T
        self.ratios = np.ones(self.size)

    cdef int adopt(self, const double* step) except -1 nogil:
        """Factor the equations in the variables x / sqrt(step), if the steps' ratios are new."""
        cdef Py_ssize_t j
        cdef bint is_new = False
        for j in range(self.size):
            self.scratch[j] = step[j] / step[0]
            is_new |= self.scratch[j] != self.ratios[j]
        if is_new:
            with gil:
                self.ratios[:], roots = self.scratch, np.sqrt(self.scratch)
                self.basis, triangle = np.linalg.qr((self.rows * roots).T)
                moves = solve_triangular(triangle, self.basis.T, check_finite=False)
                self.directions, self.is_uneven = np.ascontiguousarray(moves * roots), True
        return 0

    cdef int prox_vector(self, double* z, const double* step, Py_ssize_t size) except -1 nogil:
        cdef Py_ssize_t k
        self.adopt(step)
        # A far point loses digits, and so do uneven steps. Further passes recover them.
        cdef double before, after = INFINITY if self.is_uneven else plain_dot(z, z, size)
        while True:
            for k in range(self.rows.shape[0]):
                plain_axpy(&self.directions[k, 0],
                           self.levels[k] - plain_dot(&self.rows[k, 0], z, size), z, size)
            before, after = after, plain_dot(z, z, size)
            if not before > 256 * after:
                return 0

    def split(self, v, step):
        return SingleBlock.split(self, v, step)

    def jacobian(self, v, step, w):
        self.proximal(v, step)
        return Jacobian(np.ones(len(w)), self.basis, -1)
