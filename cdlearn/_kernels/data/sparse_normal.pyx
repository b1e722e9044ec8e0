"""The Gram matrix of sparse columns as a sparse matrix, for data whose rows are short.

Gustavson, "Two Fast Algorithms for Sparse Matrices: Multiplication and Permuted Transposition".
"""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int32_t

from ..costs cimport AHEAD, padded
from ..simd cimport simd_prefetch
from ..work cimport QUANTUM, share, spend, team_size
from .any_storage cimport any_entry, any_position
from .storage cimport Compressed, Vectors, address, entry, fetch

from .scans import balanced_cuts
from .storage import Parts, from_parts


def preceding_columns(Compressed rows, int n_threads):
    """For each column, the last earlier one with which it shares a row, or -1."""
    cdef const Py_ssize_t[:, :, :] cuts = balanced_cuts(rows, None, n_threads, 2 * rows.length)
    cdef int part, team = cuts.shape[1]
    result = np.full((team, rows.length), -1, dtype=np.intp)
    cdef Py_ssize_t[:, ::1] out = result
    cdef Py_ssize_t block, i, spent = 0
    with nogil:
        for block in range(cuts.shape[0]):
            for part in prange(team, num_threads=team):
                for i in range(cuts[block, part, 0], cuts[block, part, 1]):
                    _note_neighbours(rows, i, &out[part, 0])
            spend(&spent, QUANTUM)
    return result.max(axis=0)


cdef inline void _note_neighbours(Compressed rows, Py_ssize_t i, Py_ssize_t* out) noexcept nogil:
    cdef Py_ssize_t k, other, first = rows.start[i], stop = rows.stop[i]
    for k in range(first, stop):
        for other in range(max(k - 1, first) if rows.is_sorted else first,
                           k if rows.is_sorted else stop):
            if out[rows.indices[k]] < rows.indices[other] < rows.indices[k]:
                out[rows.indices[k]] = rows.indices[other]


def linked_columns(Vectors rows, Py_ssize_t low, Py_ssize_t high):
    """For each column from `low` to `high`, the first to which a chain of shared rows leads."""
    result = np.arange(high, dtype=np.intp)
    cdef Py_ssize_t[::1] parent = result
    cdef Py_ssize_t i, k, at, root, spent = 0
    with nogil:
        for i in range(rows.n_vectors):
            root = -1
            for k in range(rows.start[i], rows.stop[i]):
                at = any_position(rows, i, k)
                if not low <= at < high or any_entry(rows, i, k) == 0:
                    continue
                while parent[at] != at:
                    parent[at] = parent[parent[at]]
                    at = parent[at]
                root = at if root < 0 else root
                parent[max(at, root)] = min(at, root)
                root = min(at, root)
            spend(&spent, rows.stop[i] - rows.start[i] + 1)
        for at in range(low, high):
            parent[at] = parent[parent[at]]
    return result[low:] - low


cdef Py_ssize_t _fill_row(Compressed rows, Compressed columns, Py_ssize_t j, Py_ssize_t end,
                          const double* weights, Py_ssize_t low, Py_ssize_t high, double* sums,
                          int32_t* is_seen, int32_t* indices, double* values) noexcept nogil:
    """Write and count column j's products. `sums` and `is_seen` are zero before and after."""
    cdef Py_ssize_t c, i, k, at, first, last, count = 0
    cdef double scale
    cdef bint is_shifted = rows.position_shift != NULL or rows.vector_shift != NULL
    start, stop, positions, stored = rows.start, rows.stop, rows.indices, rows.values
    members, own = columns.indices, columns.values
    for c in range(columns.start[j], columns.stop[j]):
        # A row's bounds are requested twice as early as its entries.
        if c + 2 * AHEAD < end:
            simd_prefetch(start + members[c + 2 * AHEAD])
            if weights:
                simd_prefetch(weights + members[c + 2 * AHEAD])
            fetch(rows, start[members[c + AHEAD]])
        i = members[c]
        scale = (entry(columns, j, c) if is_shifted else own[c]) * (weights[i] if weights else 1)
        first, last = start[i], stop[i]
        for k in range(first, last):
            at = positions[k]
            if low <= at < high:
                continue
            at -= high - low if at >= high else 0
            # With no branch on whether the position is new, which could not be predicted.
            indices[count] = <int32_t>at
            count += 1 - is_seen[at]
            is_seen[at] = 1
            sums[at] += scale * (entry(rows, i, k) if is_shifted else stored[k])
    for k in range(count):
        at = indices[k]
        values[k], sums[at], is_seen[at] = sums[at], 0, 0
    return count


