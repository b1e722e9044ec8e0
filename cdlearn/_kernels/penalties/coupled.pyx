"""Penalties that do not separate, each as a single block. `sets` has the constraints.

They keep scratch space, and so each object serves one thread. The driver, whose working sets and
Newton steps need small blocks, does not take them.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport exp, fabs, log, sqrt
from libc.string cimport memcpy

from ..data.scans import inner, norm
from .jacobian import Jacobian, by_label

from ..simd cimport plain_dot
from ..work cimport spend
from .groups cimport shrink_group
from .penalty cimport Penalty, clip, soft

# The error that an iterated proximal map may have, over the length of the move that it makes.
cdef double PROX_TOL = 1e-8


cdef class SingleBlock(Penalty):
    """A subclass overrides `prox_block`, or `prox_vector` if its map can raise an error."""

    def __init__(self, Py_ssize_t size, double strength=1):
        super().__init__(np.ones(1))
        self.edge = self.edges = np.array([0, size], dtype=np.intp)
        self.size, self.strength, self.bounds = size, strength, &self.edge[0]
        self.scratch, self.spare = np.empty(size), np.empty(size)

    def split(self, v, step):
        w = self.proximal(v, step)
        return w, (v - w) / step


cdef class Permuted(Penalty):
    """whole(x[order]), for groups that are not contiguous. It acts only on whole vectors."""

    cdef Penalty whole
    cdef object order, places
    cdef const Py_ssize_t[::1] source
    cdef double[:, ::1] gathered

    is_separable = False

    def __init__(self, Penalty whole, order):
        self.source = self.order = order
        self.whole, self.places, self.gathered = whole, np.argsort(order), np.empty((2, len(order)))

    cdef int prox_vector(self, double* z, const double* step, Py_ssize_t size) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(size):
            self.gathered[0, j], self.gathered[1, j] = z[self.source[j]], step[self.source[j]]
        self.whole.prox_vector(&self.gathered[0, 0], &self.gathered[1, 0], size)
        for j in range(size):
            z[self.source[j]] = self.gathered[0, j]
        return 0

    def labels(self):
        return self.whole.labels()[self.places]

    def total_change(self, old, new):
        return self.whole.total_change(old[self.order], new[self.order])

    def expand(self, v, step, w):
        rows = self.whole.expand(v[self.order], step[self.order], w[self.order])
        return rows.take(self.places, axis=1)

    def dual(self, c, noise):
        return self.whole.dual(c[self.order], noise[self.order])


cdef class PowerOfNorm(SingleBlock):
    """strength * |x|**power, for a power of at least two."""

    cdef double power

    def __init__(self, size, strength, power):
        super().__init__(size, strength)
        self.power = power

    cdef void prox_block(self, Py_ssize_t g, double* z, const double* step) noexcept nogil:
        # The answer is the ridge's for a curvature of strength * power * |u|**(power - 2). The
        # logarithm of the mismatch has a slope of at least one, which gives Newton a bracket.
        cdef double* v = <double*>memcpy(&self.scratch[0], z, self.size * sizeof(double))
        cdef double factor = self.strength * self.power, e = self.power - 2
        cdef double curvature = min(factor * plain_dot(v, v, self.size) ** (e / 2), 1e150)
        cdef double low = 0, high = curvature, squares, shrunk, excess
        cdef Py_ssize_t j, _trial
        for _trial in range(200):
            squares = shrunk = 0
            for j in range(self.size):
                z[j] = v[j] / (1 + step[j] * curvature)
                squares += z[j] * z[j]
                shrunk += z[j] * (v[j] - z[j]) / (1 + step[j] * curvature)
            if squares == 0 or curvature == 0:
                break
            excess = log(curvature / factor) - e / 2 * log(squares)
            low, high = (low, curvature) if excess > 0 else (curvature, high)
            if fabs(excess) < 1e-15 or high - low <= 1e-15 * high:
                break
            curvature *= exp(-excess / (1 + e * shrunk / squares))
            if not low < curvature < high:
                curvature = sqrt(low) * sqrt(high) if low else high / 2

    cdef double change_block(self, Py_ssize_t g, const double* old,
                             const double* new) noexcept nogil:
        return self.strength * (plain_dot(new, new, self.size) ** (self.power / 2)
                                - plain_dot(old, old, self.size) ** (self.power / 2))

    cdef double conjugate(self, Py_ssize_t g, const double* v) noexcept nogil:
        cdef double slope = sqrt(plain_dot(v, v, self.size))
        cdef double length = (slope / (self.strength * self.power)) ** (1 / (self.power - 1))
        return slope * length * (1 - 1 / self.power)

    def jacobian(self, v, step, w):
        length, e = norm(w), self.power - 2
        lost = step * self.strength * self.power * np.power(length, e)
        kept, direction = np.ones(len(w)) / (1 + lost), w / (length or 1)
        radial = kept * direction * np.sqrt(e * lost / (1 + e * inner(lost * kept, direction**2)))
        return Jacobian(kept, radial[:, None], -1)

    def split(self, v, step):
        w = self.proximal(v, step)
        return w, self.strength * self.power * np.power(norm(w), self.power - 2) * w


cdef class ChainVariation(SingleBlock):
    """strength * (l1 * |x|_1 + tv * sum(|x[j + 1] - x[j]|))"""

    cdef readonly double l1, tv
    # At each knot: its place, and the jumps of the derivative's slope and intercept.
    cdef double[::1] knot, slope_jump, level_jump, ceiling

    takes_unequal_steps = False

    def __init__(self, size, l1, tv):
        super().__init__(size)
        self.l1, self.tv = l1, tv
        self.knot, self.slope_jump, self.level_jump, self.ceiling = np.empty((4, 2 * size + 1))

    @property
    def ignores_constants(self):
        return self.l1 == 0

    cdef void prox_block(self, Py_ssize_t g, double* z, const double* step) noexcept nogil:
        """Dynamic programming, in linear time.

        The least cost of z[:j + 1], as a function of z[j], has a piecewise linear derivative.
        Passing to j + 1 clips that to [-tv, tv], which drops knots from both ends of a queue.
        """
        cdef Py_ssize_t n = self.size, first = n + 1, last = n, j
        cdef double most = 0, bound, edge, a, b, right_a, right_b
        for j in range(n):
            most += 2 * fabs(z[j])
        # A stronger penalty gives the same constant, with more rounding.
        bound = min(step[0] * self.strength * self.tv, most)
        for j in range(n):
            edge = bound if j else 0
            a, b, right_a, right_b = 1, -z[j] - edge, 1, -z[j] + edge
            if j == n - 1:
                bound = 0
            while first <= last and a * self.knot[first] + b < -bound:
                a, b = a + self.slope_jump[first], b + self.level_jump[first]
                first += 1
            while first <= last and right_a * self.knot[last] + right_b > bound:
                right_a, right_b = right_a - self.slope_jump[last], right_b - self.level_jump[last]
                last -= 1
            first, last = first - 1, last + 1
            self.knot[first] = z[j] = (-bound - b) / a
            self.knot[last] = self.ceiling[j] = (bound - right_b) / right_a
            self.slope_jump[first], self.level_jump[first] = a, b + bound
            self.slope_jump[last], self.level_jump[last] = -right_a, bound - right_b
        for j in range(n - 2, -1, -1):
            z[j] = clip(z[j + 1], z[j], self.ceiling[j])
        for j in range(n):
            z[j] = soft(z[j], step[0] * self.strength * self.l1)

    cdef double change_block(self, Py_ssize_t g, const double* old,
                             const double* new) noexcept nogil:
        cdef Py_ssize_t j
        cdef double total = self.l1 * (fabs(new[0]) - fabs(old[0]))
        for j in range(1, self.size):
            total += self.l1 * (fabs(new[j]) - fabs(old[j])) + self.tv * (
                fabs(new[j] - new[j - 1]) - fabs(old[j] - old[j - 1]))
        return self.strength * total

    def _runs(self, w):
        """A label for each run of equal coefficients, and where the L1 term does not hold them."""
        return np.cumsum(np.diff(w, prepend=w[0]) != 0), (w != 0) | (self.l1 == 0)

    def split(self, v, step):
        w, z = super().split(v, step)
        runs, is_free = self._runs(w)
        # v - w loses digits where w is large, but the signs give each run's sum of z exactly.
        jumps = np.diff(np.sign(np.diff(w)), prepend=0, append=0)
        missing = np.bincount(runs, self.strength * (self.l1 * np.sign(w) - self.tv * jumps) - z)
        return w, z + is_free * (missing / np.bincount(runs))[runs]

    def jacobian(self, v, step, w):
        runs, is_free = self._runs(w)
        averages = by_label(is_free / np.sqrt(np.bincount(runs))[runs], runs)
        return Jacobian(np.zeros(len(w)), averages)

    def dual(self, c, noise):
        """The dual norm is the least step at which proximal(c) vanishes, and Newton rises to it."""
        step, noise = 1.0, noise + DBL_EPSILON * np.abs(c).max()
        for _ in range(100):
            w = self.proximal(c, step)
            if np.all(np.abs(w) <= noise) or (value := self.value(w)) == 0:
                return 1 / step, 0.0
            step += max(inner(w, w) / value, 2 * DBL_EPSILON * step)
        return 0.0, 0.0


cdef class NormWithSquares(SingleBlock):
    """The proximal map of strength * |x| + sum(curvature * x**2 / 2 - linear * x)."""

    cdef const double[::1] curvature, linear

    def __init__(self, strength, curvature, linear):
        super().__init__(len(linear), strength)
        self.curvature, self.linear = curvature, linear

    cdef void prox_block(self, Py_ssize_t g, double* z, const double* step) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            self.scratch[j] = step[j] / (1 + step[j] * self.curvature[j])
            z[j] = self.scratch[j] * (z[j] / step[j] + self.linear[j])
        shrink_group(z, &self.scratch[0], NULL, self.size, self.strength, 0)


cdef class PenaltyWithSquares(SingleBlock):
    """The proximal map of penalty(x) + x @ gram @ x / 2 - linear @ x, for equal steps.

    It has no closed form, so accelerated proximal gradient finds it, from the previous answer.
    `largest` is the largest eigenvalue of `gram`.
    """

    cdef Penalty penalty
    cdef const double[:, ::1] gram
    cdef const double[::1] linear
    cdef double largest
    cdef double[::1] answer, ahead
    cdef Py_ssize_t spent

    def __init__(self, Penalty penalty, gram, linear, largest):
        super().__init__(len(linear))
        self.penalty, self.gram, self.linear, self.largest = penalty, gram, linear, largest
        self.answer, self.ahead = np.zeros((2, self.size))

    cdef int prox_vector(self, double* z, const double* step, Py_ssize_t size) except -1 nogil:
        cdef double condition = 1 + step[0] * self.largest, root = sqrt(condition)
        cdef double momentum = (root - 1) / (root + 1), change, move, length
        cdef double* u = &self.answer[0]
        cdef double* y = <double*>memcpy(&self.ahead[0], u, size * sizeof(double))
        cdef double* new = &self.scratch[0]
        cdef Py_ssize_t j, _iteration
        for j in range(size):
            self.spare[j] = step[0] / condition
        # The squared error falls by a factor e in `root` iterations: by the last, it is rounding.
        for _iteration in range(<Py_ssize_t>(80 * root)):
            for j in range(size):
                new[j] = y[j] + (z[j] - y[j]) / condition + self.spare[j] * (
                    self.linear[j] - plain_dot(&self.gram[j, 0], y, size))
            self.penalty.prox_vector(new, &self.spare[0], size)
            change = move = length = 0
            for j in range(size):
                change += (new[j] - y[j]) ** 2
                move += (new[j] - z[j]) ** 2
                length += new[j] ** 2
                y[j], u[j] = new[j] + momentum * (new[j] - u[j]), new[j]
            spend(&self.spent, size * (size + 20))
            # A step contracts by 1 - 1 / condition, which bounds the error by its change.
            if ((condition - 1) * sqrt(change) <= PROX_TOL * sqrt(move)
                    or sqrt(change) <= 8 * DBL_EPSILON * sqrt(length)):
                break
        memcpy(z, u, size * sizeof(double))
        return 0
