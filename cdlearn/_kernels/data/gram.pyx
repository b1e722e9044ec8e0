"""Matrices of inner products, with shifts and weights applied as the data is read.

BLAS would need a centred, weighted float64 copy, and would ignore n_jobs.
Both kernels fill the rows and columns of `out` from `known` on.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY
from libc.string cimport memset

from ..costs cimport AHEAD, DEPTH, LINE, LINE_ENTRIES, POSITIONS_FOR_A_VECTOR, SHARED_CACHE
from ..simd cimport STRIP, plain_axpy, simd_prefetch
from ..memory cimport allocate, release
from .gram_budget cimport dense_gram_threads, fits_near_cache
from .simd_blocks cimport simd_add_product
from .storage cimport (
    Compressed, Dense, Dense8, Dense32, Dense64, address, entry, shift_of, stored_value,
)
from ..work cimport QUANTUM, share, spend, team_size


ctypedef fused Packed:
    float
    double


cdef inline Py_ssize_t _lanes(const Packed* strip) noexcept nogil:
    """The vectors side by side in a strip."""
    return STRIP * sizeof(double) // sizeof(Packed)


cdef inline bint _are_neighbours(const Py_ssize_t* chosen, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(1, width):
        if chosen[j] != chosen[0] + j:
            return False
    return True


cdef void _pack_runs(Dense A, Py_ssize_t first, Py_ssize_t width, const double* scale,
                     const Py_ssize_t* at, Py_ssize_t depth, Packed* strip) noexcept nogil:
    """`_pack_strip` for the positions from `first` on, in a loop that can be vectorised."""
    cdef double shifts[2 * STRIP]
    cdef double shift, factor
    cdef Py_ssize_t j, k, start, lanes = _lanes(strip)
    for j in range(width):
        shifts[j] = A.position_shift[first + j] if A.position_shift else 0
    for k in range(depth):
        start, factor = A.start[at[k]] + first, scale[at[k]] if scale else 1
        shift = 0 if A.position_shift else shift_of(A, at[k])
        if k + AHEAD < depth:
            for j in range(0, width, 8):
                simd_prefetch(A.values + A.start[at[k + AHEAD]] + first + j)
        for j in range(width):
            strip[k * lanes + j] = (stored_value(A, start + j) - shifts[j] - shift) * factor


cdef void _pack_strip(Dense A, const Py_ssize_t* chosen, Py_ssize_t width, bint transposed,
                      const double* scale, const Py_ssize_t* at, Py_ssize_t depth,
                      Packed* strip) noexcept nogil:
    """strip[k, j] = scale[at[k]] * (entry at[k] of chosen vector j)"""
    cdef Py_ssize_t j, k, start, lanes = _lanes(strip)
    cdef double shift
    if transposed and _are_neighbours(chosen, width):
        _pack_runs(A, chosen[0], width, scale, at, depth, strip)
        return
    if transposed:
        for k in range(depth):
            start, shift = A.start[at[k]], shift_of(A, at[k])
            if k + AHEAD < depth:
                for j in range(0, width, 8):
                    simd_prefetch(A.values + A.start[at[k + AHEAD]] + chosen[j])
            for j in range(width):
                strip[k * lanes + j] = stored_value(A, start + chosen[j]) - (
                    A.position_shift[chosen[j]] if A.position_shift else shift)
    else:
        for j in range(width):
            start, shift = A.start[chosen[j]], shift_of(A, chosen[j])
            if j + 1 < width:
                for k in range(0, depth, 8):
                    simd_prefetch(A.values + A.start[chosen[j + 1]] + at[k])
            for k in range(depth):
                strip[k * lanes + j] = stored_value(A, start + at[k]) - (
                    A.position_shift[at[k]] if A.position_shift else shift)
    if scale:
        for k in range(depth):
            for j in range(width):
                strip[k * lanes + j] *= scale[at[k]]


cdef void _add_tile(const Packed* left, const Packed* right, Py_ssize_t depth, double* out,
                    Py_ssize_t stride, Py_ssize_t height, Py_ssize_t width) noexcept nogil:
    cdef Packed tile[4 * STRIP * STRIP]
    cdef Py_ssize_t first = 0, i, j, lanes = _lanes(left)
    # Six rows at once take no longer than two, one by one.
    cdef Py_ssize_t n_rows = (height + 5) // 6 * 6 if height % 6 > 1 else height
    memset(tile, 0, n_rows * lanes * sizeof(Packed))
    while first < depth:
        simd_add_product(Packed is float, left + first * lanes, 1, lanes, n_rows,
                         min(<Py_ssize_t>DEPTH, depth - first), right + first * lanes, tile, lanes)
        first += DEPTH
    for i in range(height):
        for j in range(width):
            out[i * stride + j] += tile[i * lanes + j]


cdef void mirror(double* out, Py_ssize_t stride, Py_ssize_t known, Py_ssize_t size) noexcept nogil:
    """Copy the rows of the lower triangle from `known` on to the upper triangle."""
    cdef Py_ssize_t i, j
    # A band of rows at a time, so that each line of the cache is written once.
    while known < size:
        for j in range(min(size, known + 16)):
            for i in range(max(known, j + 1), min(size, known + 16)):
                out[j * stride + i] = out[i * stride + j]
        known += 16


cdef inline Py_ssize_t _edge(const GramTask* task, Py_ssize_t s, Py_ssize_t lanes) noexcept nogil:
    """Where strip s begins. One begins at `known`, so that no tile mixes old entries with new."""
    cdef Py_ssize_t n_old = (task.known + lanes - 1) // lanes
    return s * lanes if s < n_old else min(task.known + (s - n_old) * lanes, task.size)


cdef inline Py_ssize_t _panel_depth(const GramTask* task) noexcept nogil:
    """The positions that are summed in one pass over the result: more if that leaves the cache."""
    cdef Py_ssize_t n_new = task.size - task.known
    return min(task.length, <Py_ssize_t>DEPTH * (12 if n_new * n_new > 2 * SHARED_CACHE else 4))


cdef inline Py_ssize_t _panel_work(const GramTask* task) noexcept nogil:
    return _panel_depth(task) * task.size * (task.size - task.known + 16) // 16


cdef void _pack(Dense A, const GramTask* task, Py_ssize_t s, Py_ssize_t first, Py_ssize_t depth,
                Packed* panel) noexcept nogil:
    """Strip s of a panel, from so many of the sample's entries."""
    cdef Py_ssize_t lanes = _lanes(panel), top = _edge(task, s, lanes)
    _pack_strip(A, task.chosen + top, _edge(task, s + 1, lanes) - top, task.transposed, task.scale,
                task.sample + first, depth, panel + s * _panel_depth(task) * lanes)


