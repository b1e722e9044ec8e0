"""Products of the stored vectors with a block, in its precision: float32 or float64.

A block is a C-ordered matrix with a column for each output. Its rows are padded with zeros to
whole cache lines, so that the vector loops have no remainders.
"""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange
from libc.stddef cimport ptrdiff_t
from libc.string cimport memset

from ..costs cimport CHUNK, LINE
from ..simd cimport simd_prefetch
from ..work cimport QUANTUM, share, spend, team_size
from .any_storage cimport any_position
from .simd_blocks cimport simd_add_product, simd_add_rows, simd_convert
from .storage cimport Vectors, address, advance, mean_cost, shift_of


cdef enum:
    # A panel holds this many vectors, and this many entries of each. It fits the second-level
    # cache, and an odd number of lines between its vectors spreads them over the first.
    HEIGHT = 72
    SPAN = 384
    PITCH = SPAN + LINE // 4


def empty_block(n_rows: int, n_outputs: int, dtype):
    """A block that begins at a cache line."""
    row_bytes = (n_outputs * np.dtype(dtype).itemsize + LINE - 1) // LINE * LINE
    memory = np.empty(n_rows * row_bytes + LINE, dtype=np.uint8)
    cdef unsigned char[::1] raw = memory
    first = LINE - <size_t>&raw[0] % LINE
    return memory[first : first + n_rows * row_bytes].reshape(n_rows, row_bytes).view(dtype)


def as_block(matrix, dtype):
    """A padded copy."""
    n_rows, n_outputs = matrix.shape
    block = empty_block(n_rows, n_outputs, dtype)
    block[:, :n_outputs], block[:, n_outputs:] = matrix, 0
    return block


def in_single_precision(Vectors A, int n_threads):
    """Dense vectors, shifted and then rounded, as the rows of a float32 array."""
    result = np.empty((A.n_vectors, A.length), dtype=np.float32)
    cdef float[:, ::1] out = result
    cdef Py_ssize_t i
    cdef int team = team_size(A.n_stored, n_threads)
    for i in prange(A.n_vectors, nogil=True, num_threads=team, schedule="static"):
        simd_convert(True, A.any_values + A.start[i] * A.value_size, A.value_type, shift_of(A, i),
                     A.position_shift, &out[i, 0], A.length)
    return result


cdef struct Product:
    bint is_transposed, is_single, squares
    Py_ssize_t width, item_bytes, row_bytes
    const unsigned char* block


