"""Small SVMs of one class against each of several others, solved and certified without Python.

The problem and its certificate are those of `kernel/svm_problem.py`, for the hinge loss with an
intercept. The first class is the negative one.
"""

import numpy as np

cimport cython
from cython.parallel cimport prange, threadid
from libc.math cimport NAN, fabs
from libc.stdlib cimport qsort
from libc.string cimport memcpy

from ..certificate cimport Certificate
from ..simd cimport plain_axpy
from ..stopping cimport allowed_by
from ..work cimport check_interrupt, team_size
from .greedy cimport Quadratic, step_by_pairs

from ... import _types

cdef double ROUNDING = _types.ROUNDING, SMALLEST = 1 / _types.LARGEST

cdef enum:
    # A try may take so many greedy steps for each row, and this many in any case.
    STEPS_PER_ROW = 10
    LEAST_STEPS = 640
    # The vectors that a pair needs beside its Gram matrix.
    N_VECTORS = 7
    # The entries of Gram matrices that a thread takes on between two looks at Ctrl-C.
    WAVE = 1 << 20


cdef struct Kink:
    double place, cost


cdef int _compare(const void* first, const void* second) noexcept nogil:
    cdef double a = (<const Kink*>first).place, b = (<const Kink*>second).place
    return (a > b) - (a < b)


cdef double _best_intercept(Quadratic q, double positive) noexcept nogil:
    """A weighted quantile of the residuals: the middle of the interval, if one is best."""
    cdef Kink* kinks = <Kink*>q.scratch
    cdef Py_ssize_t k, first = -1
    cdef double total = 0
    for k in range(q.n):
        kinks[k] = Kink(q.residuals[k], q.upper[k] - q.lower[k])
    qsort(kinks, q.n, sizeof(Kink), _compare)
    for k in range(q.n):
        total += kinks[k].cost
        if first < 0 and total >= positive * (1 - 1e-13):
            first = k
        if total >= positive * (1 + 1e-13):
            break
    return (kinks[first if first >= 0 else k].place + kinks[k].place) / 2


cdef Certificate _certify(Quadratic q, const double* signs, double entry_error,
                          double* intercept) noexcept nogil:
    """It renews the residuals, and writes the best intercept. A negative curvature gives no gap."""
    cdef double positive = 0, negative = 0, total = 0, size = 0, square = 0, loss = 0
    cdef double gap = 0, floor = 0, depth, cost
    cdef Py_ssize_t k
    memcpy(q.residuals, signs, q.n * sizeof(double))
    for k in range(q.n):
        if q.u[k] != 0:
            plain_axpy(q.gram + k * q.n, -q.u[k], q.residuals, q.n)
        positive, negative = positive + q.upper[k], negative - q.lower[k]
        total, size = total + q.u[k], size + fabs(q.u[k])
    intercept[0] = _best_intercept(q, positive)
    cdef double noise = entry_error * size + ROUNDING * (1 + fabs(intercept[0]))
    for k in range(q.n):
        depth, cost = signs[k] * (q.residuals[k] - intercept[0]), q.upper[k] - q.lower[k]
        square += q.u[k] * (signs[k] - q.residuals[k])
        loss += cost * max(depth, 0)
        gap += (cost * (depth > 0) - fabs(q.u[k])) * depth
        floor += fabs(q.u[k]) * noise + cost * min(max(depth + noise, 0), noise)
    gap = gap + fabs(intercept[0] * total) if square >= 0 else NAN
    cdef double baseline = (1 - ROUNDING) * 2 * min(positive, negative)
    return Certificate(square / 2 + loss, gap, floor, NAN, baseline, NAN)


