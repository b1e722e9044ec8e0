"""The multinomial loss on a block of scores, which has a row for each sample."""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange
from libc.math cimport log1p

from ..simd cimport plain_axpy, plain_dot, simd_exp
from ..work cimport QUANTUM, share, spend, team_size


cdef enum:
    # Scores whose exponentials are taken at a time, in the first-level cache.
    CHUNK = 1024
    # What a score costs, in entries read.
    SCORE_COST = 4


cdef inline double _largest(const double* v, Py_ssize_t n) noexcept nogil:
    cdef double even = v[0], odd = v[n - 1]
    cdef Py_ssize_t k
    for k in range(n // 2):
        even, odd = max(even, v[2 * k]), max(odd, v[2 * k + 1])
    return max(even, odd)


cdef double _chunk(floating* scores, Py_ssize_t width, Py_ssize_t n_rows, Py_ssize_t n_classes,
                   const double* intercepts, const Py_ssize_t* labels, const double* weights,
                   bint overwrites, const double* ones, double* powers,
                   double* sums) noexcept nogil:
    """The sum over the wrong classes is kept apart, so that a well fitted row keeps its digits."""
    # Smaller probabilities would make subnormal products, which are slow.
    cdef double least = -40 if floating is float else -300
    cdef double value = 0, top, right, wrong, factor
    cdef Py_ssize_t i, k
    cdef double* row
    for i in range(n_rows):
        row = powers + i * n_classes
        for k in range(n_classes):
            row[k] = scores[i * width + k] + intercepts[k]
        top = _largest(row, n_classes)
        value += weights[i] * (top - row[labels[i]])
        for k in range(n_classes):
            row[k] = max(row[k] - top, least)
    simd_exp(powers, n_rows * n_classes)
    for i in range(n_rows):
        row = powers + i * n_classes
        right = row[labels[i]]
        row[labels[i]] = 0
        wrong = plain_dot(row, ones, n_classes)
        value += weights[i] * log1p(wrong - (1 - right))
        row[labels[i]], factor = -wrong, weights[i] / (right + wrong)
        plain_axpy(row, factor, sums, n_classes)
        if overwrites:
            for k in range(n_classes):
                scores[i * width + k] = factor * row[k]
    return value


def cross_entropy(floating[:, ::1] scores, const double[::1] intercepts,
                  const Py_ssize_t[::1] labels, const double[::1] weights, bint overwrites,
                  int n_threads):
    """The weighted loss of scores + intercepts, and its gradient in the intercepts.

    If it `overwrites`, the scores become the gradient in them. Columns past the classes stay.
    """
    cdef Py_ssize_t n = scores.shape[0], n_classes = intercepts.shape[0], spent = 0
    cdef Py_ssize_t height = <Py_ssize_t>CHUNK // n_classes + 1, n_chunks = (n - 1) // height + 1
    cdef Py_ssize_t cost = <Py_ssize_t>SCORE_COST * height * n_classes, first = 0, count, c, i
    cdef int part, team = team_size(n_chunks * cost, n_threads)
    # The margins keep the threads out of each other's cache lines.
    totals, values = np.zeros((team, n_classes + 16)), np.empty(n_chunks)
    cdef double[:, ::1] sums = totals, powers = np.empty((team, height * n_classes + 16))
    cdef double[::1] value = values, ones = np.ones(n_classes)
    with nogil:
        while first < n_chunks:
            count = min(n_chunks - first, team * (<Py_ssize_t>QUANTUM // cost + 1))
            for part in prange(team, num_threads=team):
                for c in range(first + share(count, part, team),
                               first + share(count, part + 1, team)):
                    i = c * height
                    value[c] = _chunk(&scores[i, 0], scores.shape[1], min(height, n - i), n_classes,
                                      &intercepts[0], &labels[i], &weights[i], overwrites,
                                      &ones[0], &powers[part, 0], &sums[part, 0])
            spend(&spent, count * cost)
            first += count
    return float(values.sum()), totals[:, :n_classes].sum(axis=0)
