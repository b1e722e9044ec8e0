"""Coordinate ascent on the dual of a smooth loss with a plain ridge penalty, one row at a time.

Each row has a dual variable, which at the optimum is its loss's slope, and the coefficients are
-X.T @ duals / ridge. Where the rows are sparse and nearly orthogonal, a few sweeps do the work of
many Newton steps. See Shalev-Shwartz and Zhang, "Stochastic Dual Coordinate Ascent Methods for
Regularized Loss Minimization".
"""

import numpy as np

from libc.math cimport INFINITY, fabs

from ..data.any_storage cimport any_axpy, any_dot, any_entry
from ..losses.loss cimport Row
from ..penalties.penalty cimport Piece
from ..work cimport spend
from .workspace cimport DUAL_SWEEPS

from ..sweeps.samplers import Shuffled

# Sweeps are given up for good once one leaves more than this share of the gap.
cdef double SLOW = 0.7
# They are not tried if a row's curvature is, on average, this many times the ridge.
cdef double STIFF = 30
# The intercept moves as a feature with this share of a mean row's square, whose penalty is
# centred afresh in each sweep, and so vanishes in the end.
cdef double INTERCEPT_SHARE = 0.1
# Until the certificate has shown how they compare, its gap is taken for this many estimates.
cdef double LOOSER = 3


cdef class DualSweeps:
    """They keep a `w` of their own, which begins at zero. X must be stored by rows."""

    def __init__(self, CompiledProblem problem):
        self.problem, self.sampler = problem, Shuffled(problem.design.n_rows, 1, 0)
        self.w = np.zeros(problem.design.size)
        self.duals, self.squares = np.zeros((2, problem.design.n_rows))

    cdef bint prepare(self) noexcept nogil:
        """Follow the penalty's strength, and say whether sweeps are worth trying."""
        cdef Py_ssize_t i, k, n = self.problem.design.n_rows
        cdef double ridge = self.problem.penalty.piece(0, 0, False).curvature, total = 0, value
        cdef Piece piece
        if self.ridge == 0 and not self.is_given_up:
            for i in range(self.problem.design.size):
                piece = self.problem.penalty.piece(i, 0, False)
                total += self.problem.design.squared_norms[i]
                self.is_given_up |= self.problem.w[i] != 0 or not (
                    piece.curvature == ridge > 0 and piece.upper == -piece.lower == INFINITY)
            self.mean_square, self.intercept = total / n, self.problem.predictor.intercept[0]
        self.is_given_up |= not self.mean_square * self.problem.curvature_share() < STIFF * ridge
        if self.is_given_up:
            return False
        for i in range(n if self.ridge == 0 else 0):
            total = 0
            for k in range(self.problem.design.stored.start[i], self.problem.design.stored.stop[i]):
                value = any_entry(self.problem.design.stored, i, k)
                total += value * value
            self.squares[i] = total
        if self.ridge and ridge != self.ridge:
            for i in range(self.w.shape[0]):
                self.w[i] *= self.ridge / ridge
            self.estimate = 0
        self.ridge = ridge
        return True

    cdef Py_ssize_t run(self, double goal, double error, Py_ssize_t max_epochs) except -1 nogil:
        """Sweep until the certificate's gap, now `error`, should be down to `goal`. Count them."""
        cdef Py_ssize_t n_epochs = 0
        cdef double looser = error / self.estimate if self.estimate else LOOSER, last
        while n_epochs < max_epochs:
            last, self.estimate = self.estimate, self.sweep()
            n_epochs += 1
            self.is_given_up = not 0 < self.estimate < (SLOW * last or INFINITY)
            if self.is_given_up or not looser * self.estimate > goal:
                break
        self.problem.workspace.note(DUAL_SWEEPS)
        return n_epochs

    cdef double sweep(self) except -1 nogil:
        """A Newton step on each dual variable. Returns the sum of the rows' shares of the gap."""
        cdef Py_ssize_t k, i, n = self.problem.design.n_rows
        cdef const Py_ssize_t* order = &self.sampler.drawn[0]
        cdef double own = INTERCEPT_SHARE * self.mean_square * (
            self.problem.predictor.hessian.has_intercept)
        cdef double eta, excess, reach, change, gap = 0, total = 0
        cdef Row row
        self.sampler.draw_epoch()
        for k in range(n):
            i = order[k]
            if self.problem.loss.weight[i] == 0:
                continue
            eta = self.intercept + any_dot(self.problem.design.stored, i, order[min(k + 1, n - 1)],
                                           &self.w[0])
            eta += 0 if self.problem.offset is None else self.problem.offset[i]
            self.problem.loss.rows(&self.problem.loss.y[i], &eta, 1, &row.value, &row.slope,
                                   &row.curvature)
            excess = self.problem.loss.weight[i] * row.slope - self.duals[i]
            reach = (self.squares[i] + own) / self.ridge
            change = excess / (1 + reach * self.problem.loss.weight[i] * row.curvature)
            # Curvature is local, so the row's predictor may move by only so much.
            change /= max(1, fabs(change) * reach / 2)
            gap += excess * change / (
                2 * self.problem.loss.weight[i] * row.curvature + fabs(excess) + 1e-300)
            self.duals[i] += change
            total += self.duals[i]
            self.intercept -= change * own / self.ridge
            any_axpy(self.problem.design.stored, i, -change / self.ridge, NULL, &self.w[0], 0,
                     self.w.shape[0])
            spend(&self.problem.workspace.spent,
                  self.problem.design.stored.stop[i] - self.problem.design.stored.start[i] + 50)
        self.intercept -= total * own / self.ridge
        return gap / n
