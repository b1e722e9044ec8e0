"""The hinge loss for many pairs of classes in one call, each by a `small_svm.Solver`.

The certificates are those of `kernel/svm_problem.py`.
"""

import numpy as np

cimport cython
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, NAN, fabs
from libc.string cimport memcpy

from ..certificate cimport Certificate, error_of, gain_of
from ..stopping cimport allowed_by
from ..work cimport check_interrupt, team_size
from .greedy cimport Quadratic
from .small_svm cimport SPARE_ENTRIES, WAVE, Blocks, Solver

from ... import _types

cdef double ROUNDING = _types.ROUNDING
# A rounding floor of this share of the objective hides no model worth having.
cdef double FAINT = _types.NEGLIGIBLE / _types.VISIBLE
# A run that has not met tol goes on to this share of its violation.
cdef double TIGHTENING = 0.01

cdef enum:
    MOST_THREADS = 256


@cython.final
cdef class Pairs:
    """The hinge loss for one class, which is the negative one, against each of several others.

    The columns are that class's points, and then each other class's. Those classes begin at
    `starts`, which ends with the number of columns. `points` and `costs` have an entry for each
    column, and `errors` has the rounding of an entry of K for each pair.

    Row k of `duals` gets pair k's u: the first class's, and then the other's. Row k of `results`
    gets its intercept, the fields of its certificate, whether Newton's method ran, and whether it
    met tol or else the rounding floor. It stays NaN if the pair proves too hard.
    """

    cdef const double[:, ::1] band
    cdef const double[::1] squares, costs, errors
    cdef const Py_ssize_t[::1] points, starts, places
    cdef double violation, tol
    cdef bint is_convex
    cdef readonly double[:, ::1] duals, results

    def __init__(self, points, starts, costs, errors):
        self.points, self.starts, self.costs, self.errors = points, starts, costs, errors
        self.duals = np.zeros((len(errors), starts[0] + np.diff(starts).max()))
        self.results = np.full((len(errors), 8), np.nan)

    def store(self, band, squares, places):
        """Give K, for solvers that have no reader.

        `band` is K between the first class and all columns. `squares` holds K within each other
        class, flat, from its entry in `places` on.
        """
        self.band, self.squares, self.places = band, squares, places

    def solve(self, list solvers, double violation, double tol, bint is_convex):
        """Descend to the violation, and then on until tol is met. A solver serves one thread."""
        cdef Py_ssize_t k, first = 0, last, n_pairs = self.duals.shape[0], n = self.duals.shape[1]
        cdef Py_ssize_t entries = n * n + <Py_ssize_t>SPARE_ENTRIES
        cdef int team = min(n_pairs, <Py_ssize_t>MOST_THREADS,
                            team_size(n_pairs * n * max(n, 640), len(solvers)))
        cdef void* own[MOST_THREADS]
        self.violation, self.tol, self.is_convex = violation, tol, is_convex
        for k in range(team):
            own[k] = <void*>solvers[k]
        while first < n_pairs:
            check_interrupt()
            last = min(first + team * (1 + <Py_ssize_t>WAVE // entries), n_pairs)
            for k in prange(first, last, nogil=True, num_threads=team, schedule="dynamic"):
                self._solve(k, <Solver>own[threadid()])
            first = last

    cdef void _solve(self, Py_ssize_t k, Solver solver) noexcept nogil:
        cdef Py_ssize_t i, own = self.starts[0], start = self.starts[k]
        cdef Py_ssize_t other = self.starts[k + 1] - start
        cdef double goal = self.violation
        cdef Certificate c
        cdef bint meets_tol
        solver.greedy_time = 0
        for i in range(own + other):
            solver.box[0, i] = -self.costs[i] if i < own else 0
            solver.box[1, i] = 0 if i < own else self.costs[start + i - own]
            solver.whole.u[i], solver.whole.residuals[i] = 0, -1 if i < own else 1
        if solver.is_on_demand:
            for i in range(own + other):
                solver.reader.selected[i] = self.points[i if i < own else start + i - own]
            solver.start(Blocks(own, other, 0, NULL, NULL, NULL))
        else:
            solver.start(Blocks(own, other, self.band.shape[1], &self.band[0, 0],
                                &self.band[0, start], &self.squares[self.places[k]]))
        while solver.run(goal):
            c = _certify(solver, self.errors[k], self.is_convex)
            meets_tol = max(error_of(&c), c.floor) <= allowed_by(c, self.tol)
            # Where the best model is the empty one, tol allows no error at all.
            if meets_tol or gain_of(&c) + c.gap <= c.floor <= FAINT * c.objective:
                memcpy(&self.duals[k, 0], solver.whole.u, (own + other) * sizeof(double))
                self.results[k, 0] = (solver.highest + solver.lowest) / 2
                self.results[k, 1], self.results[k, 2] = c.objective, c.gap
                self.results[k, 3], self.results[k, 4] = c.floor, c.stationarity
                self.results[k, 5], self.results[k, 6] = c.baseline, solver.has_used_newton
                self.results[k, 7] = meets_tol
                return
            if not goal > solver.noise():
                return
            goal = min(goal, solver.highest - solver.lowest) * TIGHTENING


cdef Certificate _certify(Solver solver, double entry_error, bint is_convex) noexcept nogil:
    """For the hinge loss, from fresh residuals. A negative curvature gives no finite gap."""
    cdef Quadratic q = solver.whole
    cdef double positive = 0, negative = 0, total = 0, size = 0, square = 0, loss = 0
    cdef double gap = 0, floor = 0, sign, depth, cost
    cdef Py_ssize_t k
    for k in range(q.n):
        total, size = total + q.u[k], size + fabs(q.u[k])
    if not solver.is_on_demand:
        solver.refresh()
    cdef double intercept = (solver.highest + solver.lowest) / 2
    cdef double noise = entry_error * size + ROUNDING * (1 + fabs(intercept))
    for k in range(q.n):
        sign = -1 if k < solver.K.n_first else 1
        depth, cost = sign * (q.residuals[k] - intercept), q.upper[k] - q.lower[k]
        positive, negative = positive + q.upper[k], negative - q.lower[k]
        square += q.u[k] * (sign - q.residuals[k])
        loss += cost * max(depth, 0)
        gap += (cost * (depth > 0) - fabs(q.u[k])) * depth
        floor += fabs(q.u[k]) * noise + cost * min(max(depth + noise, 0), noise)
    if not is_convex:
        return Certificate(square / 2 - size, NAN, noise, max(solver.highest - solver.lowest, 0),
                           INFINITY, NAN)
    gap = gap + fabs(intercept * total) if square >= -noise * size else INFINITY
    cdef double baseline = (1 - ROUNDING) * 2 * min(positive, negative)
    return Certificate(max(square, 0) / 2 + loss, gap, floor, NAN, baseline, NAN)
