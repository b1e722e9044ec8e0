"""Coordinate ascent on the dual of a smooth loss with a plain ridge penalty, one row at a time.

Each row has a variable x, which at the optimum is its loss's slope over minus the ridge, and the
coefficients are X.T @ x. Where the rows are sparse and nearly orthogonal, a few sweeps do the work
of many Newton steps. See Shalev-Shwartz and Zhang, "Stochastic Dual Coordinate Ascent Methods for
Regularized Loss Minimization".

The x also certify a model w, with no pass over X. If they sum to zero, as an intercept requires,
the duality gap is the loss's `divergence` at them, plus ridge * |w - X.T @ x|**2 / 2.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, sqrt

from ..costs cimport LINE_ENTRIES
from ..linalg.long_vectors cimport MOST_SUMS, Loop, long_axpy, long_dot, long_shift, run_in_parts
from ..losses.loss cimport Loss
from ..penalties.penalty cimport Piece
from ..simd cimport simd_prefetch
from ..sweeps.buckets cimport Bucket, lane_curvature
from .workspace cimport DUAL_SWEEPS

from ... import _types
from ..data.scans import along
from ..losses.logistic import Logistic
from ..losses.tweedie import Tweedie
from ..sweeps.buckets import count_lanes

cdef double VISIBLE = _types.VISIBLE
# Sweeps are given up for good once one leaves more than this share of the gap.
cdef double SLOW = 0.7
# They are not tried if a row's curvature is, on average, this many times the ridge.
cdef double STIFF = 30
# The intercept moves as a feature with this share of a mean row's square, whose penalty is
# centred afresh in each sweep, and so vanishes in the end.
cdef double INTERCEPT_SHARE = 0.1


cdef struct ColumnSums:
    # Of the sweeps' coefficients v and the problem's w: |v|**2 - |w|**2; a bound on |X @ (v - w)|;
    # |v - w|**2; and |w|**2.
    double rise, movement, mismatch, square


cdef struct RowSums:
    # For the positive and the negative x in turn: sum(|x|), and sum(|x| * |row|), which bounds the
    # norm of their part of X.T @ x.
    double sides[2]
    double masses[2]
    # sum(|slope * predictor|), with which the loss's rounding error grows.
    double terms


cdef union Sums:
    double values[MOST_SUMS]
    ColumnSums columns
    RowSums rows


@cython.final
cdef class _NewtonSteps(BucketSweeps):
    """A Newton step on each row's variable. Its progress is the sum of their shares of the gap."""

    cdef Loss loss
    cdef const double[::1] offset, squared_norms
    cdef double[::1] x
    cdef double ridge

    cdef void request(self, Py_ssize_t i) noexcept nogil:
        simd_prefetch(&self.x[i])
        simd_prefetch(&self.squared_norms[i])
        simd_prefetch(&self.loss.y[i])
        simd_prefetch(&self.loss.weight[i])

    cdef void expand(self, Bucket* bucket) noexcept nogil:
        """The loss is evaluated for a bucket at once, which costs little more than for one row."""
        cdef double eta[<int>LINE_ENTRIES]
        cdef double values[<int>LINE_ENTRIES]
        cdef Py_ssize_t k
        for k in range(bucket.count):
            eta[k] = bucket.products[k] + (
                0 if self.offset is None else self.offset[bucket.first + k])
        self.loss.rows(&self.loss.y[bucket.first], eta, bucket.count, values, bucket.slopes,
                       bucket.curvatures)

    cdef double step(self, Bucket* bucket, Py_ssize_t i, double product) noexcept nogil:
        if self.loss.weight[i] == 0:
            return 0
        cdef Py_ssize_t k = i - bucket.first
        cdef double cost = self.loss.weight[i] / self.ridge, curvature = cost * bucket.curvatures[k]
        cdef double excess = -cost * bucket.slopes[k] - self.x[i] - curvature * (
            product - bucket.products[k])
        cdef double square = self.squared_norms[i]
        cdef double change = excess / lane_curvature(1, square * curvature, self.gain)
        # Curvature is local, so the row's predictor may move by only so much.
        if fabs(change) * square > 2:
            change *= 2 / (fabs(change) * square)
        bucket.progress += excess * change / (2 * curvature + fabs(excess) + 1e-300)
        self.x[i] += change
        return change


