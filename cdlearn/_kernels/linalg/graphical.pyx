"""Block coordinate ascent on the graphical lasso's dual, a row and column of W at a time.

The best row j is W @ b, where b has b[j] = 0 and solves the Lasso

    min b @ W @ b / 2 - S[j] @ b + alpha * |b|_1.

W stays positive definite if the variance that is left, W[j, j] - b @ W @ b, is positive. See
Banerjee, El Ghaoui and d'Aspremont, "Model Selection Through Sparse Maximum Likelihood Estimation
for Multivariate Gaussian or Binary Data".
"""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs
from libc.string cimport memset

from ..penalties.penalty cimport soft
from ..simd cimport plain_axpy, plain_dot
from ..work cimport spend

from ..penalties.penalty import ElasticNet
from .active_set import ActiveSet

# A Lasso is solved once a sweep's squared move is this share of its first. W will change anyway.
cdef double SETTLED = 1e-3
# The share by which its gradient may exceed alpha.
cdef double SLACK = 0.02
# After this many sweeps, an active set method finishes it.
cdef Py_ssize_t MOST_SWEEPS = 40


@cython.final
cdef class RowSweeps:
    """It updates W, and the `regressions` b of all rows, in place."""

    cdef const double[:, ::1] S
    cdef double[:, ::1] W, regressions
    cdef double alpha
    # The row W @ b; and the Lasso on the `chosen` variables.
    cdef double[::1] row, gram, x, gradient
    cdef Py_ssize_t[::1] chosen
    cdef Py_ssize_t size, spent

    def __init__(self, S, W, regressions, double alpha):
        self.S, self.W, self.regressions, self.alpha = S, W, regressions, alpha
        self.row, self.x, self.gradient = np.empty((3, len(S)))
        self.gram, self.chosen = np.empty(S.size), np.empty(len(S), np.intp)

    def run(self, Py_ssize_t n_sweeps) -> None:
        cdef Py_ssize_t _sweep, j
        with nogil:
            for _sweep in range(n_sweeps):
                for j in range(self.S.shape[0]):
                    self.update(j)

    cdef int update(self, Py_ssize_t j) except -1 nogil:
        cdef Py_ssize_t k, _round, p = self.S.shape[0]
        cdef double* b = &self.regressions[j, 0]
        self.form_row(b, NULL, p)
        self.choose(j, self.alpha)
        for _round in range(MOST_SWEEPS):
            self.solve(j)
            for k in range(self.size):
                b[self.chosen[k]] = self.x[k]
            self.form_row(b, &self.chosen[0], self.size)
            if self.choose(j, (1 + SLACK) * self.alpha) == 0:
                break
        if plain_dot(b, &self.row[0], p) < self.W[j, j]:
            self.row[j] = self.W[j, j]
            for k in range(p):
                self.W[j, k] = self.W[k, j] = self.row[k]
        return 0

    cdef int form_row(self, const double* b, const Py_ssize_t* support,
                      Py_ssize_t size) except -1 nogil:
        """A `support` of NULL stands for all the variables."""
        cdef Py_ssize_t a, k, p = self.S.shape[0]
        memset(&self.row[0], 0, p * sizeof(double))
        for a in range(size):
            k = support[a] if support else a
            if b[k] != 0:
                plain_axpy(&self.W[k, 0], b[k], &self.row[0], p)
                spend(&self.spent, p)
        return spend(&self.spent, p)

    cdef Py_ssize_t choose(self, Py_ssize_t j, double threshold) noexcept nogil:
        """The support, and the variables that should join it. Returns the count of those."""
        cdef Py_ssize_t k, size = 0, n_new = 0
        cdef const double* b = &self.regressions[j, 0]
        cdef const double* given = &self.S[j, 0]
        cdef const double* row = &self.row[0]
        for k in range(self.S.shape[0]):
            if b[k] != 0 or (fabs(row[k] - given[k]) > threshold and k != j):
                self.chosen[size] = k
                size, n_new = size + 1, n_new + (b[k] == 0)
        self.size = size
        return n_new

    cdef int solve(self, Py_ssize_t j) except -1 nogil:
        """The Lasso on the chosen variables."""
        cdef Py_ssize_t a, c, _sweep, m = self.size
        cdef double* gram = &self.gram[0]
        cdef const double* source
        cdef double best, change, move, square, enough = 0, steepest
        for a in range(m):
            source = &self.W[self.chosen[a], 0]
            for c in range(m):
                gram[a * m + c] = source[self.chosen[c]]
            self.x[a] = self.regressions[j, self.chosen[a]]
            self.gradient[a] = self.row[self.chosen[a]] - self.S[j, self.chosen[a]]
        for _sweep in range(MOST_SWEEPS):
            move = 0
            for a in range(m):
                square = gram[a * m + a]
                best = soft(square * self.x[a] - self.gradient[a], self.alpha) / square
                if (change := best - self.x[a]) != 0:
                    self.x[a], move = best, move + square * change * change
                    plain_axpy(gram + a * m, change, &self.gradient[0], m)
            spend(&self.spent, m * m)
            enough, steepest = enough or SETTLED * move, 0
            for a in range(m):
                steepest = max(steepest, fabs(self.gradient[a]))
            # A row that strays from S by much more than alpha can leave the next with no solution.
            if move <= max(enough, m * DBL_EPSILON ** 2 * self.W[j, j]) and (
                    steepest <= (1 + SLACK) * self.alpha):
                return 0
        with gil:
            return self.finish()

    cdef int finish(self) except -1:
        cdef Py_ssize_t m = self.size
        gram, penalty = np.reshape(self.gram[:m * m], (m, m)), ElasticNet(1, 0, np.ones(m), False)
        penalty.strength = self.alpha
        method = ActiveSet(gram, penalty, self.x[:m], self.gradient[:m])
        method.minimise(MOST_SWEEPS * (m + 8.0) ** 3)
        return 0