cdef inline void _square(floating* values, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(count):
        values[k] *= values[k]


cdef bint _needs_no_panel(Vectors A, const Product* job, Py_ssize_t top,
                          Py_ssize_t bottom) noexcept nogil:
    """Whether these vectors already are one. A narrow block reads them too seldom for a copy."""
    cdef Py_ssize_t i
    if job.squares or A.position_shift or A.vector_shift or job.row_bytes > 2 * LINE:
        return False
    for i in range(top + 1, bottom):
        if A.start[i] != A.start[i - 1] + A.length:
            return False
    return A.value_size == job.item_bytes


cdef void _add_panel(Vectors A, const Product* job, Py_ssize_t top, Py_ssize_t bottom,
                     Py_ssize_t left, Py_ssize_t right, unsigned char* panel,
                     unsigned char* out) noexcept nogil:
    cdef Py_ssize_t i, line, n_lines = (right - left) * A.value_size // <Py_ssize_t>LINE + 1
    cdef const char* upcoming
    cdef const void* entries = panel
    cdef Py_ssize_t pitch = PITCH
    cdef bint is_in_place = _needs_no_panel(A, job, top, bottom)
    if is_in_place:
        entries, pitch = A.any_values + (A.start[top] + left) * A.value_size, A.length
    for i in range(top, top if is_in_place else bottom):
        # The pieces are too short for the processor to guess where the next begins.
        upcoming = A.any_values + (A.start[min(i + 2, A.n_vectors - 1)] + left) * A.value_size
        for line in range(n_lines):
            simd_prefetch(upcoming + line * <Py_ssize_t>LINE)
        simd_convert(job.is_single, A.any_values + (A.start[i] + left) * A.value_size,
                     A.value_type, shift_of(A, i), advance(A.position_shift, left),
                     panel + (i - top) * PITCH * job.item_bytes, right - left)
        if job.squares and job.is_single:
            _square(<float*>panel + (i - top) * PITCH, right - left)
        elif job.squares:
            _square(<double*>panel + (i - top) * PITCH, right - left)
    if job.is_transposed:
        simd_add_product(job.is_single, entries, 1, pitch, right - left, bottom - top,
                         job.block + top * job.row_bytes, out + left * job.row_bytes, job.width)
    else:
        simd_add_product(job.is_single, entries, pitch, 1, bottom - top, right - left,
                         job.block + left * job.row_bytes, out + top * job.row_bytes, job.width)


cdef void _add_band(Vectors A, const Product* job, bint cuts_vectors, Py_ssize_t first,
                    Py_ssize_t last, Py_ssize_t extent, unsigned char* panel,
                    unsigned char* out) noexcept nogil:
    """The terms of a range of the vectors, or else of the positions, up to the other's `extent`."""
    cdef Py_ssize_t left, top = first if cuts_vectors else 0
    cdef Py_ssize_t bottom = last if cuts_vectors else extent
    cdef Py_ssize_t right = extent if cuts_vectors else last
    while top < bottom:
        left = 0 if cuts_vectors else first
        while left < right:
            _add_panel(A, job, top, min(top + <Py_ssize_t>HEIGHT, bottom), left,
                       min(left + <Py_ssize_t>SPAN, right), panel, out)
            left += SPAN
        top += HEIGHT


def dense_product(Vectors A, bint is_transposed, block, int n_threads, bint squares=False):
    """A @ block, or A.T @ block, where the rows of A are its vectors, or their `squares`.

    The threads share out the longer side. If that is summed over, each has a total of its own.
    """
    cdef const unsigned char[:, ::1] factors = block.view(np.uint8)
    cdef Product job = Product(is_transposed, block.itemsize == 4, squares, block.shape[1],
                               block.itemsize, factors.shape[1], &factors[0, 0])
    cdef Py_ssize_t n_rows = A.length if is_transposed else A.n_vectors, depth = len(block)
    cdef Py_ssize_t entry_cost = job.row_bytes // LINE // 2 + 1
    cdef int part, team = team_size(A.n_stored * entry_cost // 8, n_threads)
    cdef bint cuts_depth = depth > 2 * team * n_rows, cuts_vectors = cuts_depth == is_transposed
    cdef Py_ssize_t n_totals = team if cuts_depth else 1, side = depth if cuts_depth else n_rows
    cdef Py_ssize_t cost = A.n_stored // side * entry_cost, first = 0, spent = 0, count
    cdef Py_ssize_t unit = HEIGHT if cuts_vectors else SPAN
    totals = empty_block(n_totals * n_rows, job.width, block.dtype)
    cdef unsigned char[:, ::1] out = totals.view(np.uint8)
    cdef unsigned char[:, ::1] panels = empty_block(
        team, HEIGHT * PITCH, block.dtype).view(np.uint8)
    with nogil:
        _clear(out, team)
        while first < side:
            count = min(side - first, team * unit * (4 * <Py_ssize_t>QUANTUM // (unit * cost) + 1))
            for part in prange(team, num_threads=team):
                _add_band(A, &job, cuts_vectors, first + share(count, part, team),
                          first + share(count, part + 1, team),
                          A.length if cuts_vectors else A.n_vectors, &panels[part, 0],
                          &out[part % n_totals * n_rows, 0])
            spend(&spent, count * cost)
            first += count
    for part in range(1, n_totals):
        totals[:n_rows] += totals[part * n_rows : (part + 1) * n_rows]
    return totals[:n_rows]


cdef void _clear(unsigned char[:, ::1] out, int team) noexcept nogil:
    cdef Py_ssize_t part, first, n_rows = out.shape[0]
    for part in prange(team, num_threads=team):
        first = share(n_rows, part, team)
        memset(&out[first, 0], 0, (share(n_rows, part + 1, team) - first) * out.shape[1])


cdef void _gather(Vectors A, const Product* job, Py_ssize_t i, unsigned char* out) noexcept nogil:
    cdef double values[CHUNK]
    cdef ptrdiff_t rows[CHUNK]
    cdef Py_ssize_t k, count, first = A.start[i]
    memset(out, 0, job.row_bytes)
    while first < A.stop[i]:
        count = min(<Py_ssize_t>CHUNK, A.stop[i] - first)
        for k in range(count):
            rows[k] = any_position(A, i, first + k)
            simd_prefetch(job.block + rows[k] * job.row_bytes)
        simd_convert(False, A.any_values + first * A.value_size, A.value_type, shift_of(A, i), NULL,
                     values, count)
        for k in range(count if A.position_shift else 0):
            values[k] -= A.position_shift[rows[k]]
        if job.squares:
            _square(&values[0], count)
        simd_add_rows(job.is_single, values, rows, count, job.block, out, job.width)
        first += count


def sparse_product(Vectors A, block, int n_threads, bint squares=False):
    """A @ block, or the same for its entries' `squares`. No sum depends on the threads."""
    cdef const unsigned char[:, ::1] factors = block.view(np.uint8)
    cdef Product job = Product(False, block.itemsize == 4, squares, block.shape[1],
                               block.itemsize, factors.shape[1], &factors[0, 0])
    result = empty_block(A.n_vectors, job.width, block.dtype)
    cdef unsigned char[:, ::1] out = result.view(np.uint8)
    cdef Py_ssize_t cost = mean_cost(A) * (job.row_bytes // LINE + 1), i, first = 0, last, spent = 0
    cdef int team = team_size(A.n_vectors * cost, n_threads)
    with nogil:
        while first < A.n_vectors:
            last = min(A.n_vectors, first + team * (<Py_ssize_t>QUANTUM // cost + 1))
            for i in prange(first, last, num_threads=team, schedule="dynamic",
                            chunksize=(last - first) // (64 * team) + 1):
                _gather(A, &job, i, &out[i, 0])
            spend(&spent, (last - first) * cost)
            first = last
    return result


cdef void _score_rows(Vectors A, const Product* job, Py_ssize_t first, Py_ssize_t last,
                      Py_ssize_t depth, const double* offsets, unsigned char* panel,
                      double* scores) noexcept nogil:
    cdef Py_ssize_t i, j
    if A.is_dense:
        memset(scores, 0, (last - first) * job.row_bytes)
        _add_band(A, job, not job.is_transposed, first, last, depth, panel,
                  <unsigned char*>scores - first * job.row_bytes)
        return
    for i in range(last - first):
        _gather(A, job, first + i, <unsigned char*>(scores + i * job.width))
        for j in range(job.width if offsets else 0):
            scores[i * job.width + j] -= offsets[j]


def row_products(Vectors A, bint is_transposed, rows: range, const double[:, ::1] block,
                 const double[::1] offsets, const double[:, ::1] mix, int n_threads):
    """Some rows of Z = A @ block - offsets or, given another block to `mix` them, of Z**2 @ mix.

    Only dense A may be transposed, and be longer than the block, which then stands for zeros. Only
    sparse A may have offsets.
    """
    cdef bint mixes = mix is not None
    cdef Py_ssize_t width = block.shape[1], top = rows.start, end = rows.stop, spent = 0
    cdef Product job = Product(is_transposed, False, False, width, 8, 8 * width,
                               <const unsigned char*>&block[0, 0])
    result = empty_block(end - top, mix.shape[1] if mixes else width, np.float64)
    cdef double[:, ::1] out = result
    cdef Py_ssize_t cost = (len(block) if A.is_dense else 4 * mean_cost(A)) * (width // 16 + 1)
    cdef int part, team = team_size((end - top) * cost // 8, n_threads)
    cdef unsigned char[:, ::1] panels = empty_block(team, HEIGHT * PITCH, np.float64).view(np.uint8)
    cdef double[:, ::1] scratch = empty_block(team, HEIGHT * width, np.float64)
    cdef Py_ssize_t first = top, count, low, high, stop
    cdef const double* shifts = address(offsets)
    with nogil:
        while first < end:
            count = min(end - first, team * (<Py_ssize_t>QUANTUM // cost + 1))
            for part in prange(team, num_threads=team):
                low, stop = first + share(count, part, team), first + share(count, part + 1, team)
                while low < stop:
                    high = min(low + <Py_ssize_t>HEIGHT, stop)
                    _score_rows(A, &job, low, high, block.shape[0], shifts, &panels[part, 0],
                                &scratch[part, 0] if mixes else &out[low - top, 0])
                    if mixes:
                        _square(&scratch[part, 0], (high - low) * width)
                        memset(&out[low - top, 0], 0, (high - low) * out.shape[1] * sizeof(double))
                        simd_add_product(False, &scratch[part, 0], width, 1, high - low,
                                         mix.shape[0], &mix[0, 0], &out[low - top, 0], out.shape[1])
                    low = high
            spend(&spent, count * cost)
            first += count
    return result
