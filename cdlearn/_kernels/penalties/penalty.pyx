"""Separable penalties, sum(h_i(x_i)). A new one overrides `prox`, `change` and `piece`.

One that separates only by blocks sets `bounds`, and overrides the two `_block` methods.
"""

cimport cython
from libc.math cimport INFINITY, fabs


cdef class Penalty:
    """h = 0."""

    cdef double prox(self, Py_ssize_t i, double z, double step) noexcept nogil:
        """The u that minimises h_i(u) + (u - z)**2 / (2 * step)."""
        return z

    cdef double change(self, Py_ssize_t i, double old, double new) noexcept nogil:
        """h_i(new) - h_i(old), accurate even when the two are close."""
        return 0

    cdef Piece piece(self, Py_ssize_t i, double x, bint upwards) noexcept nogil:
        """The quadratic piece of h_i just above or below x: x alone if there is none."""
        return Piece(0, 0, -INFINITY, INFINITY)

    cdef void prox_block(self, Py_ssize_t g, double* z, const double* step) noexcept nogil:
        """`prox` in place on the entries of block g, each with its own step."""

    cdef double change_block(self, Py_ssize_t g, const double* old,
                             const double* new) noexcept nogil:
        """`change` for the entries of block g."""
        return 0

    def add_derivatives(self, x, slopes, hessian) -> None:
        """Add h's gradient and Hessian on the non-zeros of x, if its pieces are not convex."""
        raise NotImplementedError

    def project(self, double[::1] x) -> None:
        """Pull x into the domain of h."""
        cdef Py_ssize_t i
        for i in range(x.shape[0]):
            x[i] = self.prox(i, x[i], 0)

    def total_change(self, const double[::1] old, const double[::1] new) -> float:
        """h(new) - h(old)"""
        cdef Py_ssize_t i, g = 0
        cdef double total = 0
        for i in range(old.shape[0]):
            if not self.bounds:
                total += self.change(i, old[i], new[i])
            elif i == self.bounds[g]:
                total += self.change_block(g, &old[i], &new[i])
                g += 1
        return total

    def confine(self, const double[::1] x, double[::1] proposal) -> None:
        """Pull each entry of a proposal back into the smooth piece where x lies."""
        cdef Py_ssize_t i
        for i in range(x.shape[0]):
            if proposal[i] > x[i]:
                proposal[i] = min(proposal[i], self.piece(i, x[i], False).upper)
            else:
                proposal[i] = max(proposal[i], self.piece(i, x[i], True).lower)


@cython.final
cdef class ElasticNet(Penalty):
    """h_i(x) = weights[i] * (l1 * |x| + l2 * x**2 / 2), for x >= 0 only if `positive`."""

    cdef readonly double l1, l2
    cdef readonly bint positive
    cdef readonly object weights
    cdef const double[::1] _weights

    def __init__(self, double l1, double l2, weights, bint positive):
        self.l1, self.l2, self.positive = l1, l2, positive
        self._weights = self.weights = weights

    def take(self, chosen):
        """The penalty on the chosen coordinates."""
        return ElasticNet(self.l1, self.l2, self.weights[chosen], self.positive)

    cdef double prox(self, Py_ssize_t i, double z, double step) noexcept nogil:
        cdef double scale = step * self._weights[i], threshold = scale * self.l1
        if z > threshold:
            return (z - threshold) / (1 + scale * self.l2)
        if z < -threshold and not self.positive:
            return (z + threshold) / (1 + scale * self.l2)
        return 0

    cdef double change(self, Py_ssize_t i, double old, double new) noexcept nogil:
        return self._weights[i] * (
            self.l1 * (fabs(new) - fabs(old)) + self.l2 * (new - old) * (new + old) / 2
        )

    cdef Piece piece(self, Py_ssize_t i, double x, bint upwards) noexcept nogil:
        cdef double l1 = self.l1 * self._weights[i], l2 = self.l2 * self._weights[i]
        if l1 == 0 and not self.positive:
            return Piece(l2 * x, l2, -INFINITY, INFINITY)
        if x > 0 or (x == 0 and upwards):
            return Piece(l2 * x + l1, l2, 0, INFINITY)
        return Piece(l2 * x - l1, l2, 0 if self.positive else -INFINITY, 0)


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
