"""A transposed copy that is filled only as far as it is needed."""

import mmap

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memchr

from ..costs cimport CHUNK
from ..work cimport QUANTUM, spend, team_size
from .categories.codes cimport Codes, Column, code_at, value_in
from .storage cimport Compressed

from ..work import Cancelled
from .categories.codes import across_codes, from_coded
from .scans import balanced_cuts
from .storage import Parts, from_parts

# The system is asked directly for more bytes than this, which may be more than it has.
cdef Py_ssize_t LARGE = 2**26
# It is asked sooner for a copy of categories, which most fits never write.
cdef Py_ssize_t LARGE_IF_CODED = 2**20


ctypedef fused Index:
    int32_t
    int64_t


ctypedef fused Value:
    float
    double


ctypedef fused Entry:
    char
    float
    double


cdef enum:
    # Dense vectors that are transposed at a time.
    TILE = 16


def _count(Compressed A, const Py_ssize_t[:, :, :] cuts):
    """How many entries each thread's vectors hold at each position."""
    cdef int part, team = cuts.shape[1]
    result = np.zeros((team, A.length), dtype=np.intp)
    cdef Py_ssize_t[:, ::1] counts = result
    cdef Py_ssize_t block, i, k, spent = 0
    with nogil:
        for block in range(cuts.shape[0]):
            for part in prange(team, num_threads=team):
                for i in range(cuts[block, part, 0], cuts[block, part, 1]):
                    for k in range(A.start[i], A.stop[i]):
                        counts[part, A.indices[k]] += 1
            spend(&spent, QUANTUM)
    return result


cdef void _copy_tile(Vectors A, const Entry* values, Py_ssize_t first, Py_ssize_t count,
                     const Py_ssize_t* chosen, Py_ssize_t n_chosen, Vectors copy) noexcept nogil:
    """Copy the chosen positions of `count` dense vectors."""
    cdef const Entry* vectors[<int>TILE]
    cdef const Py_ssize_t* starts = copy.start
    cdef Entry* new_values = <Entry*>copy.any_values + first
    cdef Entry* out
    cdef Py_ssize_t i, j, k
    for i in range(count):
        vectors[i] = values + A.start[first + i]
    for k in range(n_chosen):
        j = chosen[k]
        out = new_values + starts[j]
        for i in range(count):
            out[i] = vectors[i][j]


cdef void _scatter(Vectors A, const Index* indices, const Value* values, Py_ssize_t first,
                   Py_ssize_t last, Vectors copy, const unsigned char* is_wanted,
                   Py_ssize_t* cursor) noexcept nogil:
    cdef Py_ssize_t hits[CHUNK]
    cdef Py_ssize_t i, k, stop, n_hits, hit, slot, end
    cdef Index* new_indices = <Index*>copy.any_indices
    cdef Value* new_values = <Value*>copy.any_values
    starts, stops = A.start, A.stop
    for i in range(first, last):
        k, stop = starts[i], stops[i]
        while k < stop:
            # Listing the wanted entries first avoids a branch that cannot be predicted.
            n_hits, end = 0, min(stop, k + <Py_ssize_t>CHUNK)
            while k < end:
                hits[n_hits] = k
                n_hits += is_wanted[indices[k]]
                k += 1
            for hit in range(n_hits):
                slot = cursor[indices[hits[hit]]]
                cursor[indices[hits[hit]]] = slot + 1
                new_values[slot], new_indices[slot] = values[hits[hit]], <Index>i


cdef void _scatter_vectors(Vectors A, const Index* indices, Py_ssize_t first, Py_ssize_t last,
                           Vectors copy, const unsigned char* is_wanted,
                           Py_ssize_t* cursor) noexcept nogil:
    if A.value_size == 4:
        _scatter(A, indices, <const float*>A.any_values, first, last, copy, is_wanted, cursor)
    else:
        _scatter(A, indices, <const double*>A.any_values, first, last, copy, is_wanted, cursor)


