"""A transposed copy that is filled only as far as it is needed."""

import numpy as np

from cython.parallel cimport prange

from .storage cimport Compressed, Dense, Vectors
from ..work cimport QUANTUM, spend, team_size

from .scans import balanced_cuts
from .storage import Parts, from_parts


cdef enum:
    TILE = 32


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


cdef void _scatter_vector(Compressed A, Py_ssize_t i, Compressed copy,
                          const unsigned char* wanted, Py_ssize_t* cursor) noexcept nogil:
    cdef Py_ssize_t hits[256]
    cdef Py_ssize_t k = A.start[i], stop = A.stop[i], n_hits, hit, slot, last
    indices = A.indices
    while k < stop:
        # Listing the wanted entries first avoids a branch that cannot be predicted.
        n_hits, last = 0, min(stop, k + 256)
        while k < last:
            hits[n_hits] = k
            n_hits += wanted[indices[k]]
            k += 1
        for hit in range(n_hits):
            slot = cursor[indices[hits[hit]]]
            cursor[indices[hits[hit]]] = slot + 1
            if sizeof(A.values[0]) == 4:
                (<float*>copy.values)[slot] = A.values[hits[hit]]
            else:
                (<double*>copy.values)[slot] = A.values[hits[hit]]
            if sizeof(A.indices[0]) == 4:
                (<int*>copy.indices)[slot] = <int>i
            else:
                (<long long*>copy.indices)[slot] = i


def _fill_compressed(Compressed A, Compressed copy, const Py_ssize_t[:, :, :] cuts,
                     const unsigned char[::1] wanted, Py_ssize_t[:, ::1] cursors):
    cdef int part, team = cuts.shape[1]
    cdef Py_ssize_t block, i, spent = 0
    with nogil:
        for block in range(cuts.shape[0]):
            for part in prange(team, num_threads=team):
                for i in range(cuts[block, part, 0], cuts[block, part, 1]):
                    _scatter_vector(A, i, copy, &wanted[0], &cursors[part, 0])
            spend(&spent, QUANTUM)


def _fill_dense(Dense A, Dense copy, const Py_ssize_t[::1] missing, int n_threads):
    cdef Py_ssize_t n = A.n_vectors, k = missing.shape[0], first = 0, last, spent = 0
    cdef Py_ssize_t tile, j, i
    cdef int _team = team_size(n * k, n_threads)
    with nogil:
        while first < n:
            last = min(n, first + <Py_ssize_t>TILE * (<Py_ssize_t>QUANTUM // 128 // k + 1))
            for tile in prange(first, last, TILE, num_threads=_team):
                for j in range(k):
                    for i in range(tile, min(last, tile + <Py_ssize_t>TILE)):
                        if sizeof(A.values[0]) == 4:
                            (<float*>copy.values)[copy.start[missing[j]] + i] = (
                                A.values[A.start[i] + missing[j]])
                        else:
                            (<double*>copy.values)[copy.start[missing[j]] + i] = (
                                A.values[A.start[i] + missing[j]])
            spend(&spent, 4 * k * (last - first))
            first = last


class Transpose:
    """The positions of a `Vectors` as vectors of their own.

    Room for all of them is reserved at once, but pages never written cost no memory.
    """

    def __init__(self, Vectors source, int n_threads):
        self._source, self._n_threads = source, n_threads
        self._missing = np.ones(source.length, dtype=bool)
        self._filled = 0
        parts = source.parts
        if source.is_dense:
            self._sizes = np.full(source.length, source.n_vectors, dtype=np.intp)
        else:
            self._cuts = balanced_cuts(source, None, n_threads, 2 * source.length)
            self._cursors = _count(source, self._cuts)
            self._sizes = self._cursors.sum(axis=0)
        self._copy = from_parts(Parts(
            values=np.empty(source.n_stored, dtype=parts.values.dtype),
            indices=None if source.is_dense else np.empty(source.n_stored, parts.indices.dtype),
            start=np.zeros(source.length, dtype=np.intp),
            stop=np.zeros(source.length, dtype=np.intp),
            length=source.n_vectors,
            vector_shift=parts.position_shift,
            position_shift=parts.vector_shift,
        ))

    def holds(self, chosen):
        """Whether all the chosen positions are copied already."""
        return not self._missing[chosen].any()

    def take(self, chosen):
        """The chosen positions, copying those that have not been asked for before."""
        missing = chosen[self._missing[chosen]]
        if len(missing):
            self._fill(missing)
        return self._copy.take(chosen)

    def _fill(self, missing):
        sizes = self._sizes[missing]
        stop = self._filled + np.cumsum(sizes)
        self._copy.parts.start[missing] = stop - sizes
        self._copy.parts.stop[missing] = stop
        if self._source.is_dense:
            _fill_dense(self._source, self._copy, missing, self._n_threads)
        else:
            # A position's counts are needed just once, so they turn into its cursors.
            counts = self._cursors[:, missing]
            self._cursors[:, missing] = stop - sizes + np.cumsum(counts, axis=0) - counts
            wanted = np.zeros(self._source.length, dtype=np.uint8)
            wanted[missing] = 1
            _fill_compressed(self._source, self._copy, self._cuts, wanted, self._cursors)
        self._missing[missing] = False
        self._filled = stop[len(stop) - 1]
