"""An active-set Newton method: the exact minimum of a quadratic plus a separable penalty.

The free coordinates each lie on one quadratic piece of their penalty. A step goes towards
the minimum over them and stops where one leaves its piece, which fixes that one. At the
minimum, the fixed coordinate that most wants to move is freed. Every step lowers the
objective, and correlation between the vectors does not slow it.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs
from libc.string cimport memset

from .cholesky cimport Cholesky
from ..penalties.penalty cimport Penalty, Piece
from ..simd cimport plain_axpy
from ..work cimport spend


@cython.final
cdef class ActiveSet:
    """x and the quadratic's gradient there, both updated in place, and the factor for x."""

    cdef const double[:, ::1] gram
    cdef Penalty penalty
    cdef double[::1] x, gradient, direction, response, root
    cdef Cholesky factor
    # The largest of the terms that have been summed into the gradient, over the roots.
    cdef double scale
    cdef Py_ssize_t[::1] free
    # Of each free coordinate, the side that it moves to if it sits on a kink.
    cdef unsigned char[::1] upwards, is_free

    def __init__(self, gram, penalty, x, gradient):
        n = len(x)
        self.gram, self.penalty, self.x, self.gradient = gram, penalty, x, gradient
        self.direction, self.response = np.empty(n), np.empty(n)
        self.root = np.sqrt(np.maximum(gram.diagonal(), 0))
        self.factor = Cholesky(n)
        self.free = np.empty(n, dtype=np.intp)
        self.upwards, self.is_free = np.zeros(n, dtype=np.uint8), np.zeros(n, dtype=np.uint8)

    cdef inline Piece piece(self, Py_ssize_t i) noexcept nogil:
        return self.penalty.piece(i, self.x[i], self.upwards[i])

    cdef void release(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t k, n = self.factor.size
        for k in range(n):
            self.direction[k] = self.gram[i, self.free[k]]
        self.factor.append(&self.direction[0], self.gram[i, i] + self.piece(i).curvature)
        self.free[n], self.is_free[i] = i, True

    cdef void fix(self, Py_ssize_t at) noexcept nogil:
        cdef Py_ssize_t k
        self.is_free[self.free[at]] = False
        self.factor.remove(at)
        for k in range(at, self.factor.size):
            self.free[k] = self.free[k + 1]

    cdef bint step(self) noexcept nogil:
        """Take a Newton step on the free coordinates; False if a kink cut it short."""
        cdef Py_ssize_t k, i, n = self.factor.size, blocker = -1
        cdef double* direction = &self.direction[0]
        cdef double slope = 0, curvature = 0, reach = 0, length, edge, wall = 0
        cdef Piece piece
        for k in range(n):
            direction[k] = -self.gradient[self.free[k]] - self.piece(self.free[k]).slope
        self.factor.solve_in_place(direction)
        memset(&self.response[0], 0, self.x.shape[0] * sizeof(double))
        for k in range(n):
            plain_axpy(&self.gram[self.free[k], 0], direction[k], &self.response[0],
                       self.x.shape[0])

        # The factor is damped and inexact along flat directions, so search the line.
        for k in range(n):
            i = self.free[k]
            piece = self.piece(i)
            slope += direction[k] * (self.gradient[i] + piece.slope)
            curvature += direction[k] * (self.response[i] + piece.curvature * direction[k])
            reach += fabs(direction[k]) * self.root[i]
        if not slope < -DBL_EPSILON * self.scale * reach / 8:
            return True
        length = -slope / max(curvature, -slope / 2)
        for k in range(n):
            i = self.free[k]
            piece = self.piece(i)
            edge = piece.upper if direction[k] > 0 else piece.lower
            if fabs(edge - self.x[i]) < length * fabs(direction[k]):
                length, blocker, wall = (edge - self.x[i]) / direction[k], k, edge

        for k in range(n):
            i = self.free[k]
            piece = self.piece(i)
            self.x[i] = min(max(self.x[i] + length * direction[k], piece.lower), piece.upper)
            self.upwards[i] = self.x[i] < piece.upper
        plain_axpy(&self.response[0], length, &self.gradient[0], self.x.shape[0])
        if blocker >= 0:
            self.x[self.free[blocker]] = wall
            self.fix(blocker)
        return blocker < 0

    cdef void widen_scale(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef double size = 0
        for k in range(self.factor.size):
            size += fabs(self.x[self.free[k]]) * self.root[self.free[k]]
        self.scale = max(self.scale, size)

    cdef Py_ssize_t most_violated(self) noexcept nogil:
        """The fixed coordinate with the steepest way down, or -1."""
        cdef Py_ssize_t i, best = -1
        cdef double descent, steepest = 2 * DBL_EPSILON * self.scale
        cdef Piece piece
        cdef bint upwards
        for i in range(self.x.shape[0]):
            if self.is_free[i] or self.root[i] == 0:
                continue
            for upwards in range(2):
                piece = self.penalty.piece(i, self.x[i], upwards)
                descent = (self.gradient[i] + piece.slope) * (-1 if upwards else 1)
                if piece.lower < piece.upper and descent > steepest * self.root[i]:
                    best, steepest = i, descent / self.root[i]
                    self.upwards[i] = upwards
        return best

    def minimise(self, double work_limit) -> bool:
        """True if the minimum was reached."""
        cdef Py_ssize_t i, n = self.x.shape[0], spent = 0, cost, newest = -1
        cdef Piece piece
        cdef bint finished = False
        with nogil:
            for i in range(n):
                piece = self.piece(i)
                if self.root[i] > 0 and not self.is_free[i]:
                    if piece.lower < self.x[i] < piece.upper:
                        self.release(i)
                        spend(&spent, self.factor.size ** 2 // 2)
                if self.root[i] > 0:
                    self.scale = max(self.scale, fabs(self.gradient[i]) / self.root[i])
            while work_limit > 0 and not finished:
                self.widen_scale()
                if self.step():
                    i = self.most_violated()
                    # Only rounding sends a coordinate straight back to where it was fixed.
                    finished = i < 0 or i == newest
                    if not finished:
                        self.release(i)
                        newest = i
                cost = (self.factor.size + 8) * (self.factor.size + n)
                work_limit -= cost
                spend(&spent, cost)
        return finished