cdef void _add_crossings(Compressed rows, Py_ssize_t first, Py_ssize_t last, const double* weights,
                         const int32_t* slots, Py_ssize_t width, Py_ssize_t low, Py_ssize_t high,
                         double* chosen, double* out) noexcept nogil:
    """The columns that are not chosen have the slot `width`, which is never read."""
    cdef Py_ssize_t i, k, at, slot
    cdef double value
    cdef double* line
    start, stop, positions = rows.start, rows.stop, rows.indices
    for i in range(first, last):
        value = weights[i] if weights else 1
        for k in range(start[i], stop[i]):
            chosen[slots[positions[k]]] = value * entry(rows, i, k)
        for k in range(start[i], stop[i]):
            at = positions[k]
            if not low <= at < high:
                line, value = out + (at - (high - low) * (at >= high)) * width, entry(rows, i, k)
                for slot in range(width):
                    line[slot] += value * chosen[slot]
        for k in range(start[i], stop[i]):
            chosen[slots[positions[k]]] = 0


def dense_normal(Compressed rows, chosen, const double[::1] weights, Py_ssize_t low,
                 Py_ssize_t high, int n_threads):
    """The chosen columns of S.T diag(weights) S, without its rows from `low` to `high`.

    It takes one pass over the rows, so it suits a few columns that have entries in most of them.
    """
    cdef Py_ssize_t width = len(chosen), size = rows.length - (high - low), block, spent = 0
    if width == 0:
        return np.empty((size, 0))
    numbers = np.full(rows.length, width, dtype=np.int32)
    numbers[chosen] = np.arange(width)
    cdef const int32_t[::1] slots = numbers
    cdef int part, team = team_size(rows.n_stored // 4, n_threads)
    cdef Py_ssize_t n_runs = team * (rows.n_stored * (width + 4) // team // <Py_ssize_t>QUANTUM + 1)
    # After each thread's sums come the chosen entries of its row.
    partial = np.zeros((team, padded((size + 1) * width)))
    cdef double[:, ::1] out = partial
    cdef const double* weight = address(weights)
    with nogil:
        for block in range(n_runs // team):
            for part in prange(team, num_threads=team):
                _add_crossings(rows, share(rows.n_vectors, block * team + part, n_runs),
                               share(rows.n_vectors, block * team + part + 1, n_runs), weight,
                               &slots[0], width, low, high, &out[part, size * width],
                               &out[part, 0])
            spend(&spent, QUANTUM)
    return partial[:, :size * width].sum(axis=0).reshape(size, width)


def sparse_normal(Compressed rows, Compressed columns, const double[::1] weights, Py_ssize_t low,
                  Py_ssize_t high, const double[::1] border, const Py_ssize_t[::1] bounds,
                  int n_threads):
    """Some rows of S.T diag(weights) S, without its columns from `low` to `high`.

    They are those of these `columns` of S. `border` is a further last column, or None. Row j has
    fewer than bounds[j + 1] - bounds[j] products. What it leaves of that memory is never touched.
    """
    cdef Py_ssize_t size = rows.length - (high - low), n = columns.n_vectors, block, j, at
    cdef Py_ssize_t end = columns.parts.stop.max(initial=0), spent = 0
    # A run is filled without gaps, and its entries cost far more than those of a scan.
    cdef Py_ssize_t n_runs = 16 * n_threads * (columns.n_stored // <Py_ssize_t>QUANTUM + 1)
    cuts = np.linspace(0, columns.n_stored, n_runs, endpoint=False)
    cdef const Py_ssize_t[::1] runs = np.append(
        np.searchsorted(np.cumsum(columns.parts.stop - columns.parts.start), cuts), n
    )
    # A thread writes all its runs end to end, so that the room that they leave is in one piece.
    rooms = np.diff(np.asarray(bounds)[runs]).reshape(-1, n_threads).sum(axis=0)
    cdef Py_ssize_t[::1] ends = np.cumsum(rooms) - rooms
    parts = Parts(np.empty(bounds[n] + 1), np.empty(bounds[n] + 1, np.int32),
                  np.empty(n, np.intp), np.empty(n, np.intp),
                  size + (border is not None), False)
    cdef double[::1] values = parts.values
    cdef int32_t[::1] indices = parts.indices
    cdef Py_ssize_t[::1] start = parts.start, stop = parts.stop
    cdef double[:, ::1] sums = np.zeros((n_threads, padded(size)))
    cdef int32_t[:, ::1] is_seen = np.zeros((n_threads, padded(size)), dtype=np.int32)
    cdef const double* weight = address(weights)
    cdef const double* last = address(border)
    cdef int part
    with nogil:
        for block in range(n_runs // n_threads):
            for part in prange(n_threads, num_threads=n_threads):
                at = ends[part]
                for j in range(runs[block * n_threads + part], runs[block * n_threads + part + 1]):
                    start[j] = at
                    at = at + _fill_row(rows, columns, j, end, weight, low, high,
                                        &sums[part, 0], &is_seen[part, 0], &indices[at],
                                        &values[at])
                    if last:
                        indices[at], values[at] = <int32_t>size, last[j]
                        at = at + 1
                    stop[j] = at
                ends[part] = at
            spend(&spent, QUANTUM)
    return from_parts(parts)
