"""Sweeps for Crammer and Singer's SVM, a row's block of duals at a time.

The notation is that of `svm/crammer_singer.py`.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.stddef cimport ptrdiff_t

from ..data.simd_blocks cimport simd_add_rows
from ..data.storage cimport Vectors
from ..work cimport VISIT, spend
from .samplers cimport Sampler

from .shrinking import aligned_zeros

# Steps are this many times the exact ones. Any factor below 2 gains, and this one about the most.
cdef double RELAXATION = 1.5
# A row is set aside if its slopes hold it in place by this many typical violations.
cdef double SAFETY = 1.2


cdef inline double _threshold(const double* v, Py_ssize_t n, double total) noexcept nogil:
    """The t at which sum(max(v - t, 0)) is `total`, by Newton's method from the left."""
    cdef double t = -INFINITY, above
    cdef Py_ssize_t k, count, before = n + 1
    for k in range(n):
        t = max(t, v[k] - total)
    while True:
        above, count = 0, 0
        for k in range(n):
            above, count = above + v[k] * (v[k] >= t), count + (v[k] >= t)
        if not 0 < count < before:
            return t
        t, before = (above - total) / count, count


@cython.final
cdef class ClassBlocks:
    """`w` has a row for each feature and one for the constant, and columns to spare."""

    cdef Vectors A
    cdef Sampler sampler
    cdef const Py_ssize_t[::1] labels
    cdef const double[::1] costs, squared_norms
    cdef readonly double[:, ::1] z, w
    cdef double[::1] values, slopes, proposal
    cdef Py_ssize_t[::1] counted, active, places
    cdef Py_ssize_t n_classes, n_active, n_violated, spent
    cdef double constant, least, squares
    # The row's classes that have some of its z or could get some, and their highest slope.
    cdef Py_ssize_t[::1] rivals
    cdef Py_ssize_t n_rivals
    cdef double highest
    # Over the rows of the last pass. `steepest` is the largest violation, as LIBLINEAR measures it.
    cdef readonly double loss, gap, steepest

    def __init__(self, rows, labels, costs, Py_ssize_t n_classes, double constant, Sampler sampler):
        self.A, self.squared_norms = rows.vectors, rows.squared_norms + constant * constant
        self.labels, self.costs, self.n_classes = labels, costs, n_classes
        self.constant, self.sampler, self.least = constant, sampler, -INFINITY
        self.counted, self.active = np.flatnonzero(costs), np.flatnonzero(costs)
        width, length = (n_classes + 7) // 8 * 8, self.A.length + 1
        self.z, self.w = np.zeros((len(costs), n_classes)), aligned_zeros((length, width))
        np.asarray(self.z)[self.counted, labels[self.counted]] = costs[self.counted]
        self.values, self.places = np.empty(length), np.empty(length, np.intp)
        self.slopes, self.proposal = np.empty(width), np.empty(n_classes)
        self.rivals = np.empty(n_classes, np.intp)

    def check(self):
        """Measure all the rows, and choose those to sweep."""
        self.active[:], self.n_active = self.counted, len(self.counted)
        with nogil:
            self._pass(False)

    def sweep(self, Py_ssize_t most_epochs, Py_ssize_t most_visits, double least_gap) -> int:
        """Sweep the chosen rows, ever fewer, until one of these limits. Return the epochs."""
        cdef Py_ssize_t n_epochs = 0
        with nogil:
            while n_epochs < most_epochs and most_visits > 0:
                self.sampler.n_coordinates = self.n_active
                self.sampler.shuffle_front(&self.active[0], self.n_active)
                n_epochs, most_visits = n_epochs + 1, most_visits - self.n_active
                self._pass(True)
                self.least = -SAFETY * sqrt(self.squares / max(self.n_violated, 1))
                if self.gap <= least_gap:
                    break
        return n_epochs

    cdef int _pass(self, bint moves) except -1 nogil:
        cdef Py_ssize_t i, k, count, n_kept = 0
        cdef double violation
        self.loss = self.gap = self.steepest = self.squares = self.n_violated = 0
        for k in range(self.n_active):
            i = self.active[n_kept] = self.active[k]
            count = self.A.unpack(i, &self.places[0], &self.values[0]) + 1
            self.places[count - 1], self.values[count - 1] = self.A.length, self.constant
            violation = self._measure(i, count)
            n_kept += violation >= self.least
            if violation > 0:
                self.squares, self.n_violated = self.squares + violation ** 2, self.n_violated + 1
                self.steepest = max(self.steepest, violation)
                if moves:
                    self._step(i, count)
            spend(&self.spent, (count + <Py_ssize_t>VISIT) * self.n_classes)
        self.n_active = n_kept
        return 0

    cdef inline double _measure(self, Py_ssize_t i, Py_ssize_t count) noexcept nogil:
        """Set the slopes and the rivals. Return the most that a shift of z could gain at first."""
        cdef Py_ssize_t j, k, y = self.labels[i], width = self.w.shape[1], n_rivals = 0
        cdef double* g = &self.slopes[0]
        cdef const double* z = &self.z[i, 0]
        cdef double lowest = INFINITY, highest = -INFINITY, other = -INFINITY
        for k in range(width):
            g[k] = 1
        g[y] = 0
        simd_add_rows(False, &self.values[0], <ptrdiff_t*>&self.places[0], count, &self.w[0, 0], g,
                      width)
        for k in range(self.n_classes):
            if z[k] > 0:
                lowest = min(lowest, g[k])
        for k in range(self.n_classes):
            if g[k] >= lowest:
                self.rivals[n_rivals], n_rivals, highest = k, n_rivals + 1, max(highest, g[k])
            else:
                other = max(other, g[k])
        for j in range(n_rivals):
            self.gap += z[self.rivals[j]] * (highest - g[self.rivals[j]])
        self.loss += self.costs[i] * (highest - g[y])
        self.n_rivals, self.highest = n_rivals, highest
        return (highest if n_rivals > 1 else other) - lowest

    cdef inline void _step(self, Py_ssize_t i, Py_ssize_t count) noexcept nogil:
        """Project the row's z, moved along its slopes, onto its simplex."""
        cdef double* v = &self.proposal[0]
        cdef double cost = self.costs[i], threshold, new, change
        cdef double step = RELAXATION / max(self.squared_norms[i], 1e-300)
        cdef Py_ssize_t e, j, k
        for j in range(self.n_rivals):
            k = self.rivals[j]
            # Measured from the highest slope and cut off, so that a long step loses no digits.
            v[j] = self.z[i, k] - min(step * (self.highest - self.slopes[k]), 4 * cost)
        threshold = _threshold(v, self.n_rivals, cost)
        for j in range(self.n_rivals):
            k, new = self.rivals[j], max(v[j] - threshold, 0)
            change, self.z[i, k] = self.z[i, k] - new, new
            for e in range(count if change else 0):
                self.w[self.places[e], k] += change * self.values[e]
