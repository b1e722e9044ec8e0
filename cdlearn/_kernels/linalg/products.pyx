"""Products of matrices, on our own threads: those of BLAS would compete with them.

The order of every sum is fixed, whatever the number of threads.
"""

import numpy as np

from cython.parallel cimport prange
from libc.string cimport memset

from ..simd cimport STRIP, plain_axpy, simd_prefetch
from ..work cimport spend, team_size


cdef extern from "simd_panels.h" nogil:
    void simd_strip_sums(const double* strip, Py_ssize_t depth, const double* factors,
                         Py_ssize_t n_outputs, double* out)


cdef enum:
    # Terms summed at a time, and strips of the left matrix that stay in the cache meanwhile.
    DEPTH = 128
    BAND = 20


cdef void _pack(const double[:, :] matrix, Py_ssize_t top, Py_ssize_t left, double* strip,
                Py_ssize_t lanes) noexcept nogil:
    """strip[k, j] = matrix[top + k, left + j], padded with zeros to `lanes` columns."""
    cdef Py_ssize_t k, j, width = min(lanes, matrix.shape[1] - left)
    cdef Py_ssize_t depth = min(<Py_ssize_t>DEPTH, matrix.shape[0] - top)
    if width < lanes:
        memset(strip, 0, depth * lanes * sizeof(double))
    if matrix.strides[1] == sizeof(double):
        for k in range(depth):
            for j in range(0, width, 8):
                simd_prefetch(<const char*>&matrix[top + k, left + j] + 16 * matrix.strides[0])
            for j in range(width):
                strip[k * lanes + j] = (&matrix[top + k, left])[j]
    else:
        for j in range(width):
            for k in range(0, depth, 8):
                simd_prefetch(<const char*>&matrix[top + k, left + j] + 2 * matrix.strides[1])
            for k in range(depth):
                strip[k * lanes + j] = matrix[top + k, left + j]


cdef void _add_strip(const double* band, const double[:, :] right, Py_ssize_t first,
                     Py_ssize_t column, double scale, double[:, :] out,
                     Py_ssize_t top) noexcept nogil:
    """Add the band's product with one strip of `right` to the rows of `out` from `top` on."""
    cdef double room[DEPTH * STRIP + 8]
    # Loads that straddle two cache lines would cost a quarter of the speed.
    cdef double* strip = room + (8 - <size_t>&room[0] // 8 % 8)
    cdef double tile[STRIP * STRIP]
    cdef Py_ssize_t i, k, height, width = min(<Py_ssize_t>STRIP, out.shape[1] - column)
    cdef Py_ssize_t depth = min(<Py_ssize_t>DEPTH, right.shape[0] - first)
    cdef Py_ssize_t last = min(top + <Py_ssize_t>(BAND * STRIP), out.shape[0])
    _pack(right, first, column, strip, STRIP)
    while top < last:
        height = min(<Py_ssize_t>STRIP, last - top)
        # The rows of `out` lie far apart, and can arrive while their tile is computed.
        for i in range(height):
            for k in range(0, width, 8):
                simd_prefetch(&out[top + i, column + k])
        memset(tile, 0, height * STRIP * sizeof(double))
        # Half of each strip fits the first-level cache.
        for k in range(0, depth, 64):
            simd_strip_sums(strip + k * STRIP, min(64, depth - k), band + k * height, height, tile)
        for i in range(height):
            plain_axpy(tile + i * STRIP, scale, &out[top + i, column], width)
        top, band = top + STRIP, band + DEPTH * STRIP


def add_product(double[:, :] out, double scale, const double[:, :] left, const double[:, :] right,
                int n_threads):
    """out += scale * left @ right, where each row of `out` is contiguous."""
    cdef const double[:, :] columns = left.T
    cdef Py_ssize_t height = out.shape[0], n_strips = (out.shape[1] + STRIP - 1) // STRIP
    cdef Py_ssize_t top = 0, first, s, n_left = min((height + STRIP - 1) // STRIP, BAND), spent = 0
    cdef Py_ssize_t work = n_left * n_strips * STRIP * min(left.shape[1], DEPTH)
    cdef double[:, ::1] band = np.empty((n_left, DEPTH * STRIP))
    cdef int _team = team_size(work, n_threads)
    with nogil:
        while top < height:
            first, n_left = 0, min((height - top + STRIP - 1) // STRIP, BAND)
            while first < left.shape[1]:
                for s in prange(n_left, num_threads=_team):
                    _pack(columns, first, top + s * STRIP, &band[s, 0],
                          min(<Py_ssize_t>STRIP, height - top - s * STRIP))
                for s in prange(n_strips, num_threads=_team, schedule="dynamic"):
                    _add_strip(&band[0, 0], right, first, s * STRIP, scale, out, top)
                spend(&spent, 2 * work)
                first += DEPTH
            top += BAND * STRIP


def multiply(left, right, int n_threads):
    """left @ right, for two matrices."""
    result = np.zeros((left.shape[0], right.shape[1]))
    if result.size and len(right):
        add_product(result, 1, left, right, n_threads)
    return result
