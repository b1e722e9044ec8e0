"""Dual coordinate descent with shrinking for up to N_LANES SVMs on the same rows, in one call.

The models share each visit to a row, which is set aside once none of them wants it. The step itself
is in `simd_lanes.h`. The notation is that of `svm/problem.py`, and a free intercept is the limit of
an infinite q.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, sqrt

from ..data.storage cimport Vectors
from ..simd cimport simd_prefetch
from ..work cimport VISIT, spend
from .samplers cimport Sampler

from ... import _types
from ..costs import LINE


cdef extern from "sweeps/simd_lanes.h" nogil:
    enum:
        N_LANES, FEWEST_LANES, IS_KEPT
        DUAL_COEF, TARGET_VALUE, COST, N_FIELDS
    ctypedef struct Lanes:
        double[N_LANES] b, total, dual, momentum, least, live
        double[N_LANES] loss, gap, squares, n_violated, steepest
        double rho, gain, ridge
        bint is_squared, is_single
    int simd_visit(const void* x, int type, int index_size, const void* indices, Py_ssize_t n,
                   Py_ssize_t ahead, double* w, Lanes* m, double* row, double square, double side,
                   bint moves)

MOST_MODELS = N_LANES

cdef double ROUNDING = _types.ROUNDING
# A row at a bound is set aside if its slope holds it there by this many typical violations.
# Under a squared loss, a row that is wrongly set aside slows all the others for longer.
cdef double SAFETY = 1.2, SQUARED_SAFETY = 4
# A gap that is summed during an epoch is about this many times that at its end.
cdef double GAP_LAG = 2
# All rows are checked after the work of this many passes, or the second if most are active.
cdef double ROUND = 4, LONG_ROUND = 16
# A step treats the constant feature as if its square were at most this share of a mean curvature,
# so that steps are longer. The intercept then catches up with q * sum(u) over the next steps.
cdef double CONSTANT_SHARE = 0.03
# A row's step repeats up to this share of its last one: the more, the slower the violations fall.
cdef double MOST_MOMENTUM = 0.55
# The weight of the last epoch in the running mean of that rate.
cdef double SMOOTHING = 0.3
# An epoch is slow if it leaves more than this share of the squared violations.
cdef double SLOW_RATE = 0.7
# LIBLINEAR's test holds if no violation is above half its tol. It overshoots that where sweeps are
# quick, so ours is stricter until so many epochs have passed, and so many visits to a row.
cdef double SLOW_EPOCHS = 200, SLOW_VISITS = 100_000
# A pass for several models costs this many passes for one.
cdef double SHARED_PASS = 2


cdef struct Trend:
    # Of one model: D, `squares`, the rate at which those fall, and the cap on the momentum.
    double dual, squares, rate, most_momentum


def aligned_zeros(shape):
    """An array that begins on a cache line."""
    size = shape[0] * shape[1]
    memory = np.zeros(size + LINE // 8)
    cdef double[::1] view = memory
    cdef Py_ssize_t first = -<size_t>&view[0] % LINE // 8
    return memory[first:first + size].reshape(shape)


@cython.final
cdef class Sweeps:
    """From a u for each problem. Several must be alike but for targets, sides and costs.

    They must also be classifiers, or else ridge regressions, whose summed loss is then not known.
    """

    cdef Vectors A
    cdef Sampler sampler
    cdef const double[::1] squared_norms, sides
    cdef double[:, ::1] rows, w
    cdef Py_ssize_t[::1] active
    cdef unsigned char[::1] is_kept
    cdef Py_ssize_t n_models, width, n_active, n_visits, spent
    # `typical` is a row's mean curvature, or zero if there is no intercept.
    cdef double q, typical, mismatch_weight, tol, liblinear_tol
    cdef double[N_LANES] baselines
    cdef Trend[N_LANES] trends
    cdef Lanes lanes
    # What has been subtracted from the duals.
    cdef object offsets
    cdef readonly Py_ssize_t n_epochs
    # Each model's share of the work so far, in passes of a single model over all rows.
    cdef readonly double n_passes

    def __init__(self, problems, starts, Sampler sampler, double tol, double liblinear_tol):
        first = problems[0]
        self.A, self.sampler, self.n_models = first.design.vectors, sampler, len(problems)
        self.squared_norms, self.sides = first.design.squared_norms, first.sides
        self.lanes.is_squared, self.q = first.is_squared, first.constant_square
        self.tol, self.liblinear_tol, self.lanes.is_single = tol, liblinear_tol, len(problems) == 1
        self.n_active, self.active = self.A.n_vectors, np.arange(self.A.n_vectors, dtype=np.intp)
        self.is_kept = np.empty(self.A.n_vectors, np.uint8)
        self.width = N_LANES if self.n_models > 1 else FEWEST_LANES
        self.rows = aligned_zeros((self.A.n_vectors, N_FIELDS * self.width))
        self.w = aligned_zeros((self.A.length, N_LANES if self.n_models > 1 else 1))
        if first.fits_intercept:
            self.typical = (first.design.squared_norms + first.curvature).mean() or 1
            self.lanes.ridge, self.mismatch_weight = first.intercept_ridge, self.q or self.typical
        self._set_up(problems, starts)

    cdef _set_up(self, problems, starts):
        cdef const double[:, ::1] targets = np.array([problem.targets for problem in problems])
        cdef const double[:, ::1] costs = np.array([problem.costs for problem in problems])
        cdef Lanes* m = &self.lanes
        cdef Py_ssize_t i, t
        for i in range(self.A.n_vectors):
            for t in range(self.n_models):
                self.rows[i, TARGET_VALUE * self.width + t] = targets[t, i]
                self.rows[i, COST * self.width + t] = costs[t, i]
        for t, (problem, u) in enumerate(zip(problems, starts)):
            if u.any():
                w = problem.design.combine(u)
                np.asarray(self.rows)[:, DUAL_COEF * self.width + t] = u
                np.asarray(self.w)[:, t], m.total[t] = w, u.sum()
                m.b[t] = self.q * m.total[t]
                m.dual[t] = problem.dual_objective(u, w) + m.b[t] * m.total[t] / 2
            self.baselines[t], m.live[t], m.least[t] = problem.baseline, 1, -INFINITY
            self.trends[t] = Trend(-INFINITY, 0, 0, MOST_MOMENTUM)
        self.offsets = 0
        if self.n_models > 1 and not problems[0].sides.any():
            # A lane's side is its target, which must be zero to allow both. Under a squared loss,
            # the slope and the gap are the same if the target is moved into the dual.
            self.offsets = 2 * np.multiply(costs, targets)
            self._field(DUAL_COEF)[:] -= self.offsets
            self._field(TARGET_VALUE)[:] = 0

    cdef _field(self, int field):
        """A view of that part of the rows' state, with a row for each model."""
        return np.asarray(self.rows)[:, field * self.width:][:, :self.n_models].T

    def models(self):
        """For each, as of the last check: u, w, b, its summed loss, its gap, and `_is_flat`."""
        duals = np.add(self._field(DUAL_COEF), self.offsets, order="C")
        coefs = np.ascontiguousarray(np.asarray(self.w).T[:self.n_models])
        return [(duals[t], coefs[t], self.lanes.b[t], self.lanes.loss[t], self._gap(t),
                 self._is_flat(t)) for t in range(self.n_models)]

    def run(self, Py_ssize_t most_epochs, double most_passes):
        """Sweep until every model is done, or to a limit. That on passes spares a quick descent."""
        cdef Py_ssize_t t, n = self.A.n_vectors, n_live = self.n_models
        cdef double unchecked = 0, share
        cdef bint is_near, is_slow, is_capped = False
        with nogil:
            while n_live and not is_capped:
                share, is_near = min((self.n_active + <double>VISIT) / n, 1), True
                is_slow = self.n_epochs > SLOW_EPOCHS
                self._sweep()
                self.n_passes += share * min(SHARED_PASS / n_live, 1)
                self.n_epochs, unchecked = self.n_epochs + 1, unchecked + share
                for t in range(self.n_models):
                    if self.lanes.live[t]:
                        self._adapt(t)
                        is_slow |= self.trends[t].rate > SLOW_RATE
                        is_near &= self._is_done(t, GAP_LAG)
                is_capped = self.n_epochs >= most_epochs
                is_capped |= is_slow and self.n_passes > most_passes
                if is_near or is_capped or unchecked > (ROUND if share < 0.5 else LONG_ROUND):
                    n_live, unchecked = self._check(), 0

    cdef double _lag(self, Py_ssize_t t) noexcept nogil:
        """The intercept's part of the gap."""
        cdef double mismatch = self.lanes.total[t] - self.lanes.ridge * self.lanes.b[t]
        return self.mismatch_weight * mismatch * mismatch / 2

    cdef double _gap(self, Py_ssize_t t) noexcept nogil:
        return max(self.lanes.gap[t], 0) + self._lag(t)

    cdef bint _is_flat(self, Py_ssize_t t) noexcept nogil:
        """Whether the model passes LIBLINEAR's test."""
        cdef double margin = max(SLOW_EPOCHS / self.n_epochs, SLOW_VISITS / self.n_visits, 1) ** 2
        return 2 * margin * self.lanes.steepest[t] < self.liblinear_tol

    cdef bint _is_done(self, Py_ssize_t t, double slack) noexcept nogil:
        cdef double gap = self._gap(t) / slack, dual = self.trends[t].dual
        cdef double scale = min(dual, self.baselines[t] - dual - gap)
        # Once the rows have settled, b costs little to finish.
        if self._lag(t) > max(self.lanes.gap[t], ROUNDING * dual):
            return False
        if self._is_flat(t) and gap <= max(self.liblinear_tol * scale, self.tol * dual):
            return True
        return gap <= max(self.tol * scale, ROUNDING * dual)

    cdef void _adapt(self, Py_ssize_t t) noexcept nogil:
        """After an epoch, choose the momentum, and which rows the next one will set aside."""
        cdef Lanes* m = &self.lanes
        cdef Trend* trend = &self.trends[t]
        cdef double squares = m.squares[t], total = m.total[t]
        cdef double safety = SQUARED_SAFETY if m.is_squared else SAFETY
        # With a free intercept this is the Lagrangian, which need not rise.
        cdef double dual = m.dual[t] - total * (self.q * total / 2 if self.q else m.b[t])
        if dual < trend.dual and (self.q or not m.rho):
            trend.most_momentum /= 2
        if trend.squares:
            trend.rate += SMOOTHING * (min(squares / trend.squares, 1) - trend.rate)
        trend.dual, trend.squares = dual, squares
        m.momentum[t] = trend.most_momentum * trend.rate
        m.least[t] = -safety * sqrt(squares / m.n_violated[t]) if squares else -INFINITY

    cdef void _steer_intercept(self) noexcept nogil:
        """The fewer the rows, the more b must move with each, to keep up in an epoch."""
        cdef double q = self.q or INFINITY, share = 1 / sqrt(self.n_active + 1)
        if self.typical:
            self.lanes.rho = min(q, self.typical * max(share, CONSTANT_SHARE))
            self.lanes.gain = self.lanes.rho ** 2 / (2 * self.typical)

    cdef int _sweep(self) except -1 nogil:
        self.sampler.n_coordinates = self.n_active
        self.sampler.shuffle_front(&self.active[0], self.n_active)
        self.n_visits += self.n_active + <Py_ssize_t>VISIT
        self._steer_intercept()
        return self._pass(True)

    cdef Py_ssize_t _check(self) except -1 nogil:
        """Measure every row and move none. Stop the models that are done, and count the others."""
        cdef Py_ssize_t k, t, n_live = 0
        self.n_active = self.A.n_vectors
        for k in range(self.n_active):
            self.active[k] = k
        self._pass(False)
        for t in range(self.n_models):
            if self._is_done(t, 1):
                self.lanes.live[t], self.lanes.momentum[t], self.lanes.least[t] = 0, 0, INFINITY
            n_live += self.lanes.live[t] > 0
        return n_live

    cdef inline int _pass(self, bint moves) except -1 nogil:
        cdef Py_ssize_t i, k, t, first, length, ahead, n_kept = 0, n = self.n_active
        cdef Py_ssize_t* active = &self.active[0]
        cdef Lanes* m = &self.lanes
        cdef unsigned char* is_kept = &self.is_kept[0]
        cdef int size = self.A.index_size
        for t in range(N_LANES):
            m.loss[t] = m.gap[t] = m.squares[t] = m.n_violated[t] = m.steepest[t] = 0
        for k in range(n):
            if moves:
                self._fetch(active[min(k + 5, n - 1)])
            i = active[k]
            first, length = self.A.start[i], self.A.stop[i] - self.A.start[i]
            ahead = self.A.start[active[min(k + 1, n - 1)]] - first
            is_kept[k] = IS_KEPT & simd_visit(
                self.A.any_values + first * self.A.value_size, self.A.value_type, size,
                <const char*>self.A.any_indices + first * size, length, ahead, &self.w[0, 0], m,
                &self.rows[i, 0], self.squared_norms[i], self.sides[i], moves)
            spend(&self.spent, self.width * (length + <Py_ssize_t>VISIT))
        for k in range(n):
            active[n_kept] = active[k]
            n_kept += is_kept[k]
        self.n_active = n_kept
        return 0

    cdef inline void _fetch(self, Py_ssize_t i) noexcept nogil:
        """Request the state of a row that will soon be visited."""
        cdef Py_ssize_t k
        simd_prefetch(&self.A.start[i])
        simd_prefetch(&self.A.stop[i])
        simd_prefetch(&self.squared_norms[i])
        simd_prefetch(&self.sides[i])
        for k in range(0, N_FIELDS * self.width, 8):
            simd_prefetch(&self.rows[i, k])
