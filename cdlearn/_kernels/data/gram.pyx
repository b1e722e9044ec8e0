"""Matrices of inner products, with shifts and weights applied as the data is read.

BLAS would need a centred, weighted float64 copy, and would ignore n_jobs.
Both kernels fill the rows and columns of `out` from `known` on.
"""

import numpy as np

from cython.parallel cimport prange
from libc.string cimport memset

from ..simd cimport STRIP, simd_prefetch, simd_rough_product, simd_strip_product
from .storage cimport Compressed, Dense, address, entry, shift_of
from ..work cimport QUANTUM, spend, team_size


cdef enum:
    # Positions packed at a time: a strip of them stays in the first-level cache.
    DEPTH = 128
    # Sparse vectors spread out side by side: one cache line for each position.
    SPREAD = 8


ctypedef fused Packed:
    float
    double


cdef inline Py_ssize_t _lanes(const Packed* strip) noexcept nogil:
    """The vectors side by side in a strip."""
    return STRIP * sizeof(double) // sizeof(Packed)


cdef void _pack_strip(Dense A, const Py_ssize_t* chosen, Py_ssize_t width, bint transposed,
                      const double* scale, const Py_ssize_t* at, Py_ssize_t depth,
                      Packed* strip) noexcept nogil:
    """strip[k, j] = scale[at[k]] * (entry at[k] of chosen vector j)"""
    cdef Py_ssize_t j, k, lanes = _lanes(strip)
    cdef double shift
    if transposed:
        for k in range(depth):
            values, shift = A.values + A.start[at[k]], shift_of(A, at[k])
            if k + 8 < depth:
                for j in range(0, width, 8):
                    simd_prefetch(A.values + A.start[at[k + 8]] + chosen[j])
            for j in range(width):
                strip[k * lanes + j] = values[chosen[j]] - (
                    A.position_shift[chosen[j]] if A.position_shift else shift)
    else:
        for j in range(width):
            values, shift = A.values + A.start[chosen[j]], shift_of(A, chosen[j])
            if j + 1 < width:
                for k in range(0, depth, 8):
                    simd_prefetch(A.values + A.start[chosen[j + 1]] + at[k])
            for k in range(depth):
                strip[k * lanes + j] = values[at[k]] - (
                    A.position_shift[at[k]] if A.position_shift else shift)
    if scale:
        for k in range(depth):
            for j in range(width):
                strip[k * lanes + j] *= scale[at[k]]


cdef void _add_tile(const Packed* left, const Packed* right, Py_ssize_t depth, double* out,
                    Py_ssize_t stride, Py_ssize_t height, Py_ssize_t width) noexcept nogil:
    cdef Packed tile[4 * STRIP * STRIP]
    cdef Py_ssize_t first = 0, i, j, lanes = _lanes(left), count
    while first < depth:
        count = min(<Py_ssize_t>DEPTH, depth - first)
        if Packed is float:
            simd_rough_product(left + first * lanes, right + first * lanes, tile, count)
        else:
            simd_strip_product(left + first * lanes, right + first * lanes, tile, count)
        for i in range(height):
            for j in range(width):
                out[i * stride + j] += tile[i * lanes + j]
        first += DEPTH


cdef void _mirror(double[:, ::1] out, Py_ssize_t known) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(known, out.shape[0]):
        for j in range(i):
            out[j, i] = out[i, j]


