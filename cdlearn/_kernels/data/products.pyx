"""Products of dense vectors with several others at once, so that each is read from memory once.

The vectors are read in place, a panel of a few at a time. No sum depends on the threads.
"""

import numpy as np

from cython.parallel cimport prange
from libc.string cimport memset

from ..simd cimport STRIP
from ..work cimport QUANTUM, share, spend, team_size
from .storage cimport advance, shift_of


cdef extern from "simd_panels.h" nogil:
    enum: WIDTH "PANEL_WIDTH"

    ctypedef struct Panel:
        const char* x[WIDTH]
        double shift[WIDTH]
        const double* shifts
        Py_ssize_t width, length
        int type

    void simd_panel_dots(const Panel* panel, const double* v, Py_ssize_t stride,
                         Py_ssize_t n_outputs, double* out)
    void simd_panel_sums(const Panel* panel, const double* factors, Py_ssize_t n_outputs,
                         const double* weights, double* out, Py_ssize_t stride)


cdef enum:
    # The entries of each vector that are multiplied at a time, so that they stay in the cache.
    SPAN = 48 * STRIP


cdef inline void _point(Panel* panel, Vectors A, const Py_ssize_t* chosen, Py_ssize_t width,
                        Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    """Make it the next span of these vectors."""
    cdef Py_ssize_t j
    panel.width, panel.length = width, min(last - first, <Py_ssize_t>SPAN)
    panel.type, panel.shifts = A.value_type, advance(A.position_shift, first)
    for j in range(width):
        panel.x[j] = A.any_values + (A.start[chosen[j]] + first) * A.value_size
        panel.shift[j] = shift_of(A, chosen[j])


cdef void panel_dots(Vectors A, const Py_ssize_t* chosen, Py_ssize_t width, const double* v,
                     Py_ssize_t stride, Py_ssize_t n_outputs, double* out) noexcept nogil:
    """`fill_dots` for up to twelve vectors, and rows of v that are `stride` apart."""
    cdef Panel panel
    cdef Py_ssize_t first = 0
    memset(out, 0, width * n_outputs * sizeof(double))
    while first < A.length:
        _point(&panel, A, chosen, width, first, A.length)
        simd_panel_dots(&panel, v + first, stride, n_outputs, out)
        first += panel.length


cdef void panel_sums(Vectors A, const Py_ssize_t* chosen, Py_ssize_t width, const double* factors,
                     Py_ssize_t n_outputs, const double* weights, double* out, Py_ssize_t stride,
                     Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    """Likewise `add_sums`, on these entries, times the weights unless those are NULL."""
    cdef Panel panel
    while first < last:
        _point(&panel, A, chosen, width, first, last)
        simd_panel_sums(&panel, factors, n_outputs, advance(weights, first), out + first, stride)
        first += panel.length


cdef int fill_dots(Vectors A, const Py_ssize_t* chosen, Py_ssize_t count, const double* v,
                   Py_ssize_t n_outputs, double* out, int n_threads) except -1 nogil:
    """out[j, k] = A[chosen[j]] @ v[k]"""
    cdef Py_ssize_t cost = A.length * (n_outputs + 4) // 8 + 1, first = 0, spent = 0, last, j
    cdef int team = team_size(count * cost // 4, n_threads)
    while first < count:
        last = min(count, first + team * WIDTH * (<Py_ssize_t>QUANTUM // (WIDTH * cost) + 1))
        for j in prange(first, last, <Py_ssize_t>WIDTH, num_threads=team, schedule="dynamic"):
            panel_dots(A, chosen + j, min(<Py_ssize_t>WIDTH, last - j), v, A.length, n_outputs,
                       out + j * n_outputs)
        spend(&spent, (last - first) * cost)
        first = last
    return 0


cdef void _add_band(Vectors A, const Py_ssize_t* chosen, Py_ssize_t count, const double* factors,
                    Py_ssize_t n_outputs, double* out, Py_ssize_t band,
                    Py_ssize_t n_bands) noexcept nogil:
    # Bands of entries begin at multiples of a strip, which is a whole tile at the widest.
    cdef Py_ssize_t n_tiles = (A.length + STRIP - 1) // STRIP, j = 0
    cdef Py_ssize_t first = STRIP * share(n_tiles, band, n_bands)
    cdef Py_ssize_t last = min(A.length, STRIP * share(n_tiles, band + 1, n_bands))
    while j < count:
        panel_sums(A, chosen + j, min(<Py_ssize_t>WIDTH, count - j), factors + j * n_outputs,
                   n_outputs, NULL, out, A.length, first, last)
        j += WIDTH


cdef int add_sums(Vectors A, const Py_ssize_t* chosen, Py_ssize_t count, const double* factors,
                  Py_ssize_t n_outputs, double* out, int n_threads) except -1 nogil:
    """out[k] += sum(factors[j, k] * A[chosen[j]])"""
    cdef Py_ssize_t cost = A.length * (n_outputs + 4) // 8 + 1, first = 0, spent = 0, last, band
    cdef int team = team_size(count * cost // 4, n_threads)
    cdef Py_ssize_t n_bands = team * ((A.length - 1) // (team * SPAN) + 1)
    while first < count:
        last = min(count, first + team * WIDTH * (<Py_ssize_t>QUANTUM // (WIDTH * cost) + 1))
        for band in prange(n_bands, num_threads=team, schedule="dynamic"):
            _add_band(A, chosen + first, last - first, factors + first * n_outputs, n_outputs, out,
                      band, n_bands)
        spend(&spent, (last - first) * cost)
        first = last
    return 0


def correlations(Vectors X, bint by_rows, const double[:, ::1] targets, int n_threads):
    """targets @ X, for a dense X that is stored by columns or `by_rows`."""
    cdef const Py_ssize_t[::1] every = np.arange(X.n_vectors, dtype=np.intp)
    cdef Py_ssize_t count = X.n_vectors, n_targets = len(targets)
    cdef const double[:, ::1] v = np.ascontiguousarray(targets.T) if by_rows else targets
    cdef double[:, ::1] out = np.zeros((n_targets, X.length) if by_rows else (count, n_targets))
    with nogil:
        if by_rows:
            add_sums(X, &every[0], count, &v[0, 0], n_targets, &out[0, 0], n_threads)
        else:
            fill_dots(X, &every[0], count, &v[0, 0], n_targets, &out[0, 0], n_threads)
    return np.asarray(out) if by_rows else np.asarray(out).T.copy()