cdef class DualSweeps:
    """They keep coefficients of their own, which begin at zero. X must be stored by sparse rows."""

    def __init__(self, CompiledProblem problem):
        self.problem = problem

    cdef Py_ssize_t step(self, double goal, double error, Py_ssize_t max_epochs) except -1 nogil:
        """Move the problem's point towards theirs, and count the sweeps: zero if none suit."""
        if not self.prepare():
            return 0
        cdef Py_ssize_t j, n_epochs = self.run(goal, error, max_epochs)
        for j in range(self.problem.design.size):
            # A constant column is the intercept's business.
            if self.problem.design.norms[j] == 0:
                self.residual[j] = 0
        with gil:
            self.products = along(self.problem.design.sparse_rows(), self.residual,
                                  self.problem.workspace.n_threads)
        self.search_line(&self.products[0])
        return n_epochs

    cdef bint certify(self, Certificate* certificate) except -1 nogil:
        """Certify the problem's point by the x. False if the usual certificate must serve.

        It must near the limits of rounding, and where the x are infeasible or have stalled.
        """
        if not self.prepare():
            return False
        cdef ColumnSums columns
        cdef RowSums rows
        cdef Py_ssize_t n = self.x.shape[0], size = self.problem.design.size
        cdef int side
        cdef double objective = self.problem.predictor.value, floor = 0, mass, distance, last
        cdef double gap = objective - self.problem.loss.lower_bound
        if self.n_epochs:
            columns, rows = _sum(self, _compare, size).columns, _sum(self, _weigh_sides, n).rows
            objective += self.ridge * columns.square / 2
            mass = rows.masses[0] + rows.masses[1]
            floor = 4 * DBL_EPSILON * (fabs(objective) + rows.terms
                                       + self.ridge * mass * sqrt(columns.square))
            # Each step may have left a rounding error in the running sum X.T @ x.
            distance = sqrt(columns.mismatch) + DBL_EPSILON * n * self.n_epochs * mass
            self.factors[0] = self.factors[1] = 1
            # The heavier side is shrunk to balance the other, and that moves X.T @ x by so much.
            if self.problem.predictor.hessian.has_intercept and rows.sides[0] != rows.sides[1]:
                side = rows.sides[0] < rows.sides[1]
                self.factors[side] = rows.sides[1 - side] / rows.sides[side]
                distance += (1 - self.factors[side]) * rows.masses[side]
            _sum(self, _write_residuals, n)
            with gil:
                # The others' `divergence` does not tell whether a dual point is feasible.
                if not isinstance(self.problem.loss, (Logistic, Tweedie)):
                    return False
                gap = self.problem.loss.divergence(self.problem.predictor.eta, self.products,
                                                   self.problem.predictor.direction)
            gap += self.ridge * distance * distance / 2 + floor
        last, self.last_gap = self.last_gap, min(gap, objective - self.problem.loss.lower_bound)
        certificate[0] = Certificate(objective / n, gap / n, floor / n, NAN,
                                     self.problem.first_value / n, NAN)
        return VISIBLE * floor < gap <= min(SLOW * last, self.last_gap)

    cdef bint prepare(self) except -1 nogil:
        """Follow the penalty's strength, and say whether sweeps are worth trying."""
        cdef Py_ssize_t i, n = self.problem.design.n_rows, size = self.problem.design.size
        cdef double ridge = self.problem.penalty.piece(0, 0, False).curvature, total = 0
        cdef Piece piece
        if self.ridge == 0 and not self.is_given_up:
            for i in range(size):
                piece = self.problem.penalty.piece(i, 0, False)
                total += self.problem.design.squared_norms[i]
                self.is_given_up |= self.problem.w[i] != 0 or not (
                    piece.curvature == ridge > 0 and piece.upper == -piece.lower == INFINITY)
            self.mean_square = total / n
        if self.is_given_up or not self.mean_square * self.problem.curvature_share() < (
                STIFF * ridge):
            self.is_given_up = True
            return False
        if self.ridge == 0:
            self.ridge, self.last_gap = ridge, INFINITY
            with gil:
                self.x, self.residual = np.zeros(n), np.zeros(size + 2)
                self.residual[size + 1] = -self.problem.predictor.intercept[0]
                self.intercept_square = INTERCEPT_SHARE * self.mean_square * (
                    self.problem.predictor.hessian.has_intercept)
                self.squares = np.full(n, self.intercept_square)
                self.deal(self.problem.workspace.n_threads)
            self.sweeps.squares = &self.squares[0]
        if ridge != self.ridge:
            for i in range(size + 1):
                self.residual[i] *= self.ridge / ridge
            for i in range(n):
                self.x[i] *= self.ridge / ridge
            self.estimate, self.last_gap = 0, INFINITY
        self.ridge = (<_NewtonSteps>self.sweeps).ridge = ridge
        return True

    cdef int deal(self, int most_lanes) except -1:
        """Set up the sweeps. To them the intercept is a constant feature, which is not stored."""
        rows, n = self.problem.design.sparse_rows(), self.problem.design.n_rows
        if self.intercept_square:
            rows = rows.replace(multiple=np.ones(n), overlap=np.zeros(n),
                                direction_square=self.intercept_square)
        # The copies take the room of a Gram matrix.
        n_lanes = count_lanes(rows, most_lanes, 8.0 * self.problem.workspace.gram_capacity ** 2)
        cdef _NewtonSteps steps = _NewtonSteps(rows, n_lanes, 0)
        steps.loss, steps.offset, steps.ridge = self.problem.loss, self.problem.offset, self.ridge
        steps.x, steps.squared_norms, steps.expands = self.x, self.squares, True
        self.sweeps = steps
        return 0

    cdef Py_ssize_t run(self, double goal, double error, Py_ssize_t max_epochs) except -1 nogil:
        """Sweep until the certificate's gap, now `error`, should be down to `goal`. Count them."""
        cdef Py_ssize_t n_epochs = 0, size = self.problem.design.size
        cdef double looser = error / self.forecast if self.estimate else 1, last
        while n_epochs < max_epochs:
            last = self.estimate
            self.estimate = self.ridge * self.sweeps.sweep(&self.residual[0], 1) / self.x.shape[0]
            self.residual[size + 1] -= self.intercept_square * self.residual[size]
            n_epochs, self.n_epochs = n_epochs + 1, self.n_epochs + 1
            self.forecast = self.estimate * (min(self.estimate / last, 1) if last else 1)
            self.is_given_up = not 0 < self.estimate < (SLOW * last or INFINITY)
            # Lanes that get in each other's way must not change the method.
            if self.is_given_up and self.sweeps.n_lanes > 1 and 0 < self.estimate < INFINITY:
                self.is_given_up = False
                with gil:
                    self.deal(1)
            elif self.is_given_up or not looser * self.forecast > goal:
                break
        self.sweeps.settle(&self.residual[0])
        self.problem.workspace.note(DUAL_SWEEPS)
        return n_epochs

    cdef int search_line(self, double* direction) except -1 nogil:
        """`direction` comes as X times their coefficients. The penalty's chord stands for it."""
        cdef Py_ssize_t i, n = self.x.shape[0], size = self.problem.design.size
        cdef const double* new = &self.residual[0]
        cdef double* w = &self.problem.w[0]
        cdef double intercept = -new[size + 1]
        cdef int n_threads = self.problem.workspace.n_threads
        long_axpy(&self.problem.predictor.eta[0], -1, direction, n, n_threads)
        if self.problem.offset is not None:
            long_axpy(&self.problem.offset[0], 1, direction, n, n_threads)
        if intercept:
            long_shift(intercept, direction, n, n_threads)
        cdef ColumnSums columns = _sum(self, _compare, size).columns
        cdef double rise = self.ridge * columns.rise / 2
        cdef double slope = rise + long_dot(&self.problem.predictor.gradient[0], direction, n,
                                            n_threads)
        if not -INFINITY < slope < 0:
            return 0
        cdef double left = 1 - self.problem.predictor.search(direction, rise, slope)
        self.problem.predictor.intercept[0] = intercept - left * (
            intercept - self.problem.predictor.intercept[0])
        for i in range(size):
            w[i], self.problem.listed[i] = new[i] - left * (new[i] - w[i]), i
        self.problem.n_listed = size
        self.problem.invalidate(self.problem.listed, size)
        self.problem.update_size += columns.movement + self.problem.optimality.size
        return self.problem.predictor.fit_intercepts()