@cython.final
cdef class Pairs:
    """`band` is K between the first class's rows and all: its own, and then each other class's.

    Those classes begin at the columns `starts`, which ends with their number. `squares` holds K
    within each of them, flat, from its entry in `places` on. `costs` has an entry for each column,
    and `errors` has the rounding of an entry of K for each pair.

    Row k of `duals` gets pair k's u: the first class's, and then the other's. Row k of `results`
    gets its intercept, objective, gap, floor and baseline; or it stays NaN if that proves too hard.
    """

    cdef const double[:, ::1] band
    cdef const double[::1] squares, costs, errors
    cdef const Py_ssize_t[::1] starts, places
    cdef readonly double[:, ::1] duals, results

    def __init__(self, band, starts, squares, places, costs, errors):
        self.band, self.starts, self.squares, self.places = band, starts, squares, places
        self.costs, self.errors = costs, errors
        self.duals = np.zeros((len(places), len(band) + np.diff(starts).max()))
        self.results = np.full((len(places), 5), np.nan)

    def solve(self, const double[::1] violations, double tol, int n_threads):
        """Descend to each of the violations in turn, until the gap meets tol."""
        cdef Py_ssize_t k, first = 0, last, n_pairs = self.duals.shape[0], n = self.duals.shape[1]
        cdef int team = min(n_pairs, team_size(n_pairs * n * max(n, <Py_ssize_t>LEAST_STEPS),
                                               n_threads))
        cdef Py_ssize_t size = team * (1 + <Py_ssize_t>WAVE // (n * n))
        cdef double[:, ::1] memory = np.empty((team, n * (n + <Py_ssize_t>N_VECTORS)))
        while first < n_pairs:
            check_interrupt()
            last = min(first + size, n_pairs)
            for k in prange(first, last, nogil=True, num_threads=team, schedule="dynamic"):
                self._solve(k, &memory[threadid(), 0], &violations[0], violations.shape[0], tol)
            first = last

    cdef void _fill_gram(self, Py_ssize_t k, double* gram) noexcept nogil:
        cdef Py_ssize_t i, j, own = self.band.shape[0], start = self.starts[k]
        cdef Py_ssize_t other = self.starts[k + 1] - start, n = own + other
        cdef const double* square = &self.squares[self.places[k]]
        for i in range(own):
            memcpy(gram + i * n, &self.band[i, 0], own * sizeof(double))
            memcpy(gram + i * n + own, &self.band[i, start], other * sizeof(double))
        for j in range(other):
            for i in range(own):
                gram[(own + j) * n + i] = self.band[i, start + j]
            memcpy(gram + (own + j) * n + own, square + j * other, other * sizeof(double))

    cdef void _solve(self, Py_ssize_t k, double* memory, const double* violations,
                     Py_ssize_t n_tries, double tol) noexcept nogil:
        cdef Py_ssize_t i, own = self.band.shape[0], n = own + self.starts[k + 1] - self.starts[k]
        cdef Py_ssize_t most_steps = max(<Py_ssize_t>STEPS_PER_ROW * n, <Py_ssize_t>LEAST_STEPS)
        cdef double* signs = memory + n * n
        cdef double* lower = signs + n
        cdef double* upper = lower + n
        cdef Quadratic q = Quadratic(n, memory, lower, upper, &self.duals[k, 0], upper + n,
                                     upper + 2 * n)
        cdef Certificate c
        cdef double intercept
        self._fill_gram(k, memory)
        for i in range(n):
            q.residuals[i] = signs[i] = -1 if i < own else 1
            lower[i] = -self.costs[i] if i < own else 0
            upper[i] = 0 if i < own else self.costs[self.starts[k] + i - own]
        for i in range(n_tries):
            if step_by_pairs(q, violations[i], most_steps, self.errors[k] + SMALLEST) == most_steps:
                return
            c = _certify(q, signs, self.errors[k], &intercept)
            if c.gap == c.gap and max(c.gap, c.floor) <= allowed_by(c, tol):
                self.results[k, 0], self.results[k, 1] = intercept, c.objective
                self.results[k, 2], self.results[k, 3] = c.gap, c.floor
                self.results[k, 4] = c.baseline
                return
