"""The sparse-group penalty, on consecutive blocks of coordinates, and its optimality."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

from .penalty cimport Penalty, Piece

# A group at zero is worth a look once its pull reaches this part of its threshold.
cdef double NEARLY_ACTIVE = 0.5


cdef inline double _soft(double z, double threshold) noexcept nogil:
    return z - min(max(z, -threshold), threshold)


cdef inline double _norm(const double* v, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t j
    cdef double squares = 0
    for j in range(size):
        squares += v[j] * v[j]
    return sqrt(squares)


cdef void shrink_group(double* z, const double* step, Py_ssize_t size,
                       double strength) noexcept nogil:
    """z = argmin strength * |u| + sum((u - z)**2 / (2 * step)). Zero steps need zero z.

    The norm t of u solves sum((z / (t + step * strength))**2) = 1. To the power -1/2 the sum
    is concave and nearly linear in t, so Newton's method rises to the root in a few steps.
    """
    if strength == 0:
        return
    cdef Py_ssize_t j, _trial
    cdef double longest = 0, t, total, slope, inverse, rise
    for j in range(size):
        longest = max(longest, step[j])
    t = max(_norm(z, size) - strength * longest, 0)
    for _trial in range(60):
        total = slope = 0
        for j in range(size):
            if z[j] != 0:
                inverse = 1 / (t + step[j] * strength)
                total += (z[j] * inverse) ** 2
                slope += (z[j] * inverse) ** 2 * inverse
        if total <= 1:
            break
        rise = total * (sqrt(total) - 1) / slope
        t += rise
        if rise <= 1e-9 * t:
            break
    for j in range(size):
        z[j] = z[j] * t / (t + step[j] * strength) if t else 0


@cython.final
cdef class SparseGroup(Penalty):
    """h_g(x_g) = l1 * |x_g|_1 + strengths[g] * |x_g|_2, with x_g = x[edges[g]:edges[g + 1]]."""

    cdef readonly double l1
    cdef readonly object strengths, edges
    cdef const double[::1] strength
    cdef const Py_ssize_t[::1] edge

    def __init__(self, double l1, strengths, edges):
        self.l1 = l1
        self.strength, self.edge = self.strengths, self.edges = strengths, edges
        self.bounds = &self.edge[0]

    cdef void prox_block(self, Py_ssize_t g, double* z, const double* step) noexcept nogil:
        cdef Py_ssize_t j, size = self.bounds[g + 1] - self.bounds[g]
        for j in range(size):
            z[j] = _soft(z[j], step[j] * self.l1)
        shrink_group(z, step, size, self.strength[g])

    cdef double change_block(self, Py_ssize_t g, const double* old,
                             const double* new) noexcept nogil:
        cdef Py_ssize_t j, size = self.bounds[g + 1] - self.bounds[g]
        cdef double lasso = 0, squares = 0, norms = _norm(old, size) + _norm(new, size)
        for j in range(size):
            lasso += fabs(new[j]) - fabs(old[j])
            squares += (new[j] - old[j]) * (new[j] + old[j])
        return self.l1 * lasso + self.strength[g] * (squares / norms) if norms else 0

    cdef Piece piece(self, Py_ssize_t i, double x, bint upwards) noexcept nogil:
        """Only the ends mean anything: h is smooth between them, but not quadratic."""
        if x != 0 and self.l1 == 0:
            return Piece(0, 0, -INFINITY, INFINITY)
        return Piece(0, 0, 0, INFINITY) if x > 0 or (x == 0 and upwards) else Piece(
            0, 0, -INFINITY, 0)

    def confine(self, const double[::1] x, double[::1] proposal) -> None:
        """A group that would turn round has passed its kink, and stops there."""
        cdef Py_ssize_t g, i
        cdef double overlap
        Penalty.confine(self, x, proposal)
        for g in range(self.strength.shape[0]):
            overlap = 0
            for i in range(self.bounds[g], self.bounds[g + 1]):
                overlap += x[i] * proposal[i]
            if overlap <= 0 < self.strength[g]:
                proposal[self.bounds[g]:self.bounds[g + 1]] = 0

    def add_derivatives(self, const double[::1] x, double[::1] slopes, double[:, ::1] hessian):
        cdef Py_ssize_t g, i, j, row = 0, first, column
        cdef double norm
        for g in range(self.strength.shape[0]):
            norm = _norm(&x[self.bounds[g]], self.bounds[g + 1] - self.bounds[g])
            first = row
            for i in range(self.bounds[g], self.bounds[g + 1]):
                if x[i] == 0:
                    continue
                if norm > 0:
                    slopes[row] += copysign(self.l1, x[i]) + self.strength[g] * (x[i] / norm)
                    hessian[row, row] += self.strength[g] / norm
                    column = first
                    for j in range(self.bounds[g], self.bounds[g + 1]):
                        if x[j] != 0:
                            hessian[row, column] -= (
                                self.strength[g] / norm * (x[i] / norm) * (x[j] / norm))
                            column += 1
                row += 1


@cython.final
cdef class GroupOptimality:
    """As `Optimality`, with groups in place of coordinates. `lasso` is the whole penalty."""

    cdef readonly double lasso, ridge, size, noise, alignment, conjugate, shrink, movement
    cdef readonly Py_ssize_t n_active, n_violating
    cdef readonly object candidates, urgency

    def __init__(self, SparseGroup penalty, const double[::1] w, const double[::1] g,
                 const double[::1] roots, double noise, double noise_growth):
        cdef Py_ssize_t j, k, n_near = 0, n_groups = penalty.strength.shape[0]
        for j in range(w.shape[0]):
            self.size += roots[j] * fabs(w[j])
        self.noise, self.shrink = noise + noise_growth * self.size, 1
        listed, urgencies = np.empty(n_groups, dtype=np.intp), np.empty(n_groups)
        cdef Py_ssize_t[::1] near = listed
        cdef double[::1] urgency = urgencies
        for k in range(n_groups):
            j = penalty.bounds[k]
            near[n_near] = k
            urgency[n_near] = self._add(&w[j], &g[j], &roots[j], penalty.bounds[k + 1] - j,
                                        penalty.l1, penalty.strength[k])
            n_near += urgency[n_near] > -INFINITY
        self.candidates, self.urgency = listed[:n_near], urgencies[:n_near]

    cdef inline double _add(self, const double* w, const double* g, const double* roots,
                            Py_ssize_t size, double l1, double strength) noexcept:
        """Add one group's terms, and return its urgency: minus infinity if it is far off."""
        cdef Py_ssize_t j
        cdef double norm = _norm(w, size), root = 0, near = 0, pull = 0, sure = 0, peak = 0
        cdef double slope, least
        for j in range(size):
            near += _soft(g[j], NEARLY_ACTIVE * l1) ** 2
        if norm == 0 and sqrt(near) <= NEARLY_ACTIVE * strength:
            return -INFINITY
        for j in range(size):
            slope = _soft(g[j], self.noise * roots[j])
            root, peak = max(root, roots[j]), max(peak, fabs(slope))
            pull, sure = pull + _soft(g[j], l1) ** 2, sure + _soft(slope, l1) ** 2
        if sqrt(sure) > strength and l1 + strength > 0:
            # |soft(s * g, l1)| is convex in s and zero at `least`, so it lies under its chord.
            least = l1 / peak
            self.shrink = min(self.shrink, least + (1 - least) * strength / sqrt(sure))
        if norm > 0:
            self.n_active += 1
            self.lasso += strength * norm
            for j in range(size):
                self.lasso += l1 * fabs(w[j])
                self.alignment += g[j] * w[j]
                slope = _soft(g[j], l1)
                if w[j] != 0:
                    slope = g[j] + copysign(l1, w[j]) + strength * (w[j] / norm)
                self.movement += (slope / roots[j]) ** 2 if roots[j] else 0
            return INFINITY
        if root == 0:
            return -INFINITY
        slope = (sqrt(pull) - strength if pull else peak - l1 - strength) / root
        if slope > 0:
            self.n_violating += 1
            self.movement += slope * slope
        return slope