cdef Sums _sum(DualSweeps sweeps, Loop loop, Py_ssize_t n) noexcept nogil:
    cdef Sums sums
    run_in_parts(loop, <void*>sweeps, n, n, sweeps.problem.workspace.n_threads, sums.values)
    return sums


cdef void _compare(const void* job, Py_ssize_t first, Py_ssize_t last, double* sums) noexcept nogil:
    cdef const double* v = &(<DualSweeps>job).residual[0]
    cdef const double* w = &(<DualSweeps>job).problem.w[0]
    cdef const double* norms = &(<DualSweeps>job).problem.design.norms[0]
    cdef double rise = 0, movement = 0, mismatch = 0, square = 0, change
    cdef Py_ssize_t j
    for j in range(first, last):
        change = v[j] - w[j]
        rise, movement = rise + change * (v[j] + w[j]), movement + fabs(change) * norms[j]
        mismatch, square = mismatch + change * change, square + w[j] * w[j]
    (<Sums*>sums).columns = ColumnSums(rise, movement, mismatch, square)


cdef void _weigh_sides(const void* job, Py_ssize_t first, Py_ssize_t last,
                       double* sums) noexcept nogil:
    cdef RowSums* rows = &(<Sums*>sums).rows
    cdef const double* x = &(<DualSweeps>job).x[0]
    cdef const double* squares = &(<DualSweeps>job).squares[0]
    cdef const double* eta = &(<DualSweeps>job).problem.predictor.eta[0]
    cdef const double* gradient = &(<DualSweeps>job).problem.predictor.gradient[0]
    cdef Py_ssize_t i
    for i in range(first, last):
        rows.sides[x[i] < 0] += fabs(x[i])
        rows.masses[x[i] < 0] += fabs(x[i]) * sqrt(squares[i])
        rows.terms += fabs(gradient[i] * eta[i])


cdef void _write_residuals(const void* job, Py_ssize_t first, Py_ssize_t last,
                           double* _sums) noexcept nogil:
    """The model's residuals and the dual's, in two arrays that are idle between steps."""
    cdef const double* x = &(<DualSweeps>job).x[0]
    cdef const double* factors = (<DualSweeps>job).factors
    cdef const double* inverse_weights = &(<DualSweeps>job).problem.inverse_weights[0]
    cdef const double* gradient = &(<DualSweeps>job).problem.predictor.gradient[0]
    cdef double* own = &(<DualSweeps>job).products[0]
    cdef double* dual = &(<DualSweeps>job).problem.predictor.direction[0]
    cdef double ridge = (<DualSweeps>job).ridge
    cdef Py_ssize_t i
    for i in range(first, last):
        own[i] = -gradient[i] * inverse_weights[i]
        dual[i] = ridge * factors[x[i] < 0] * x[i] * inverse_weights[i]