cdef void _add_strip(const GramTask* task, Py_ssize_t s, Py_ssize_t depth, const Packed* panel,
                     double* out, Py_ssize_t stride) noexcept nogil:
    """The products of strip s with itself and those before it."""
    cdef Py_ssize_t t, left, lanes = _lanes(panel), top = _edge(task, s, lanes)
    cdef Py_ssize_t room = _panel_depth(task) * lanes
    for t in range(s + 1):
        left = _edge(task, t, lanes)
        _add_tile(panel + s * room, panel + t * room, depth, out + top * stride + left, stride,
                  _edge(task, s + 1, lanes) - top, _edge(task, t + 1, lanes) - left)


cdef int _share_strips(Dense A, const GramTask* task, Packed* panel, Py_ssize_t n_strips,
                       int team) except -1 nogil:
    cdef Py_ssize_t lanes = _lanes(panel), n_old = (task.known + lanes - 1) // lanes
    cdef Py_ssize_t first = 0, spent = 0, work = _panel_work(task), depth, run, k
    cdef Py_ssize_t n_runs = work // (4 * team * <Py_ssize_t>QUANTUM) + 1
    while first < task.length:
        depth = min(_panel_depth(task), task.length - first)
        for k in prange(n_strips, num_threads=team, schedule="dynamic"):
            _pack(A, task, k, first, depth, panel)
        for run in range(n_runs):
            # Late strips are the longest, so each run takes every n_runs-th.
            for k in prange((n_strips - n_old - run + n_runs - 1) // n_runs, num_threads=team,
                            schedule="dynamic"):
                _add_strip(task, n_strips - 1 - run - k * n_runs, depth, panel, task.out,
                           task.stride)
            spend(&spent, work // n_runs)
        first += depth
    return 0


cdef void _add_positions(Dense A, const GramTask* task, Py_ssize_t first, Py_ssize_t last,
                         Packed* panel, Py_ssize_t n_strips, double* out,
                         Py_ssize_t stride) noexcept nogil:
    cdef Py_ssize_t s, depth
    while first < last:
        depth = min(_panel_depth(task), last - first)
        for s in range(n_strips):
            _pack(A, task, s, first, depth, panel)
            if _edge(task, s, _lanes(panel)) >= task.known:
                _add_strip(task, s, depth, panel, out, stride)
        first += depth


cdef int _share_positions(Dense A, const GramTask* task, Packed* panels, Py_ssize_t n_strips,
                          int team) except -1 nogil:
    """`panels` has one for each thread, and then a matrix for each but the first."""
    cdef Py_ssize_t room = n_strips * _panel_depth(task) * _lanes(panels), size = task.size
    cdef Py_ssize_t work = _panel_work(task) * task.length // _panel_depth(task), spent = 0, run, i
    cdef Py_ssize_t n_runs = work // (team * <Py_ssize_t>QUANTUM) + 1
    cdef double* copies = <double*>(panels + team * room)
    cdef int part
    for run in range(n_runs):
        for part in prange(team, num_threads=team):
            _add_positions(
                A, task, share(task.length, run * team + part, n_runs * team),
                share(task.length, run * team + part + 1, n_runs * team), panels + part * room,
                n_strips, copies + (part - 1) * size * size if part else task.out,
                size if part else task.stride)
        spend(&spent, work // n_runs)
    for part in range(team - 1):
        for i in range(task.known, size):
            plain_axpy(copies + (part * size + i) * size, 1, task.out + i * task.stride, i + 1)
    return 0


cdef int _add_panels(Dense A, const GramTask* task, Packed* panels, Py_ssize_t n_strips, int team,
                     bint shares_positions) except -1 nogil:
    if shares_positions:
        return _share_positions(A, task, panels, n_strips, team)
    return _share_strips(A, task, panels, n_strips, team)


cdef int _multiply(Vectors A, const GramTask* task, Packed* panels, Py_ssize_t n_strips, int team,
                   bint shares_positions) except -1 nogil:
    if A.value_size == 1:
        return _add_panels(<Dense8>A, task, panels, n_strips, team, shares_positions)
    if A.value_size == 4:
        return _add_panels(<Dense32>A, task, panels, n_strips, team, shares_positions)
    return _add_panels(<Dense64>A, task, panels, n_strips, team, shares_positions)


cdef int fill_dense_gram(Vectors A, const GramTask* task, int n_threads) except -1 nogil:
    """The rows of the lower triangle from `known` on."""
    cdef Py_ssize_t i, lanes = STRIP * (1 + task.is_rough), work = _panel_work(task)
    cdef Py_ssize_t n_strips = ((task.known + lanes - 1) // lanes
                                + (task.size - task.known + lanes - 1) // lanes)
    cdef size_t n_bytes = n_strips * _panel_depth(task) * STRIP * 8
    cdef int _clearers = team_size(task.size * (task.size - task.known) // 16, n_threads)
    for i in prange(task.known, task.size, num_threads=_clearers, schedule="static"):
        memset(task.out + i * task.stride, 0, task.size * sizeof(double))
    if n_bytes == 0:
        return 0
    cdef Py_ssize_t all_work = work * task.length // _panel_depth(task)
    cdef int team = team_size(min(work // 2, all_work // 16), n_threads)
    cdef int n_bands = <int>min(<Py_ssize_t>team_size(all_work // 16, n_threads),
                                task.length // (POSITIONS_FOR_A_VECTOR * task.size))
    cdef bint shares_positions = fits_near_cache(task.size) and n_bands >= min(team, n_strips)
    if shares_positions:
        team = n_bands
        n_bytes = team * n_bytes + (team - 1) * task.size * task.size * sizeof(double)
    cdef char* memory = <char*>allocate(n_bytes + LINE)
    # Loads that straddle two cache lines would cost a quarter of the speed.
    cdef void* panels = memset(memory + (LINE - <size_t>memory % LINE), 0, n_bytes)
    try:
        if task.is_rough:
            return _multiply(A, task, <float*>panels, n_strips, team, shares_positions)
        return _multiply(A, task, <double*>panels, n_strips, team, shares_positions)
    finally:
        release(memory)


def dense_gram(Vectors A, const Py_ssize_t[::1] chosen, bint transposed, metric,
               Py_ssize_t known, double[:, ::1] out, int n_threads, sample=None,
               bint is_rough=False, double capacity=INFINITY, bint is_lower=False):
    """Fill `out` as `GramTask` describes. A `sample` of None stands for every entry.

    `capacity` is the most vectors whose Gram matrix fits the cache. If `is_lower`, the upper
    triangle is not needed.
    """
    n_threads = dense_gram_threads(len(chosen), capacity, n_threads)
    cdef const Py_ssize_t[::1] at = (
        np.arange(A.n_vectors if transposed else A.length, dtype=np.intp)
        if sample is None else sample
    )
    sqrt_metric = None if metric is None else np.sqrt(metric)
    cdef GramTask task = GramTask(&chosen[0], len(chosen), known, &at[0], len(at),
                                  address(sqrt_metric), &out[0, 0], len(out), transposed, is_rough)
    with nogil:
        fill_dense_gram(A, &task, n_threads)
        if not is_lower:
            mirror(task.out, task.stride, known, task.size)


cdef void _sparse_columns(Compressed A, Py_ssize_t first, Py_ssize_t last, Py_ssize_t known,
                          double* spread, double* out) noexcept nogil:
    """Columns first to last of the lower triangle. `spread` is zero before and after.

    Meanwhile it holds their vectors side by side, with a line of the cache for each position.
    Later vectors are read many times and earlier ones once, so the longest should lead.
    """
    cdef double sums[LINE_ENTRIES]
    cdef Py_ssize_t i, j, k, lane
    cdef double value
    cdef const double* line
    for i in range(first, last):
        for k in range(A.start[i], A.stop[i]):
            spread[<Py_ssize_t>A.indices[k] * LINE_ENTRIES + i - first] = entry(A, i, k) * (
                A.metric[A.indices[k]] if A.metric else 1)
    for j in range(max(first, known), A.n_vectors):
        memset(sums, 0, sizeof(sums))
        for k in range(A.start[j], A.stop[j]):
            value, line = entry(A, j, k), spread + <Py_ssize_t>A.indices[k] * LINE_ENTRIES
            for lane in range(LINE_ENTRIES):
                sums[lane] += value * line[lane]
        for i in range(first, last):
            out[j * A.n_vectors + i] = sums[i - first]
    for i in range(first, last):
        for k in range(A.start[i], A.stop[i]):
            spread[<Py_ssize_t>A.indices[k] * LINE_ENTRIES + i - first] = 0


def sparse_gram(Compressed A, Py_ssize_t known, double[:, ::1] out, int n_threads,
                Py_ssize_t cache_bytes=0):
    """Products of all the vectors of A, in its metric.

    Each thread needs a buffer. Beyond the first, they must fit in what three such matrices leave of
    `cache_bytes`, or be small beside A.
    """
    cdef Py_ssize_t spare = max(cache_bytes - 3 * 8 * A.n_vectors * A.n_vectors, A.n_stored)
    n_threads = min(<Py_ssize_t>n_threads, 1 + spare // (LINE * A.length + 1))
    cdef Py_ssize_t size = A.n_vectors, first = 0, spent = 0, column, width = LINE_ENTRIES
    cdef int part, team = team_size(min(A.n_stored, A.n_stored * (size - known) // 64), n_threads)
    cdef Py_ssize_t span = team * width * (<Py_ssize_t>QUANTUM // (2 * A.n_stored + size) + 1)
    cdef double[:, ::1] spread = np.zeros((team, A.length * width))
    with nogil:
        while first < size:
            for part in prange(team, num_threads=team):
                # Early columns are the costliest, so each thread takes every team-th block.
                column = first + part * width
                while column < min(size, first + span):
                    _sparse_columns(A, column, min(size, column + width), known, &spread[part, 0],
                                    &out[0, 0])
                    column = column + team * width
            spend(&spent, QUANTUM)
            first += span
        mirror(&out[0, 0], size, known, size)
