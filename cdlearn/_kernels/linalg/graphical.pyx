"""Block coordinate ascent on the graphical lasso's dual, a row and column of W at a time.

The best row j is W @ b, where b has b[j] = 0 and solves the Lasso

    min b @ W @ b / 2 - S[j] @ b + alpha * |b|_1.

See Banerjee, El Ghaoui and d'Aspremont, "Model Selection Through Sparse Maximum Likelihood
Estimation for Multivariate Gaussian or Binary Data". With a relaxation r between 1 and 2, the new
row is r * W @ b + (1 - r) * W[j], and b solves the Lasso whose gradient is that row minus S[j].
The row is then still within alpha of S[j], and the determinant still rises.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, log

from .definite cimport factorise
from ..penalties.penalty cimport soft
from ..simd cimport plain_axpy, plain_dot
from ..work cimport spend

from ..penalties.penalty import ElasticNet
from .active_set import ActiveSet

# A Lasso is solved once a sweep's squared move is this share of its first. W will change anyway.
cdef double SETTLED = 1e-2
# The share by which its gradient may exceed alpha: at most, and always. In between, the excess may
# be a share of the row's largest move.
cdef double SLACK = 0.02, LEAST_SLACK = 1e-8, SLACK_PER_MOVE = 0.1
# An entry of W - S counts as at its bound from this share of alpha.
cdef double AT_BOUND = 0.999
# After this many sweeps, an active set method finishes it.
cdef Py_ssize_t MOST_SWEEPS = 40
# The variables that may join a Lasso at once, beyond as many as it has.
cdef Py_ssize_t NEWCOMERS = 16
# Rows that are copied into their columns together, so that whole cache lines are written.
cdef Py_ssize_t BATCH = 16


def log_determinant(const double[:, ::1] matrix, int n_threads, double least_share=0) -> float:
    """Minus infinity unless each pivot exceeds this share of its diagonal entry."""
    cdef Py_ssize_t j, k, p = matrix.shape[0]
    cdef double[:, ::1] factor = np.array(matrix)
    cdef double[::1] pivots = np.diagonal(matrix).copy()
    cdef double total = 0
    with nogil:
        factorise(&factor[0, 0], p, p, n_threads)
        # The factorisation repairs a negative pivot, so the true ones are formed again.
        for j in range(p):
            if not pivots[j] > least_share * fabs(matrix[j, j]):
                total = -INFINITY
                break
            total += log(pivots[j])
            for k in range(j + 1, p):
                pivots[k] -= factor[j, k] * factor[j, k]
    return total


def linear_terms(const double[:, ::1] S, double alpha, const double[:, ::1] precision):
    """The objective without its determinant, and the sum of the sizes of its terms."""
    cdef Py_ssize_t j, k
    cdef double total = 0, size = 0, term
    with nogil:
        for j in range(S.shape[0]):
            for k in range(S.shape[0]):
                if precision[j, k] != 0:
                    term = S[j, k] * precision[j, k] + (j != k) * alpha * fabs(precision[j, k])
                    total, size = total + term, size + fabs(term)
    return total, size


@cython.final
cdef class RowSweeps:
    """It updates W, and the `regressions` b of all rows, in place."""

    cdef const double[:, ::1] S
    cdef double[:, ::1] W, regressions
    cdef double alpha
    # The new row; and the diagonal of the precision, as of each variable's last update.
    cdef double[::1] row, diagonal
    # The Lasso on the first `size` of the `chosen` variables.
    cdef double[::1] gram, x, gradient
    cdef Py_ssize_t[::1] chosen
    cdef Py_ssize_t size, spent
    # The rows from this one to the current one have yet to be copied into their columns.
    cdef Py_ssize_t first_pending

    def __init__(self, S, W, regressions, double alpha):
        self.S, self.W, self.regressions, self.alpha = S, W, regressions, alpha
        self.row, self.diagonal, self.x, self.gradient = np.tile(1 / S.diagonal(), (4, 1))
        self.gram, self.chosen = np.empty(S.size), np.empty(len(S), np.intp)

    def sweep(self, double relaxation) -> float:
        """Returns the squared move of W, in the diagonal of the dual's curvature."""
        cdef Py_ssize_t j, k, p = self.S.shape[0]
        cdef double move = 0
        self.first_pending = 0
        with nogil:
            for j in range(p):
                self.mirror(j, j)
                if self.propose(j, relaxation) or (relaxation > 1 and self.propose(j, 1)):
                    move += self.accept(j)
                for k in range(self.first_pending, j):
                    self.W[k, j] = self.W[j, k]
                if (j + 1) % BATCH == 0 or j + 1 == p:
                    for k in range(p):
                        self.mirror(k, j + 1)
                    self.first_pending = j + 1
        return move

    def precision(self):
        """Row j is minus b over the variance that b leaves, averaged with column j."""
        cdef Py_ssize_t j, k, p = self.S.shape[0]
        cdef double[:, ::1] P = (result := np.zeros((p, p)))
        cdef double left, half
        with nogil:
            for j in range(p):
                left = self.W[j, j] - plain_dot(&self.regressions[j, 0], &self.W[j, 0], p)
                P[j, j] = 1 / max(left, DBL_EPSILON * self.W[j, j])
                for k in range(p):
                    if self.regressions[j, k] != 0:
                        half = self.regressions[j, k] * P[j, j] / 2
                        P[j, k] = P[k, j] = P[j, k] - half
                spend(&self.spent, p)
        return result

    def covariance(self):
        """W, moved to within alpha of S, and to exactly that far where the precision is not zero.

        The gap then has no term of the first order in the errors of the Lassos.
        """
        cdef Py_ssize_t j, k, p = self.S.shape[0]
        cdef double[:, ::1] feasible = (result := np.empty((p, p)))
        cdef const double* given
        cdef const double* row
        cdef double alpha = self.alpha
        with nogil:
            for j in range(p):
                given, row = &self.S[j, 0], &self.W[j, 0]
                for k in range(p):
                    feasible[j, k] = min(max(row[k], given[k] - alpha), given[k] + alpha)
                for k in range(p):
                    if self.regressions[j, k] != 0 and self.regressions[k, j] != 0:
                        feasible[j, k] = given[k] + copysign(alpha, row[k] - given[k])
                spend(&self.spent, p)
        return result

    cdef inline void mirror(self, Py_ssize_t k, Py_ssize_t end) noexcept nogil:
        """Bring row k up to date with the pending rows before `end`."""
        cdef Py_ssize_t i
        for i in range(self.first_pending, end):
            self.W[k, i] = self.W[i, k]

    cdef int propose(self, Py_ssize_t j, double relaxation) except -1 nogil:
        """Find b and the new row, and say whether W would stay positive definite with it."""
        cdef Py_ssize_t a, k, _round, size = 0, p = self.S.shape[0]
        cdef double* b = &self.regressions[j, 0]
        cdef double* row = &self.row[0]
        cdef const double* old = &self.W[j, 0]
        cdef const double* given = &self.S[j, 0]
        cdef double edge = AT_BOUND * self.alpha
        # An entry at its bound was left there by a variable whose own regression has j in it.
        for k in range(p):
            if b[k] != 0 or fabs(old[k] - given[k]) > edge:
                self.chosen[size] = k
                size += 1
        self.size = size
        for _round in range(MOST_SWEEPS):
            for a in range(self.size):
                self.mirror(self.chosen[a], j)
            self.solve(j, relaxation)
            for k in range(p):
                row[k] = (1 - relaxation) * old[k]
            size = 0
            for a in range(self.size):
                k = self.chosen[a]
                b[k] = self.x[a]
                if b[k] != 0:
                    plain_axpy(&self.W[k, 0], relaxation * b[k], row, p)
                    self.chosen[size] = k
                    size += 1
            row[j], self.size = old[j], size
            spend(&self.spent, (size + BATCH) * p)
            if not self.add_violators(j):
                break
        return self.stays_definite(j, relaxation)

    cdef bint stays_definite(self, Py_ssize_t j, double relaxation) noexcept nogil:
        """A sufficient test, given that W is definite now. The exact Lasso would pass it."""
        cdef Py_ssize_t a, k
        cdef const double* b = &self.regressions[j, 0]
        # b @ W[j] and b @ (W @ b - W[j]); and then the variance that b leaves.
        cdef double before = 0, rise = 0, left
        for a in range(self.size):
            k = self.chosen[a]
            before += b[k] * self.W[j, k]
            rise += b[k] * (self.row[k] - self.W[j, k]) / relaxation
        left = self.W[j, j] - before - rise
        if not (left > 0 and (2 - relaxation) * left > 2 * (relaxation - 1) * rise):
            return False
        self.diagonal[j] = 1 / left
        return True

    cdef bint add_violators(self, Py_ssize_t j) noexcept nogil:
        """Choose the variables where the row strays most from S. False if it is near enough."""
        cdef Py_ssize_t a, k, kept, first = self.size, end = self.size
        cdef const double* b = &self.regressions[j, 0]
        cdef const double* given = &self.S[j, 0]
        cdef const double* row = &self.row[0]
        cdef double* distances = &self.gradient[0]
        cdef double alpha = self.alpha, worst = 0, mean
        for k in range(self.S.shape[0]):
            if fabs(row[k] - given[k]) > alpha and b[k] == 0:
                self.chosen[end], distances[end] = k, fabs(row[k] - given[k])
                worst, end = max(worst, distances[end]), end + 1
        # Most of a crowd would leave again, once the worst few have joined.
        while end > 2 * first + NEWCOMERS:
            mean, kept = 0, first
            for a in range(first, end):
                mean += distances[a] / (end - first)
            for a in range(first, end):
                if distances[a] >= min(mean, worst):
                    self.chosen[kept], distances[kept] = self.chosen[a], distances[a]
                    kept += 1
            if kept == end:
                break
            end = kept
        self.size = end
        if worst == 0 or worst > (1 + SLACK) * alpha:
            return worst > 0
        # The slack must shrink with the moves, or relaxed sweeps can circle for ever.
        cdef double move = 0
        for k in range(self.S.shape[0]):
            move = max(move, fabs(row[k] - self.W[j, k]))
        return worst - alpha > max(SLACK_PER_MOVE * move, LEAST_SLACK * alpha)

    cdef double accept(self, Py_ssize_t j) noexcept nogil:
        """Write the new row into W, and return its squared move."""
        cdef Py_ssize_t k, p = self.S.shape[0]
        cdef double* row = &self.row[0]
        cdef double* target = &self.W[j, 0]
        cdef double change
        for k in range(p):
            change, target[k] = row[k] - target[k], row[k]
            row[k] = change * change
        return self.diagonal[j] * plain_dot(row, &self.diagonal[0], p)

    cdef int solve(self, Py_ssize_t j, double relaxation) except -1 nogil:
        """The Lasso on the chosen variables."""
        cdef Py_ssize_t a, c, k, _sweep, m = self.size
        cdef double* gram = &self.gram[0]
        cdef double* x = &self.x[0]
        cdef double* gradient = &self.gradient[0]
        cdef const Py_ssize_t* chosen = &self.chosen[0]
        cdef const double* source
        cdef double best, change, move, square, enough = 0, steepest, alpha = self.alpha
        for a in range(m):
            x[a] = self.regressions[j, chosen[a]]
        for a in range(m):
            k = chosen[a]
            source = &self.W[k, 0]
            for c in range(m):
                gram[a * m + c] = relaxation * source[chosen[c]]
            gradient[a] = (plain_dot(gram + a * m, x, m) + (1 - relaxation) * self.W[j, k]
                           - self.S[j, k])
        for _sweep in range(MOST_SWEEPS):
            move = 0
            for a in range(m):
                square = gram[a * m + a]
                best = soft(square * x[a] - gradient[a], alpha) * (1 / square)
                if (change := best - x[a]) != 0:
                    x[a], move = best, move + square * change * change
                    plain_axpy(gram + a * m, change, gradient, m)
            spend(&self.spent, m * m)
            enough, steepest = enough or SETTLED * move, 0
            for a in range(m):
                steepest = max(steepest, fabs(gradient[a]))
            # A row that strays from S by much more than alpha can leave the next with no solution.
            if move <= max(enough, m * DBL_EPSILON ** 2 * self.W[j, j]) and (
                    steepest <= (1 + SLACK) * alpha):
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
