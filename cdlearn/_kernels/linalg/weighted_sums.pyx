"""Sums over the rows of a composite problem, in one pass and with no temporary arrays."""

import numpy as np

from libc.math cimport fabs

from ..costs cimport CHUNK
from ..data.storage cimport address
from ..penalties.penalty cimport clip
from ..simd cimport plain_dot


def weighted_inner(const double[::1] weights, const double[::1] a, const double[::1] b) -> float:
    """sum(weights * a * b)"""
    cdef double terms[CHUNK]
    cdef double total = 0
    cdef Py_ssize_t first, k, count, n = a.shape[0]
    cdef const double* weight = address(weights)
    cdef const double* left = address(a)
    for first in range(0, n, CHUNK):
        count = min(<Py_ssize_t>CHUNK, n - first)
        for k in range(count):
            terms[k] = weight[first + k] * left[first + k]
        total += plain_dot(terms, &b[first], count)
    return total


def signed_sums(const double[::1] weights, const double[::1] v) -> tuple[float, float]:
    """The weighted sums of the negative and of the positive entries of v."""
    cdef double below[CHUNK]
    cdef double above[CHUNK]
    cdef double low = 0, high = 0
    cdef Py_ssize_t first, k, count, n = v.shape[0]
    cdef const double* value = address(v)
    for first in range(0, n, CHUNK):
        count = min(<Py_ssize_t>CHUNK, n - first)
        for k in range(count):
            below[k] = (value[first + k] - fabs(value[first + k])) / 2
            above[k] = value[first + k] - below[k]
        low += plain_dot(below, &weights[first], count)
        high += plain_dot(above, &weights[first], count)
    return low, high


def by_sign(const double[::1] v, double low, double high):
    """`low` where v is negative, `high` where it is positive, and zero elsewhere."""
    result = np.empty(v.shape[0])
    cdef double* out = <double*>address(result)
    cdef const double* value = address(v)
    cdef double[3] choices = [low, 0, high]
    cdef Py_ssize_t i
    for i in range(v.shape[0]):
        out[i] = choices[1 + (value[i] > 0) - (value[i] < 0)]
    return result


cdef class ClippedRise:
    """The function weights @ (clip(v + length * change, low, high) - clip(v, low, high)).

    `low` and `high` have an entry for each of v, or one for all.
    """

    cdef const double[::1] v, change, weights, low, high

    def __init__(self, v, change, weights, low, high):
        self.v, self.change, self.weights, self.low, self.high = v, change, weights, low, high

    def __call__(self, double length):
        cdef const double[::1] v = self.v, change = self.change, weights = self.weights
        cdef Py_ssize_t j, low_stride = self.low.shape[0] > 1, high_stride = self.high.shape[0] > 1
        cdef double total = 0, low, high, moved
        for j in range(v.shape[0]):
            low, high = self.low[j * low_stride], self.high[j * high_stride]
            moved = clip(v[j] + length * change[j], low, high)
            total += weights[j] * (moved - clip(v[j], low, high))
        return total
