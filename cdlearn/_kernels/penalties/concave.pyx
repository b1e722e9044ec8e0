"""MCP and SCAD: penalties that rise like the Lasso's, bend, and level off.

With alpha the strength, both have the slope alpha up to |x| = bend * alpha, which then falls
evenly to zero at concavity * alpha. MCP has a bend of zero, and SCAD of one.
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

from .penalty cimport Penalty, Piece, clip, soft


@cython.final
cdef class Concave(Penalty):
    """h_i(x) = weights[i] * pen(|x|).

    Given the columns' `norms`, a coordinate counts as optimal only at its global minimum under
    least squares, to which it may have to jump.
    """

    cdef double bend, concavity, fall
    cdef const double[::1] norms
    cdef bint may_jump

    def __init__(self, double bend, double concavity, weights, norms=None):
        super().__init__(weights)
        self.bend, self.concavity, self.fall = bend, concavity, 1 / (concavity - bend)
        self.is_convex, self.norms, self.may_jump = False, norms, norms is not None

    cdef inline double slope(self, double t) noexcept nogil:
        """pen'(t)"""
        return clip(self.fall * (self.concavity * self.strength - t), 0, self.strength)

    cdef inline double rise(self, double old, double new) noexcept nogil:
        """pen(new) - pen(old)"""
        cdef double bend = self.bend * self.strength, level = self.concavity * self.strength
        cdef double a = clip(old, bend, level), b = clip(new, bend, level)
        return self.strength * (min(new, bend) - min(old, bend)) + (b - a) * self.slope((a + b) / 2)

    cdef double prox(self, Py_ssize_t i, double z, double step) noexcept nogil:
        cdef double bend = self.bend * self.strength, level = self.concavity * self.strength
        cdef double scale = step * self.weight[i], t = fabs(z)
        cdef double low = clip(t - scale * self.strength, 0, bend), high = max(t, level)
        if scale * self.fall >= 1:
            # The bend is concave, so the minimum lies on one side of it or the other.
            if scale * self.rise(low, high) + (high - low) * ((high + low) / 2 - t) < 0:
                return copysign(high, z)
        elif t >= level:
            return z
        elif t > bend + scale * self.strength:
            return copysign((t - scale * self.fall * level) / (1 - scale * self.fall), z)
        return copysign(low, z) if low else 0

    cdef double change(self, Py_ssize_t i, double old, double new) noexcept nogil:
        return self.weight[i] * self.rise(fabs(old), fabs(new))

    cdef Piece piece(self, Py_ssize_t i, double x, bint upwards) noexcept nogil:
        cdef double bend = self.bend * self.strength, level = self.concavity * self.strength
        cdef double t = fabs(x), slope = self.weight[i] * self.slope(t)
        cdef bint is_positive = x > 0 or (x == 0 and upwards)
        cdef bint outwards = is_positive == upwards or x == 0
        cdef Piece piece = Piece(slope, -self.weight[i] * self.fall, bend, level)
        if self.weight[i] * self.strength == 0:
            return Piece(0, 0, -INFINITY, INFINITY)
        if t > level or (t == level and outwards):
            piece = Piece(0, 0, level, INFINITY)
        elif t < bend or (t == bend and not outwards):
            piece = Piece(slope, 0, 0, bend)
        if is_positive:
            return piece
        return Piece(-piece.slope, piece.curvature, -piece.upper, -piece.lower)

    cdef inline double radius(self, Py_ssize_t i) noexcept nogil:
        """The correlation that moves a coordinate from zero; less if it may jump to the level."""
        if not self.may_jump or self.norms[i] == 0:
            return self.weight[i]
        return min(self.weight[i],
                   sqrt((self.bend + self.concavity) * self.weight[i]) * self.norms[i])

    cdef double dual_norm(self, Py_ssize_t g, const double* v) noexcept nogil:
        return fabs(v[0]) / self.radius(g) if v[0] else 0

    cdef double longest_step(self, Py_ssize_t g) noexcept nogil:
        return INFINITY if self.may_jump else 0.8 / (self.weight[g] * self.fall)

    cdef double violation(self, Py_ssize_t g, const double* x, const double* gradient,
                          const double* squared_norms, double* scratch) noexcept nogil:
        cdef double curvature = squared_norms[0], gain = 0, jump, slope
        if curvature == 0:
            return 0
        if x[0] == 0:
            return soft(gradient[0], self.strength * self.radius(g)) ** 2 / curvature
        slope = gradient[0] + copysign(self.weight[g] * self.slope(fabs(x[0])), x[0])
        if self.may_jump and self.weight[g] * self.fall >= curvature:
            jump = self.prox(g, x[0] - gradient[0] / curvature, 1 / curvature) - x[0]
            gain = -jump * (gradient[0] + curvature * jump / 2) - self.change(g, x[0], x[0] + jump)
        return max(slope / curvature * slope, 2 * gain)


@cython.final
cdef class Linearised(Penalty):
    """The Lasso's penalty plus the tangent, at the present x, of a `Concave` one's smooth rest."""

    cdef Concave concave
    cdef const double[::1] x

    def __init__(self, Concave concave, x):
        self.concave, self.x = concave, x

    cdef inline double tangent(self, Py_ssize_t i) noexcept nogil:
        return -copysign(self.concave.strength - self.concave.slope(fabs(self.x[i])), self.x[i])

    cdef double prox(self, Py_ssize_t i, double z, double step) noexcept nogil:
        cdef double scale = step * self.concave.weight[i]
        return soft(z - scale * self.tangent(i), scale * self.concave.strength)

    cdef double change(self, Py_ssize_t i, double old, double new) noexcept nogil:
        return self.concave.weight[i] * (
            self.concave.strength * (fabs(new) - fabs(old)) + self.tangent(i) * (new - old))
