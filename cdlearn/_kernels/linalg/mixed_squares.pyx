"""Weighted sums of squares of many combinations of a few blocks, which are never stored whole."""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange
from libc.string cimport memcpy, memset

from ..work cimport share, team_size


cdef extern from "../data/simd_blocks.h" nogil:
    void simd_add_product(bint is_single, const void* a, Py_ssize_t down, Py_ssize_t across,
                          Py_ssize_t n_rows, Py_ssize_t depth, const void* b, void* out,
                          Py_ssize_t width)


cdef void _add_row(const floating* first, const floating* terms, const floating* mix,
                   Py_ssize_t n_mixes, Py_ssize_t n_terms, Py_ssize_t width, const double* scales,
                   floating* sums, double* out) noexcept nogil:
    cdef Py_ssize_t k, t
    cdef double value, scale
    for k in range(n_mixes):
        if first:
            memcpy(sums + k * width, first, width * sizeof(floating))
        else:
            memset(sums + k * width, 0, width * sizeof(floating))
    simd_add_product(floating is float, mix, n_terms, 1, n_mixes, n_terms, terms, sums, width)
    for k in range(n_mixes):
        scale = scales[k]
        for t in range(k * width, (k + 1) * width):
            value = scale * sums[t]
            out[t] += value * value


def mixed_squares(first, const floating[:, :, ::1] terms, const floating[:, ::1] mix,
                  const double[:, ::1] scales, int n_threads):
    """The sum over i of (scales[i, :, None] * (first[i] + mix @ terms[i]))**2.

    `first` and each terms[i] are blocks, as in `block_products`. None stands for zeros.
    """
    cdef const floating[:, ::1] start = first
    cdef bint has_start = first is not None
    cdef Py_ssize_t i, n_rows = terms.shape[0], n_mixes = mix.shape[0], width = terms.shape[2]
    cdef int part, team = team_size(n_rows * n_mixes * width // 4, n_threads)
    cdef floating[:, ::1] sums = np.empty((team, n_mixes * width), np.asarray(mix).dtype)
    result = np.zeros((team, n_mixes, width))
    cdef double[:, :, ::1] out = result
    for part in prange(team, num_threads=team, nogil=True):
        for i in range(share(n_rows, part, team), share(n_rows, part + 1, team)):
            _add_row(&start[i, 0] if has_start else <const floating*>NULL, &terms[i, 0, 0],
                     &mix[0, 0], n_mixes, mix.shape[1], width, &scales[i, 0], &sums[part, 0],
                     &out[part, 0, 0])
    return result.sum(axis=0)
