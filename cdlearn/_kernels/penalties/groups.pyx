"""Penalties on the Euclidean norms of consecutive blocks of coordinates."""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

from .penalty cimport Penalty, Piece, block_size, soft


cdef inline double _norm(const double* v, Py_ssize_t size, double threshold) noexcept nogil:
    """The norm of soft(v, threshold)."""
    cdef Py_ssize_t j
    cdef double squares = 0
    for j in range(size):
        squares += soft(v[j], threshold) ** 2
    return sqrt(squares)


cdef void shrink_group(double* z, const double* step, Py_ssize_t size, double strength,
                       double ridge) noexcept nogil:
    """z = argmin strength * |u| + ridge * |u|**2 / 2 + sum((u - z)**2 / (2 * step)).

    The norm t of u solves sum((z / (t + step * (strength + ridge * t)))**2) = 1. To the power
    -1/2 the sum is concave and nearly linear in t, so Newton's method rises to the root in a few
    steps. Zero steps need zero z.
    """
    cdef Py_ssize_t j, _trial
    cdef double longest = 0, t, total, slope, inverse, rise
    for j in range(size):
        longest = max(longest, step[j])
    t = max(_norm(z, size, 0) - strength * longest, 0) / (1 + ridge * longest)
    for _trial in range(60 if strength else 0):
        total = slope = 0
        for j in range(size):
            if z[j] != 0:
                inverse = 1 / (t + step[j] * (strength + ridge * t))
                total += (z[j] * inverse) ** 2
                slope += (z[j] * inverse) ** 2 * inverse * (1 + step[j] * ridge)
        if total <= 1:
            break
        rise = total * (sqrt(total) - 1) / slope
        t += rise
        if rise <= 1e-9 * t:
            break
    for j in range(size):
        z[j] = z[j] / (1 + step[j] * (strength / t + ridge)) if t else 0


@cython.final
cdef class SparseGroup(Penalty):
    """h_g(x) = strength * (l1 * |x|_1 + weights[g] * (group * |x|_2 + ridge * |x|_2**2 / 2)).

    Block g is x[edges[g]:edges[g + 1]].
    """

    cdef double l1, group, ridge
    cdef const Py_ssize_t[::1] edge

    def __init__(self, double l1, double group, double ridge, weights, edges):
        super().__init__(weights)
        self.l1, self.group, self.ridge = l1, group, ridge
        self.edge = self.edges = edges
        self.bounds = &self.edge[0]

    cdef void prox_block(self, Py_ssize_t g, double* z, const double* step) noexcept nogil:
        cdef Py_ssize_t j, size = block_size(self, g)
        cdef double scale = self.strength * self.weight[g]
        for j in range(size):
            z[j] = soft(z[j], step[j] * (self.strength * self.l1))
        shrink_group(z, step, size, scale * self.group, scale * self.ridge)

    cdef double change_block(self, Py_ssize_t g, const double* old,
                             const double* new) noexcept nogil:
        cdef Py_ssize_t j, size = block_size(self, g)
        cdef double lasso = 0, squares = 0, norms = _norm(old, size, 0) + _norm(new, size, 0)
        for j in range(size):
            lasso += fabs(new[j]) - fabs(old[j])
            squares += (new[j] - old[j]) * (new[j] + old[j])
        if norms == 0:
            return 0
        return self.strength * (self.l1 * lasso + self.weight[g] * (
            self.group * (squares / norms) + self.ridge * squares / 2))

    cdef double dual_norm(self, Py_ssize_t g, const double* v) noexcept nogil:
        """The root of |soft(v, s * l1)| - s * group, to which Newton's method rises."""
        cdef Py_ssize_t j, size = block_size(self, g)
        cdef double group = self.weight[g] * self.group, s = 0, norm, total, rise
        while (norm := _norm(v, size, s * self.l1)) > s * group:
            total = 0
            for j in range(size):
                total += fabs(soft(v[j], s * self.l1))
            rise = (norm - s * group) / (group + self.l1 * total / norm)
            if self.l1 == 0 or not s + rise > s:
                return s + rise
            s += rise
        return s

    cdef double conjugate(self, Py_ssize_t g, const double* v) noexcept nogil:
        cdef double scale = self.strength * self.weight[g]
        if scale * self.ridge == 0:
            return Penalty.conjugate(self, g, v)
        cdef double norm = _norm(v, block_size(self, g), self.strength * self.l1)
        return soft(norm, scale * self.group) ** 2 / (2 * scale * self.ridge)

    cdef void expand_block(self, Py_ssize_t g, const double* x, Piece* pieces,
                           double* radial) noexcept nogil:
        cdef Py_ssize_t j, size = block_size(self, g)
        cdef double scale = self.strength * self.weight[g], l1 = self.strength * self.l1
        cdef double group = scale * self.group, norm = _norm(x, size, 0)
        if size == 1:
            l1, group = l1 + group, 0
        cdef double bend = group / norm if norm else 0, curvature = bend + scale * self.ridge
        for j in range(size):
            pieces[j] = Piece(copysign(l1, x[j]) + curvature * x[j], curvature, -INFINITY, INFINITY)
            radial[j] = sqrt(bend) * (x[j] / norm) if norm else 0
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
            overlap += x[j] * proposal[j]
        if overlap <= 0 < self.strength * self.weight[g] * self.group:
            for j in range(size):
                proposal[j] = 0

    def radii(self):
        return self.l1 + self.group * self.weights

    def unpenalised(self):
        return (self.l1 + (self.group + self.ridge) * self.weights == 0).nonzero()[0]
