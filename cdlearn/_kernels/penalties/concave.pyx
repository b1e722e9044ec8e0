"""MCP and SCAD: penalties that rise like the Lasso's, bend, and level off.

Both have the slope alpha up to |x| = `bend`, which then falls evenly to zero at `level`. MCP
bends at zero and SCAD at alpha; both are level from concavity * alpha.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

from .penalty cimport Penalty, Piece

# A coordinate at zero is worth a look once its pull reaches this part of its threshold.
cdef double NEARLY_ACTIVE = 0.5


@cython.final
cdef class Concave(Penalty):
    """h_i(x) = weights[i] * pen(|x|)"""

    cdef readonly double alpha, bend, level, plateau
    cdef readonly object weights
    cdef const double[::1] _weights
    cdef double fall

    def __init__(self, double alpha, double bend, double level, weights):
        self.alpha, self.bend, self.level = alpha, bend, level
        self.fall, self.plateau = alpha / (level - bend), alpha * (bend + level) / 2
        self._weights = self.weights = weights

    def take(self, chosen):
        """The penalty on the chosen coordinates."""
        return Concave(self.alpha, self.bend, self.level, self.weights[chosen])

    def scaled(self, double factor):
        """The penalty with alpha multiplied by a factor."""
        return Concave(factor * self.alpha, factor * self.bend, factor * self.level, self.weights)

    cdef inline double slope(self, double t) noexcept nogil:
        """pen'(t)"""
        return min(max(self.fall * (self.level - t), 0), self.alpha)

    cdef inline double rise(self, double old, double new) noexcept nogil:
        """pen(new) - pen(old)"""
        cdef double a = min(max(old, self.bend), self.level)
        cdef double b = min(max(new, self.bend), self.level)
        return (self.alpha * (min(new, self.bend) - min(old, self.bend))
                + (b - a) * self.slope((a + b) / 2))

    cdef double prox(self, Py_ssize_t i, double z, double step) noexcept nogil:
        cdef double scale = step * self._weights[i], t = fabs(z)
        cdef double low = min(max(t - scale * self.alpha, 0), self.bend), high = max(t, self.level)
        if scale * self.fall >= 1:
            # The bend is concave, so the minimum lies on one side of it or the other.
            if scale * self.rise(low, high) + (high - low) * ((high + low) / 2 - t) < 0:
                return copysign(high, z)
        elif t >= self.level:
            return z
        elif t > self.bend + scale * self.alpha:
            return copysign((t - scale * self.fall * self.level) / (1 - scale * self.fall), z)
        return copysign(low, z) if low else 0

    cdef double change(self, Py_ssize_t i, double old, double new) noexcept nogil:
        return self._weights[i] * self.rise(fabs(old), fabs(new))

    cdef Piece piece(self, Py_ssize_t i, double x, bint upwards) noexcept nogil:
        """Only the ends mean anything: h is smooth between them, but not quadratic."""
        if self._weights[i] == 0:
            return Piece(0, 0, -INFINITY, INFINITY)
        return Piece(0, 0, 0, INFINITY) if x > 0 or (x == 0 and upwards) else Piece(
            0, 0, -INFINITY, 0)

    def add_derivatives(self, const double[::1] x, double[::1] slopes, double[:, ::1] hessian):
        cdef Py_ssize_t i, row = 0
        for i in range(x.shape[0]):
            if x[i] != 0:
                slopes[row] += copysign(self._weights[i] * self.slope(fabs(x[i])), x[i])
                if self.bend < fabs(x[i]) < self.level:
                    hessian[row, row] -= self._weights[i] * self.fall
                row += 1

    cdef inline double threshold(self, Py_ssize_t i, double root, bint is_exact) noexcept:
        """The pull that moves a coordinate from zero; less if it may jump to the plateau."""
        cdef double first_order = self.alpha * self._weights[i]
        if is_exact and 2 * self.plateau * root * root < self.alpha * first_order:
            return sqrt(2 * self.plateau * self._weights[i]) * root
        return first_order

    def strongest_pull(self, const double[::1] g, const double[::1] roots, bint is_exact):
        """The factor on alpha at which all penalised coordinates would rest at zero."""
        cdef Py_ssize_t i
        cdef double most = 0
        for i in range(g.shape[0]):
            if self.threshold(i, roots[i], is_exact) > 0:
                most = max(most, fabs(g[i]) / self.threshold(i, roots[i], is_exact))
        return most


@cython.final
cdef class Linearised(Penalty):
    """The Lasso's penalty plus the tangent, at the present x, of a `Concave` one's smooth rest."""

    cdef Concave concave
    cdef const double[::1] x

    def __init__(self, Concave concave, x):
        self.concave, self.x = concave, x

    cdef inline double tangent(self, Py_ssize_t i) noexcept nogil:
        return -copysign(self.concave.alpha - self.concave.slope(fabs(self.x[i])), self.x[i])

    cdef double prox(self, Py_ssize_t i, double z, double step) noexcept nogil:
        cdef double scale = step * self.concave._weights[i], reach = scale * self.concave.alpha
        z -= scale * self.tangent(i)
        return z - min(max(z, -reach), reach)

    cdef double change(self, Py_ssize_t i, double old, double new) noexcept nogil:
        return self.concave._weights[i] * (
            self.concave.alpha * (fabs(new) - fabs(old)) + self.tangent(i) * (new - old))


@cython.final
cdef class Stationarity:
    """As `Optimality`, with `lasso` the whole penalty and no dual.

    If `is_exact`, a coordinate also violates optimality where a jump would lower the objective.
    """

    cdef readonly double lasso, size, movement
    cdef readonly Py_ssize_t n_active, n_violating
    cdef readonly object candidates, urgency

    def __init__(self, Concave penalty, const double[::1] w, const double[::1] g,
                 const double[::1] roots, bint is_exact):
        cdef Py_ssize_t j, n_near = 0
        cdef double threshold
        listed, urgencies = np.empty(w.shape[0], dtype=np.intp), np.empty(w.shape[0])
        cdef Py_ssize_t[::1] near = listed
        cdef double[::1] urgency = urgencies
        for j in range(w.shape[0]):
            if roots[j] == 0:
                continue
            if w[j] != 0:
                self._add_active(penalty, j, w[j], g[j], roots[j], is_exact)
                urgency[n_near] = INFINITY
            else:
                threshold = penalty.threshold(j, roots[j], is_exact)
                if fabs(g[j]) <= NEARLY_ACTIVE * threshold:
                    continue
                urgency[n_near] = (fabs(g[j]) - threshold) / roots[j]
                if urgency[n_near] > 0:
                    self.n_violating += 1
                    self.movement += urgency[n_near] ** 2
            near[n_near] = j
            n_near += 1
        self.candidates, self.urgency = listed[:n_near], urgencies[:n_near]

    cdef inline void _add_active(self, Concave penalty, Py_ssize_t j, double w, double g,
                                 double root, bint is_exact) noexcept:
        cdef double slope = g + copysign(penalty._weights[j] * penalty.slope(fabs(w)), w)
        cdef double norm = root * root, gain = 0, jump
        if is_exact and penalty._weights[j] * penalty.fall >= norm:
            jump = penalty.prox(j, w - g / norm, 1 / norm) - w
            gain = -jump * (g + norm * jump / 2) - penalty.change(j, w, w + jump)
        self.n_active += 1
        self.size += root * fabs(w)
        self.lasso += penalty.change(j, 0, w)
        self.movement += max((slope / root) ** 2, 2 * gain)