def _count_levels(Codes A):
    """How many entries each position holds, as `_count` gives them for one thread."""
    matrix = A.parts.matrix
    counts = across_codes(from_coded(matrix), None, 1)
    counts[matrix.firsts[~matrix.is_coded]] = A.n_vectors
    return counts.astype(np.intp).reshape(1, -1)


cdef void _scatter_column(const Column* column, Py_ssize_t n_rows, Vectors copy,
                          const unsigned char* is_wanted, Py_ssize_t* cursor) noexcept nogil:
    cdef Py_ssize_t i, code, slot
    if not memchr(is_wanted + column.first, True, column.width):
        return
    for i in range(n_rows):
        code = code_at(column, i)
        if code < 0 or not is_wanted[column.first + code]:
            continue
        slot = cursor[column.first + code]
        cursor[column.first + code] = slot + 1
        if copy.value_size == 4:
            (<float*>copy.any_values)[slot] = 1
        else:
            (<double*>copy.any_values)[slot] = value_in(column, i)
        if copy.index_size == 4:
            (<int32_t*>copy.any_indices)[slot] = <int32_t>i
        else:
            (<int64_t*>copy.any_indices)[slot] = i


def _address_space(size, dtype, large):
    """An array whose pages cost no memory until they are written."""
    if size * dtype.itemsize < large or not hasattr(mmap, "MAP_PRIVATE"):
        return np.empty(size, dtype)
    flags = mmap.MAP_PRIVATE | getattr(mmap, "MAP_NORESERVE", 0)
    space = mmap.mmap(-1, size * dtype.itemsize, flags)
    try:
        space.madvise(mmap.MADV_HUGEPAGE)
    except (AttributeError, OSError):
        pass  # Large pages only save time.
    return np.frombuffer(space, dtype)


