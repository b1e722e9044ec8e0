"""Penalties that separate over blocks of coordinates, sum(h_g(x_g)).

A new one overrides `prox`, `change`, `piece` and `dual_norm`, and `conjugate` unless it is a norm.
One whose blocks have several coordinates sets `bounds`, and overrides the `_block` methods in
place of the first three.

The driver calls these block by block. The solvers in Python call the methods on whole vectors,
`value`, `proximal`, `split`, `jacobian` and `dual`, which follow from them.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, isfinite, sqrt

from ..data.scans import inner
from .jacobian import Jacobian, by_label


def repeated(double value, Py_ssize_t size):
    """A read-only vector that takes no memory. `np.broadcast_to` would slow the smallest fits."""
    return np.ndarray(size, buffer=np.float64(value).tobytes(), strides=0)


cdef class Penalty:
    """h = 0."""

    # Whether some multiple of every vector has a finite conjugate, so that `dual` gives a bound.
    has_gap = True
    # Whether `proximal` takes one step for each coordinate.
    takes_unequal_steps = True
    # Whether h ignores a constant added to every coordinate.
    ignores_constants = False
    # Whether h keeps most coordinates at zero, and has `excess_correlation` to choose among them.
    is_sparse = False
    # Whether h is known to be zero everywhere.
    is_zero = False

    def __cinit__(self):
        self.strength, self.is_convex = 1, True

    def __init__(self, weights=None):
        self.weight = self.weights = weights

    cdef double prox(self, Py_ssize_t i, double z, double step) noexcept nogil:
        """The u that minimises h_i(u) + (u - z)**2 / (2 * step)."""
        return z

    cdef double change(self, Py_ssize_t i, double old, double new) noexcept nogil:
        """h_i(new) - h_i(old), accurate even when the two are close."""
        return 0

    cdef Piece piece(self, Py_ssize_t i, double x, bint upwards) noexcept nogil:
        """The smooth piece of h_i just above or below x: x alone if there is none."""
        return Piece(0, 0, -INFINITY, INFINITY)

    cdef double dual_norm(self, Py_ssize_t g, const double* v) noexcept nogil:
        """The least strength that holds block g at zero, if v is minus the loss's gradient."""
        return INFINITY

    cdef double conjugate(self, Py_ssize_t g, const double* v) noexcept nogil:
        """The largest v @ x - h_g(x). This default is that of a norm."""
        return 0 if self.dual_norm(g, v) <= self.strength * (1 + 32 * DBL_EPSILON) else INFINITY

    cdef double longest_step(self, Py_ssize_t i) noexcept nogil:
        """A cap on coordinate i's step in `prox`, for a concave penalty that must not jump."""
        return INFINITY

    cdef double violation(self, Py_ssize_t g, const double* x, const double* gradient,
                          const double* squared_norms, double* scratch) noexcept nogil:
        """The squared change of the predictor that a proximal gradient step would make.

        It is zero exactly where block g is optimal. `scratch` has room for two blocks.
        """
        cdef Py_ssize_t j, size = block_size(self, g)
        cdef double* step = scratch + size
        cdef double total = 0
        for j in range(size):
            step[j] = 1 / squared_norms[j] if squared_norms[j] else 0
            scratch[j] = x[j] - step[j] * gradient[j]
        self.prox_block(g, scratch, step)
        for j in range(size):
            total += squared_norms[j] * (scratch[j] - x[j]) * (scratch[j] - x[j])
        return total

    cdef void prox_block(self, Py_ssize_t g, double* z, const double* step) noexcept nogil:
        """`prox` in place on the entries of block g, each with its own step."""
        z[0] = self.prox(g, z[0], step[0])

    cdef double change_block(self, Py_ssize_t g, const double* old,
                             const double* new) noexcept nogil:
        return self.change(g, old[0], new[0])

    cdef void expand_block(self, Py_ssize_t g, const double* x, Piece* pieces,
                           double* radial) noexcept nogil:
        """h_g to second order. Its Hessian is diag(curvatures) - outer(radial, radial)."""
        pieces[0], radial[0] = self.piece(g, x[0], False), 0

    cdef void confine_block(self, Py_ssize_t g, const double* x, double* proposal) noexcept nogil:
        """Stop a proposal at the edge of the smooth piece where x lies."""
        if proposal[0] > x[0]:
            proposal[0] = min(proposal[0], self.piece(g, x[0], False).upper)
        else:
            proposal[0] = max(proposal[0], self.piece(g, x[0], True).lower)

    cdef int prox_vector(self, double* z, const double* step, Py_ssize_t size) except -1 nogil:
        """`prox_block` on every block."""
        cdef Py_ssize_t i = 0, g = 0
        while i < size:
            self.prox_block(g, z + i, step + i)
            i, g = i + block_size(self, g), g + 1
        return 0

    @property
    def is_separable(self):
        return self.bounds == NULL

    def labels(self):
        """The block of each coordinate, if h is not separable."""
        return np.repeat(np.arange(len(self.edges) - 1), np.diff(self.edges))

    def radii(self):
        """At strength one, each block stays at zero while its gradient's norm is below this."""
        cdef double[::1] radii = np.empty(len(self.weights))
        cdef double up = 1, down = -1
        cdef Py_ssize_t g
        for g in range(radii.shape[0]):
            radii[g] = 1 / max(self.dual_norm(g, &up), self.dual_norm(g, &down))
        return np.asarray(radii)

    def unpenalised(self):
        """The blocks on which h is zero, or only a constraint."""
        return np.flatnonzero(self.weights == 0)

    def take(self, chosen):
        """The penalty on the chosen blocks, for sweeps."""
        return Subset(self, chosen)

    def project(self, double[::1] x) -> None:
        """Move x into the domain of h."""
        cdef Py_ssize_t i
        for i in range(x.shape[0]):
            x[i] = self.prox(i, x[i], 0)

    def total_change(self, const double[::1] old, const double[::1] new) -> float:
        """h(new) - h(old)"""
        cdef Py_ssize_t i = 0, g = 0
        cdef double total = 0
        while i < old.shape[0]:
            if self.bounds or old[i] != new[i]:
                total += self.change_block(g, &old[i], &new[i])
            i, g = i + block_size(self, g), g + 1
        return total

    def value(self, w) -> float:
        """h(w), for a w that `proximal` could have returned."""
        return self.total_change(np.zeros(len(w)), w)

    def proximal(self, v, step):
        """The w that minimises h(w) + sum((w - v)**2 / (2 * step)), for one step or a vector."""
        w = np.array(v, dtype=np.float64)
        cdef double[::1] z = w, steps = np.full(len(w), step, dtype=np.float64)
        self.prox_vector(&z[0], &steps[0], z.shape[0])
        return w

    def split(self, v, step):
        """proximal(v), and the subgradient of h there that leads back to v."""
        w = self.proximal(v, step)
        return w, self.expand(v, np.full(len(w), step, dtype=np.float64), w)[0]

    def jacobian(self, v, step, w):
        """A derivative of `proximal` at v, where its value is w, in the variables w / sqrt(step).

        It is inv(I + Hessian) on the coordinates that no kink holds, by Sherman and Morrison.
        """
        _, kept, radial = self.expand(v, np.full(len(w), step, dtype=np.float64), w)
        if self.is_separable:
            return Jacobian(kept)
        labels = self.labels()
        # Each block's denominator. A margin for rounding keeps every eigenvalue within one.
        rest = 1 - np.bincount(labels, kept * radial**2 - DBL_EPSILON)
        rest = np.sqrt(np.maximum(rest, DBL_EPSILON))
        return Jacobian(kept, by_label(kept * radial / rest[labels], labels))

    def expand(self, const double[:] v, const double[::1] step, const double[::1] w):
        """h to second order at w = proximal(v), as three rows.

        They are the subgradient, the diagonal of the map's Jacobian, and the vectors `radial` of
        `expand_block` in the variables w / sqrt(step).
        """
        result = np.zeros((3, w.shape[0]))
        cdef double[:, ::1] out = result
        cdef double[:, ::1] room = np.empty((w.shape[0], sizeof(Piece) // sizeof(double)))
        cdef Piece* pieces = <Piece*>&room[0, 0]
        cdef Py_ssize_t i = 0, g = 0, j
        cdef double move
        while i < w.shape[0]:
            if self.bounds:
                self.expand_block(g, &w[i], pieces, &out[2, i])
            else:
                pieces[0] = self.piece(i, w[i], v[i] > w[i])
            for j in range(block_size(self, g)):
                move = v[i] - w[i]
                # A coordinate that is just about to leave its kink counts as free.
                if pieces[j].lower < w[i] < pieces[j].upper or (
                        not self.bounds and 0 != move == step[i] * pieces[j].slope):
                    # v - w loses digits where w is large, so the slope is taken from w itself.
                    out[0, i], out[1, i] = pieces[j].slope, 1 / (1 + step[i] * pieces[j].curvature)
                    out[2, i] *= sqrt(step[i]) if self.bounds else 0
                else:
                    out[0, i] = move / step[i]
                i += 1
            g += 1
        return result

    def dual(self, c, noise):
        """A factor s <= 1 at which the conjugate of h is finite at s * c, and its value there.

        An excess of c within `noise` is rounding.
        """
        certain = c - c.clip(-noise, noise)
        cdef double[::1] v = certain
        cdef double needed = self.strength, total = 0, term
        cdef Py_ssize_t g, n_blocks = len(self.edges) - 1 if self.bounds else v.shape[0]
        for g in range(n_blocks):
            total += (term := self.conjugate(g, &v[block_start(self, g)]))
            if term == INFINITY:
                needed = max(needed, self.dual_norm(g, &v[block_start(self, g)]))
        if needed == self.strength:
            return 1.0, total
        certain *= self.strength / needed
        total = 0
        for g in range(n_blocks):
            total += self.conjugate(g, &v[block_start(self, g)])
        return self.strength / needed, total


@cython.final
cdef class Subset(Penalty):
    """Some blocks of another penalty, numbered from zero."""

    cdef Penalty whole
    cdef const Py_ssize_t[::1] blocks, edge

    def __init__(self, Penalty whole, blocks):
        self.whole, self.blocks = whole, blocks
        if whole.bounds:
            self.edge = self.edges = np.append(0, np.diff(whole.edges)[blocks].cumsum())
            self.bounds = &self.edge[0]

    cdef double prox(self, Py_ssize_t i, double z, double step) noexcept nogil:
        return z if self.bounds else self.whole.prox(self.blocks[i], z, step)

    cdef double change(self, Py_ssize_t i, double old, double new) noexcept nogil:
        return self.whole.change(self.blocks[i], old, new)

    cdef Piece piece(self, Py_ssize_t i, double x, bint upwards) noexcept nogil:
        return self.whole.piece(self.blocks[i], x, upwards)

    cdef void prox_block(self, Py_ssize_t g, double* z, const double* step) noexcept nogil:
        self.whole.prox_block(self.blocks[g], z, step)

    cdef double change_block(self, Py_ssize_t g, const double* old,
                             const double* new) noexcept nogil:
        return self.whole.change_block(self.blocks[g], old, new)


@cython.final
cdef class ElasticNet(Penalty):
    """h_i(x) = strength * weights[i] * (l1 * |u| + l2 * u**2 / 2), where u = scales[i] * x.

    x lies between the two arrays of a `box`, or else is non-negative if `positive`.
    """

    cdef readonly double l1, l2
    cdef readonly bint positive
    cdef const double[::1] lowers, uppers, scales
    cdef bint has_box, has_scales

    def __init__(self, double l1, double l2, weights, bint positive, box=None, scales=None):
        super().__init__(weights)
        self.l1, self.l2, self.positive, self.has_box = l1, l2, positive, box is not None
        self.has_constraints = positive or self.has_box
        if self.has_box:
            self.lowers, self.uppers = self.box = box
        self.scales, self.has_scales = scales, scales is not None

    cdef inline double lasso(self, Py_ssize_t i) noexcept nogil:
        return self.l1 * self.scales[i] if self.has_scales else self.l1

    cdef inline double ridge(self, Py_ssize_t i) noexcept nogil:
        return self.l2 * self.scales[i] * self.scales[i] if self.has_scales else self.l2

    cdef inline double lower(self, Py_ssize_t i) noexcept nogil:
        return self.lowers[i] if self.has_box else 0 if self.positive else -INFINITY

    cdef inline double upper(self, Py_ssize_t i) noexcept nogil:
        return self.uppers[i] if self.has_box else INFINITY

    cdef double prox(self, Py_ssize_t i, double z, double step) noexcept nogil:
        cdef double scale = step * (self.strength * self.weight[i])
        z = soft(z, scale * self.lasso(i))
        return clip(z / (1 + scale * self.ridge(i)) if self.l2 else z, self.lower(i),
                    self.upper(i))

    cdef double change(self, Py_ssize_t i, double old, double new) noexcept nogil:
        return self.strength * self.weight[i] * (
            self.lasso(i) * (fabs(new) - fabs(old)) + self.ridge(i) * (new - old) * (new + old) / 2
        )

    cdef Piece piece(self, Py_ssize_t i, double x, bint upwards) noexcept nogil:
        cdef double scale = self.strength * self.weight[i], l1 = scale * self.lasso(i)
        cdef double l2 = scale * self.ridge(i)
        if l1 == 0:
            return Piece(l2 * x, l2, self.lower(i), self.upper(i))
        if x > 0 or (x == 0 and upwards):
            return Piece(l2 * x + l1, l2, max(self.lower(i), 0), self.upper(i))
        return Piece(l2 * x - l1, l2, self.lower(i), min(self.upper(i), 0))

    cdef double dual_norm(self, Py_ssize_t g, const double* v) noexcept nogil:
        cdef bint may_leave = (v[0] > 0 and self.upper(g) > 0) or (v[0] < 0 and self.lower(g) < 0)
        return fabs(v[0]) / (self.lasso(g) * self.weight[g]) if may_leave else 0

    cdef double conjugate(self, Py_ssize_t g, const double* v) noexcept nogil:
        cdef double scale = self.strength * self.weight[g], x = soft(v[0], scale * self.lasso(g))
        if scale * self.ridge(g) > 0:
            x /= scale * self.ridge(g)
        else:
            x = copysign(INFINITY, x) if fabs(x) > 32 * DBL_EPSILON * fabs(v[0]) else 0
        x = clip(x, self.lower(g), self.upper(g))
        return v[0] * x - self.change(g, 0, x) if fabs(x) < 1e150 else INFINITY

    cdef inline bint is_uniform(self) noexcept nogil:
        """Whether all terms are alike. The next three methods then have loops with no branches."""
        return not (self.has_constraints or self.has_scales or self.weight.strides[0])

    cdef int prox_vector(self, double* z, const double* step, Py_ssize_t size) except -1 nogil:
        if not self.is_uniform():
            return Penalty.prox_vector(self, z, step, size)
        cdef double scale = self.strength * self.weight[0], l1 = self.l1, l2 = self.l2
        cdef Py_ssize_t i
        for i in range(size):
            z[i] = soft(z[i], step[i] * scale * l1) / (1 + step[i] * scale * l2)
        return 0

    def expand(self, const double[:] v, const double[::1] step, const double[::1] w):
        if not self.is_uniform():
            return Penalty.expand(self, v, step, w)
        result = np.zeros((3, w.shape[0]))
        cdef double[:, ::1] out = result
        cdef double scale = self.strength * self.weight[0]
        cdef double l1 = scale * self.l1, l2 = scale * self.l2
        cdef Py_ssize_t i
        for i in range(w.shape[0]):
            out[0, i] = clip(v[i] / step[i], -l1, l1) + l2 * w[i]
            out[1, i] = (fabs(v[i]) >= step[i] * l1) / (1 + step[i] * l2)
        return result

    def dual(self, c, noise):
        if not (self.is_uniform() and self.strength * self.weight[0] * (self.l1 + self.l2) > 0):
            return Penalty.dual(self, c, noise)
        cdef double scale = self.strength * self.weight[0], l1 = scale * self.l1
        excess = np.maximum(np.abs(c) - noise - l1, 0)
        if self.l2:
            return 1.0, inner(excess, excess) / (2 * scale * self.l2)
        return l1 / (l1 + float(excess.max())), 0.0

    @property
    def has_gap(self):
        cdef Py_ssize_t i
        for i in range(self.weight.shape[0]):
            if not (self.strength * self.weight[i] * (self.l1 + self.l2) > 0
                    or isfinite(self.lower(i)) and isfinite(self.upper(i))):
                return False
        return True

    @property
    def is_sparse(self):
        return self.strength * self.l1 > 0 and not self.has_constraints

    @property
    def is_zero(self):
        return self.strength * (self.l1 + self.l2) == 0 and not self.has_constraints

    def excess_correlation(self, c, w):
        """By how much correlations c are too strong for a coordinate to stay at zero."""
        return np.abs(c) - self.strength * self.radii()

    def radii(self):
        if self.weight.strides[0] == 0 and not self.has_scales:
            return repeated(self.l1 * self.weight[0], len(self.weights))
        return self.l1 * self.weights * (np.asarray(self.scales) if self.has_scales else 1)

    def curvatures(self):
        """Those of each coordinate's squared term, at strength one."""
        return self.l2 * self.weights * (np.square(self.scales) if self.has_scales else 1)

    def unpenalised(self):
        return np.flatnonzero(self.weights == 0 if self.l1 + self.l2 else self.weights >= 0)


def uniform_net(Py_ssize_t size, double l1=0, double l2=0, box=None):
    """l1 * |x|_1 + l2 * |x|**2 / 2, within a `box`."""
    return ElasticNet(l1, l2, repeated(1, size), False, box)


@cython.final
cdef class BoxedQuadratic(Penalty):
    """h_i(x) = curvature[i] * x**2 / 2 - target[i] * x on [lower[i], upper[i]].

    It is the separable part of every dual problem.
    """

    cdef const double[::1] target, curvature, lower, upper
    cdef readonly tuple arrays

    def __init__(self, target, curvature, lower, upper):
        self.arrays = (target, curvature, lower, upper)
        self.target, self.curvature, self.lower, self.upper = self.arrays

    def take(self, chosen):
        """The penalty on the chosen coordinates."""
        return BoxedQuadratic(*[array[chosen] for array in self.arrays])

    cdef double prox(self, Py_ssize_t i, double z, double step) noexcept nogil:
        cdef double free = (z + step * self.target[i]) / (1 + step * self.curvature[i])
        return min(max(free, self.lower[i]), self.upper[i])

    cdef double change(self, Py_ssize_t i, double old, double new) noexcept nogil:
        return (new - old) * (self.curvature[i] * (new + old) / 2 - self.target[i])

    cdef Piece piece(self, Py_ssize_t i, double x, bint upwards) noexcept nogil:
        cdef double slope = self.curvature[i] * x - self.target[i]
        if x == (self.upper[i] if upwards else self.lower[i]):
            return Piece(slope, self.curvature[i], x, x)
        return Piece(slope, self.curvature[i], self.lower[i], self.upper[i])