def dense_gram(Dense A, const Py_ssize_t[::1] chosen, bint transposed, metric,
               Py_ssize_t known, double[:, ::1] out, int n_threads, sample=None,
               bint is_rough=False):
    """Products of the chosen vectors of A, or of its chosen positions if `transposed`.

    With a `sample` of their entries, the sums run over those alone. If `is_rough`, the
    products are in float32, and so good to about seven digits.
    """
    cdef const Py_ssize_t[::1] at = (
        np.arange(A.n_vectors if transposed else A.length) if sample is None else sample
    )
    cdef Py_ssize_t size = chosen.shape[0], length = at.shape[0], lanes = STRIP * (1 + is_rough)
    # Strips are cut at `known`, so that no tile mixes finished entries with new ones.
    cdef const Py_ssize_t[::1] edge = np.array(
        [*range(0, known, lanes), *range(known, size, lanes), size], dtype=np.intp
    )
    cdef Py_ssize_t n_strips = edge.shape[0] - 1, n_old = (known + lanes - 1) // lanes
    cdef Py_ssize_t panel_depth = min(length, 2 * <Py_ssize_t>DEPTH), first = 0, depth, s, t
    cdef double[:, ::1] panel = np.zeros((n_strips, panel_depth * STRIP))
    roots = None if metric is None else np.sqrt(metric)
    cdef const double* scale = address(roots)
    cdef Py_ssize_t work = panel_depth * size * (size - known + 16) // 16, spent = 0, pair
    cdef int _team = team_size(min(work // 2, work * length // panel_depth // 16), n_threads)
    with nogil:
        memset(&out[0, 0] + known * size, 0, (size - known) * size * sizeof(double))
        while first < length:
            depth = min(panel_depth, length - first)
            for s in prange(n_strips, num_threads=_team, schedule="dynamic"):
                if is_rough:
                    _pack_strip(A, &chosen[edge[s]], edge[s + 1] - edge[s], transposed, scale,
                                &at[first], depth, <float*>&panel[s, 0])
                else:
                    _pack_strip(A, &chosen[edge[s]], edge[s + 1] - edge[s], transposed, scale,
                                &at[first], depth, &panel[s, 0])
            for pair in prange(n_old * n_strips, n_strips * n_strips, num_threads=_team,
                               schedule="dynamic"):
                s, t = pair // n_strips, pair % n_strips
                if t <= s and is_rough:
                    _add_tile(<float*>&panel[s, 0], <float*>&panel[t, 0], depth,
                              &out[edge[s], edge[t]], size,
                              edge[s + 1] - edge[s], edge[t + 1] - edge[t])
                elif t <= s:
                    _add_tile(&panel[s, 0], &panel[t, 0], depth, &out[edge[s], edge[t]], size,
                              edge[s + 1] - edge[s], edge[t + 1] - edge[t])
            spend(&spent, work)
            first += depth
        _mirror(out, known)


cdef void _sparse_columns(Compressed A, Py_ssize_t first, Py_ssize_t last, Py_ssize_t known,
                          double* spread, double* out) noexcept nogil:
    """Columns first to last of the lower triangle. `spread` is zero before and after.

    Later vectors are read many times and earlier ones once, so the longest should lead.
    """
    cdef double sums[SPREAD]
    cdef Py_ssize_t i, j, k, lane
    cdef double value
    cdef const double* line
    for i in range(first, last):
        for k in range(A.start[i], A.stop[i]):
            spread[<Py_ssize_t>A.indices[k] * SPREAD + i - first] = entry(A, i, k) * (
                A.metric[A.indices[k]] if A.metric else 1)
    for j in range(max(first, known), A.n_vectors):
        memset(sums, 0, sizeof(sums))
        for k in range(A.start[j], A.stop[j]):
            value, line = entry(A, j, k), spread + <Py_ssize_t>A.indices[k] * SPREAD
            for lane in range(SPREAD):
                sums[lane] += value * line[lane]
        for i in range(first, last):
            out[j * A.n_vectors + i] = sums[i - first]
    for i in range(first, last):
        for k in range(A.start[i], A.stop[i]):
            spread[<Py_ssize_t>A.indices[k] * SPREAD + i - first] = 0


def sparse_gram(Compressed A, Py_ssize_t known, double[:, ::1] out, int n_threads):
    """Products of all the vectors of A, in its metric."""
    cdef Py_ssize_t size = A.n_vectors, first = 0, spent = 0, column
    cdef int part, team = team_size(min(A.n_stored, A.n_stored * (size - known) // 64), n_threads)
    cdef Py_ssize_t span = team * SPREAD * (<Py_ssize_t>QUANTUM // (2 * A.n_stored + size) + 1)
    cdef double[:, ::1] spread = np.zeros((team, A.length * SPREAD))
    with nogil:
        while first < size:
            for part in prange(team, num_threads=team):
                # Early columns are the costliest, so each thread takes every team-th block.
                column = first + part * SPREAD
                while column < min(size, first + span):
                    _sparse_columns(A, column, min(size, column + <Py_ssize_t>SPREAD), known,
                                    &spread[part, 0], &out[0, 0])
                    column = column + team * SPREAD
            spend(&spent, QUANTUM)
            first += span
        _mirror(out, known)
