"""MCP and SCAD: penalties that rise like the Lasso's, bend, and level off.

Both have the slope alpha up to bend * alpha, which then falls evenly to zero at concavity * alpha.
MCP has a bend of zero, and SCAD of one.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

from .groups cimport SparseGroup
from .penalty cimport Penalty, Piece, block_size, clip, soft

# The share of the loss's curvature that the penalty may cancel in a step.
cdef double MOST_CANCELLED = 0.8


cdef struct Curve:
    # pen(t) has the slope alpha up to `bend`, and loses it at the rate `fall` until `level`.
    double alpha, bend, level, fall


cdef inline Curve _curve(double alpha, double bend, double concavity) noexcept nogil:
    return Curve(alpha, bend * alpha, concavity * alpha, 1 / (concavity - bend))


cdef inline double _slope(Curve pen, double t) noexcept nogil:
    return clip(pen.fall * (pen.level - t), 0, pen.alpha)


cdef inline double _rise(Curve pen, double old, double new) noexcept nogil:
    """pen(new) - pen(old)"""
    cdef double a = clip(old, pen.bend, pen.level), b = clip(new, pen.bend, pen.level)
    return (pen.alpha * (min(new, pen.bend) - min(old, pen.bend))
            + (b - a) * _slope(pen, (a + b) / 2))


@cython.final
cdef class Concave(Penalty):
    """h_i(x) = weights[i] * (pen(|u|) + strength * (1 - l1_ratio) * u**2 / 2), within a `box`.

    u = scales[i] * x, and pen's alpha is strength * l1_ratio. Given the columns' `norms`, a
    coordinate counts as optimal only at its global minimum under least squares, to which it may
    have to jump. That needs an l1_ratio of one and no box.
    """

    cdef double bend, concavity, l1_ratio
    cdef const double[::1] norms, scales, lowers, uppers
    cdef bint may_jump, has_scales

    def __init__(self, double bend, double concavity, weights, norms=None, double l1_ratio=1,
                 box=None, scales=None):
        super().__init__(weights)
        self.bend, self.concavity, self.l1_ratio = bend, concavity, l1_ratio
        self.is_convex, self.norms, self.may_jump = False, norms, norms is not None
        self.scales, self.has_scales = scales, scales is not None
        self.box, self.has_constraints = box, box is not None
        if self.has_constraints:
            self.lowers, self.uppers = box

    cdef inline double scale(self, Py_ssize_t i) noexcept nogil:
        return self.scales[i] if self.has_scales else 1

    cdef inline double factor(self, Py_ssize_t i) noexcept nogil:
        return self.weight[i] * self.scale(i) * self.scale(i)

    cdef inline Curve curve(self, Py_ssize_t i) noexcept nogil:
        """In the units of x, h_i = factor * (curve(|x|) + ridge * x**2 / 2)."""
        return _curve(self.strength * self.l1_ratio / self.scale(i), self.bend, self.concavity)

    cdef inline double ridge(self) noexcept nogil:
        return self.strength * (1 - self.l1_ratio)

    cdef inline double confined(self, Py_ssize_t i, double x) noexcept nogil:
        return clip(x, self.lowers[i], self.uppers[i]) if self.has_constraints else x

    cdef double prox(self, Py_ssize_t i, double z, double step) noexcept nogil:
        cdef Curve pen = self.curve(i)
        cdef double scale = step * self.factor(i), shrinkage = 1 + scale * self.ridge()
        z, scale = z / shrinkage, scale / shrinkage
        cdef double t = fabs(z), low = clip(t - scale * pen.alpha, 0, pen.bend), high
        low = self.confined(i, copysign(low, z) if low else 0)
        if scale * pen.fall >= 1:
            # The bend is concave, so the minimum lies on one side of it or the other.
            high = self.confined(i, copysign(max(t, pen.level), z))
            if scale * _rise(pen, fabs(low), fabs(high)) + (high - low) * (
                    (high + low) / 2 - z) < 0:
                return high
        elif t >= pen.level:
            return self.confined(i, z)
        elif t > pen.bend + scale * pen.alpha:
            return self.confined(i, copysign(
                (t - scale * pen.fall * pen.level) / (1 - scale * pen.fall), z))
        return low

    cdef double change(self, Py_ssize_t i, double old, double new) noexcept nogil:
        return self.factor(i) * (_rise(self.curve(i), fabs(old), fabs(new))
                                 + self.ridge() * (new - old) * (new + old) / 2)

    cdef Piece piece(self, Py_ssize_t i, double x, bint upwards) noexcept nogil:
        cdef Curve pen = self.curve(i)
        cdef double t = fabs(x), factor = self.factor(i)
        cdef bint is_positive = x > 0 or (x == 0 and upwards)
        cdef bint outwards = is_positive == upwards or x == 0
        cdef Piece piece = Piece(_slope(pen, t), -pen.fall, pen.bend, pen.level)
        if factor * self.strength == 0:
            piece = Piece(0, 0, -INFINITY, INFINITY)
        elif t > pen.level or (t == pen.level and outwards):
            piece = Piece(0, 0, pen.level, INFINITY)
        elif t < pen.bend or (t == pen.bend and not outwards):
            piece = Piece(piece.slope, 0, 0, pen.bend)
        if not is_positive:
            piece = Piece(-piece.slope, piece.curvature, -piece.upper, -piece.lower)
        return Piece(factor * (piece.slope + self.ridge() * x),
                     factor * (piece.curvature + self.ridge()),
                     self.confined(i, piece.lower), self.confined(i, piece.upper))

    cdef inline double radius(self, Py_ssize_t i) noexcept nogil:
        """The correlation that moves a coordinate from zero; less if it may jump to the level."""
        cdef double slope = self.weight[i] * self.l1_ratio * self.scale(i)
        if not self.may_jump or self.norms[i] == 0:
            return slope
        return min(slope, sqrt((self.bend + self.concavity) * self.weight[i]) * self.norms[i])

    cdef inline bint is_blocked(self, Py_ssize_t i, double x, double direction) noexcept nogil:
        return direction == 0 or self.confined(i, copysign(INFINITY, direction)) == x

    cdef double dual_norm(self, Py_ssize_t g, const double* v) noexcept nogil:
        return 0 if self.is_blocked(g, 0, v[0]) else fabs(v[0]) / self.radius(g)

    cdef double longest_step(self, Py_ssize_t i) noexcept nogil:
        return INFINITY if self.may_jump else (
            MOST_CANCELLED * (self.concavity - self.bend) / self.factor(i))

    cdef double violation(self, Py_ssize_t g, const double* x, const double* gradient,
                          const double* squared_norms, double* scratch) noexcept nogil:
        cdef double curvature = squared_norms[0], gain = 0, jump
        cdef double slope = soft(gradient[0], self.strength * self.radius(g))
        if x[0] != 0:
            slope = gradient[0] + self.piece(g, x[0], True).slope
        if curvature == 0 or self.has_constraints and self.is_blocked(g, x[0], -slope):
            return 0
        if x[0] != 0 and self.may_jump and self.factor(g) * self.curve(g).fall >= curvature:
            jump = self.prox(g, x[0] - gradient[0] / curvature, 1 / curvature) - x[0]
            gain = -jump * (gradient[0] + curvature * jump / 2) - self.change(g, x[0], x[0] + jump)
        return max(slope / curvature * slope, 2 * gain)


@cython.final
cdef class ConcaveGroup(SparseGroup):
    """h_g(x) = weights[g] * (pen(|u|_2) + strength * (1 - l1_ratio) * |u|_2**2 / 2).

    Its proximal map needs steps within `longest_step`, which keep that problem convex.
    """

    cdef double bend, concavity
    cdef const double[::1] longest

    def __init__(self, double bend, double concavity, weights, edges, double l1_ratio, scales):
        super().__init__(0, l1_ratio, 1 - l1_ratio, weights, edges, scales)
        self.bend, self.concavity, self.is_convex = bend, concavity, False
        with np.errstate(divide="ignore"):
            factors = np.repeat(weights, np.diff(edges)) * np.square(self.scales)
            self.longest = MOST_CANCELLED * (concavity - bend) / factors

    cdef inline Curve curve(self) noexcept nogil:
        return _curve(self.strength * self.group, self.bend, self.concavity)

    cdef double excess(self, Py_ssize_t g, const double* z, const double* step, double ridge,
                       double t) noexcept nogil:
        """Positive if the norm of the proximal point exceeds t, which must be positive."""
        cdef Py_ssize_t j
        cdef const double* scales = &self.scales[self.bounds[g]]
        cdef double slope = self.weight[g] * _slope(self.curve(), t) + ridge * t, total = 0
        for j in range(block_size(self, g)):
            total += (scales[j] * z[j] / (t + step[j] * scales[j] ** 2 * slope)) ** 2
        return total - 1

    cdef void shrink(self, Py_ssize_t g, double* z, const double* step, double group,
                     double ridge) noexcept nogil:
        """On each of its three pieces, pen is a group elastic net."""
        cdef Curve pen = self.curve()
        cdef double fall = self.weight[g] * pen.fall
        if group == 0 or self.excess(g, z, step, ridge, pen.level) >= 0:
            group = 0
        elif pen.bend == 0 or self.excess(g, z, step, ridge, pen.bend) > 0:
            group, ridge = fall * pen.level, ridge - fall
        SparseGroup.shrink(self, g, z, step, group, ridge)

    cdef double rise(self, double old, double new, double difference) noexcept nogil:
        cdef Curve pen = self.curve()
        if (old < pen.bend) != (new < pen.bend) or (old < pen.level) != (new < pen.level):
            return _rise(pen, old, new)
        return difference * _slope(pen, (old + new) / 2)

    cdef double slope(self, double norm) noexcept nogil:
        return _slope(self.curve(), norm)

    cdef double curvature(self, double norm) noexcept nogil:
        cdef Curve pen = self.curve()
        return -pen.fall if pen.bend <= norm < pen.level else 0

    cdef double longest_step(self, Py_ssize_t i) noexcept nogil:
        return self.longest[i]

    cdef double violation(self, Py_ssize_t g, const double* x, const double* gradient,
                          const double* squared_norms, double* scratch) noexcept nogil:
        """The squared least subgradient, over the columns' squared norms."""
        cdef Py_ssize_t j
        cdef const double* scales = &self.scales[self.bounds[g]]
        cdef double norm = self.norm(g, x), share = 1, factor = 0, total = 0, length
        if norm:
            factor = self.weight[g] * (_slope(self.curve(), norm) / norm
                                       + self.strength * self.ridge)
        elif length := self.dual_length(g, gradient, 0):
            share = max(1 - self.weight[g] * self.curve().alpha / length, 0)
        for j in range(block_size(self, g)):
            if squared_norms[j]:
                total += (share * gradient[j] + factor * scales[j] ** 2 * x[j]) ** 2 / (
                    squared_norms[j])
        return total


@cython.final
cdef class Linearised(Penalty):
    """A `Concave` penalty whose smooth concave part is replaced by its tangent at the present x."""

    cdef Concave concave
    cdef const double[::1] x

    def __init__(self, Concave concave, x):
        self.concave, self.x = concave, x

    cdef inline double tangent(self, Py_ssize_t i) noexcept nogil:
        cdef Curve pen = self.concave.curve(i)
        return -copysign(pen.alpha - _slope(pen, fabs(self.x[i])), self.x[i])

    cdef double prox(self, Py_ssize_t i, double z, double step) noexcept nogil:
        cdef double scale = step * self.concave.factor(i)
        z = soft(z - scale * self.tangent(i), scale * self.concave.curve(i).alpha)
        return self.concave.confined(i, z / (1 + scale * self.concave.ridge()))

    cdef double change(self, Py_ssize_t i, double old, double new) noexcept nogil:
        return self.concave.factor(i) * (
            self.concave.curve(i).alpha * (fabs(new) - fabs(old))
            + (self.tangent(i) + self.concave.ridge() * (new + old) / 2) * (new - old))