cdef class Transpose:
    """The positions of a `Vectors` as vectors of their own, in `copy`. Threads may share one."""

    def __init__(self, Vectors source, int n_threads):
        self.source, self.n_threads, parts = source, n_threads, source.parts
        self.is_held, self.is_wanted = np.zeros((2, source.length), dtype=np.uint8)
        self.cursors = None
        self.missing, indices = np.empty(source.length, dtype=np.intp), None
        self.is_coded, dtype, large = isinstance(source, Codes), parts.values.dtype, LARGE
        if self.is_coded:
            (dtype, index_type), large = source.compressed_types, LARGE_IF_CODED
            indices = _address_space(source.n_stored, index_type, large)
        elif not source.is_dense:
            indices = _address_space(source.n_stored, parts.indices.dtype, large)
        start, stop = np.zeros((2, source.length), dtype=np.intp)
        self.copy = from_parts(Parts(
            _address_space(source.n_stored, dtype, large), indices, start, stop,
            source.n_vectors, vector_shift=parts.position_shift, position_shift=parts.vector_shift,
        ))

    def take(self, chosen):
        """The chosen positions, copying those that have not been asked for before."""
        cdef const Py_ssize_t[::1] ids = np.ascontiguousarray(chosen, dtype=np.intp)
        if len(ids):
            with nogil:
                self.fill(&ids[0], ids.shape[0])
        return self.copy.take(chosen)

    cdef int fill(self, const Py_ssize_t* chosen, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t k, filled
        with self.lock:
            # A fill that is cut short leaves unset indices, which no other thread may follow.
            if self.filled < 0:
                with gil:
                    raise Cancelled
            # Counting is a pass over the source, which a fit that reads only rows never needs.
            if self.cursors is None and self.is_coded:
                with gil:
                    self.cursors = _count_levels(self.source)
            elif self.cursors is None and not self.source.is_dense:
                with gil:
                    self.cuts = balanced_cuts(self.source, None, self.n_threads,
                                              2 * self.source.length)
                    self.cursors = _count(self.source, self.cuts)
            count = self._reserve(chosen, count)
            filled, self.filled = self.filled, -1
            if count and self.source.is_dense:
                self._fill_dense(count)
            elif count and self.is_coded:
                self._fill_coded()
            elif count:
                self._fill_compressed()
            self.filled = filled
            for k in range(count):
                self.is_held[self.missing[k]], self.is_wanted[self.missing[k]] = True, False
        return 0

    cdef Py_ssize_t _reserve(self, const Py_ssize_t* chosen, Py_ssize_t count) noexcept nogil:
        """List the missing positions, give each its room, and count them."""
        cdef Py_ssize_t k, j, part, size, n_missing = 0
        for k in range(count):
            j = chosen[k]
            if self.is_held[j] or self.is_wanted[j]:
                continue
            self.missing[n_missing], self.is_wanted[j] = j, True
            n_missing += 1
            (<Py_ssize_t*>self.copy.start)[j] = self.filled
            if self.source.is_dense:
                self.filled += self.source.n_vectors
            else:
                # A position's counts are needed just once, so they turn into its cursors.
                for part in range(self.cursors.shape[0]):
                    size, self.cursors[part, j] = self.cursors[part, j], self.filled
                    self.filled += size
            (<Py_ssize_t*>self.copy.stop)[j] = self.filled
        return n_missing

    cdef int _fill_dense(self, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t n = self.source.n_vectors, first = 0, last, spent = 0, tile
        cdef int _team = team_size(n * count, self.n_threads)
        while first < n:
            last = min(n, first + <Py_ssize_t>TILE * (<Py_ssize_t>QUANTUM // 64 // count + 1))
            for tile in prange(first, last, TILE, num_threads=_team):
                _fill_tile(self, tile, min(last - tile, <Py_ssize_t>TILE), count)
            spend(&spent, 4 * count * (last - first))
            first = last
        return 0

    cdef int _fill_coded(self) except -1 nogil:
        """Each thread takes a column, whose levels are its own."""
        cdef Py_ssize_t n = self.source.n_vectors, n_columns = (<Codes>self.source).n_columns
        cdef Py_ssize_t k, first = 0, last, spent = 0
        cdef int team = team_size(n, self.n_threads)
        while first < n_columns:
            last = min(first + team, n_columns)
            for k in prange(first, last, num_threads=team):
                _scatter_column((<Codes>self.source).columns + k, n, self.copy, &self.is_wanted[0],
                                &self.cursors[0, 0])
            spend(&spent, 4 * n)
            first = last
        return 0

    cdef int _fill_compressed(self) except -1 nogil:
        cdef int part, team = self.cuts.shape[1]
        cdef Py_ssize_t block, first, last, spent = 0
        for block in range(self.cuts.shape[0]):
            for part in prange(team, num_threads=team):
                first, last = self.cuts[block, part, 0], self.cuts[block, part, 1]
                if self.source.index_size == 4:
                    _scatter_vectors(self.source, <const int32_t*>self.source.any_indices, first,
                                     last, self.copy, &self.is_wanted[0], &self.cursors[part, 0])
                else:
                    _scatter_vectors(self.source, <const int64_t*>self.source.any_indices, first,
                                     last, self.copy, &self.is_wanted[0], &self.cursors[part, 0])
            spend(&spent, QUANTUM if block else 0)
        return 0


cdef void _fill_tile(Transpose T, Py_ssize_t first, Py_ssize_t height,
                     Py_ssize_t count) noexcept nogil:
    cdef const char* values = T.source.any_values
    if T.source.value_size == 8:
        _copy_tile(T.source, <const double*>values, first, height, &T.missing[0], count, T.copy)
    elif T.source.value_size == 4:
        _copy_tile(T.source, <const float*>values, first, height, &T.missing[0], count, T.copy)
    else:
        _copy_tile(T.source, values, first, height, &T.missing[0], count, T.copy)
