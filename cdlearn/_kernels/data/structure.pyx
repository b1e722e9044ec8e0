"""The one kernel that does not trust its input: it inspects a sparse matrix's indices."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t

from ..work cimport QUANTUM, share, spend, team_size

ctypedef fused Index:
    int32_t
    int64_t


cpdef enum Structure:
    SORTED
    UNSORTED
    DUPLICATED
    OUT_OF_RANGE


cdef int _inspect_order(
    const Index* indices, const Py_ssize_t* indptr, Py_ssize_t n_vectors, Py_ssize_t length
) noexcept nogil:
    """SORTED, UNSORTED or OUT_OF_RANGE, from one flat loop that the compiler vectorises."""
    cdef Py_ssize_t i, k, first = indptr[0], last = indptr[n_vectors], falls = 0
    if first == last:
        return SORTED
    cdef Index lowest = indices[first], highest = lowest
    for k in range(first + 1, last):
        falls += indices[k] <= indices[k - 1]
    for i in range(n_vectors):
        k = indptr[i]
        if k < indptr[i + 1]:
            falls -= k > first and indices[k] <= indices[k - 1]
            lowest = min(lowest, indices[k])
            highest = max(highest, indices[indptr[i + 1] - 1])
    if falls:
        for k in range(first, last):
            lowest = min(lowest, indices[k])
            highest = max(highest, indices[k])
    if lowest < 0 or highest >= length:
        return OUT_OF_RANGE
    return UNSORTED if falls else SORTED


cdef bint _has_duplicates(
    const Index* indices, const Py_ssize_t* indptr, Py_ssize_t n_vectors, unsigned char* seen
) noexcept nogil:
    cdef Py_ssize_t i, k, first, last
    cdef unsigned char found = 0
    for i in range(n_vectors):
        first, last = indptr[i], indptr[i + 1]
        for k in range(first, last):
            found |= seen[indices[k]]
            seen[indices[k]] = 1
        for k in range(first, last):
            seen[indices[k]] = 0
    return found


cdef _inspect_few(const Index[::1] indices, const Py_ssize_t[::1] indptr, Py_ssize_t length):
    """By sorting, so that one row to predict does not pay for a mark at every feature."""
    cdef int found = _inspect_order(&indices[0], &indptr[0], indptr.shape[0] - 1, length)
    if found != UNSORTED:
        return Structure(found)
    vectors = np.repeat(np.arange(indptr.shape[0] - 1), np.diff(indptr))
    positions = np.asarray(indices)[:len(vectors)]
    positions = positions[np.lexsort((positions, vectors))]
    is_repeat = (np.diff(positions) == 0) & (np.diff(vectors) == 0)
    return Structure(DUPLICATED if is_repeat.any() else UNSORTED)


def inspect(const Index[::1] indices, const Py_ssize_t[::1] indptr, Py_ssize_t length,
            int n_threads):
    """The worst `Structure` of any vector, given an indptr that is known to be sound."""
    cdef Py_ssize_t n_stored = indptr[indptr.shape[0] - 1], spent = 0, _block
    if n_stored == 0:
        return SORTED
    if n_stored < length // 1000:
        return _inspect_few(indices, indptr, length)
    cdef int part, team = team_size(n_stored // 8, n_threads), found
    cdef Py_ssize_t n_blocks = n_stored // <Py_ssize_t>QUANTUM + 1, piece = 0
    cdef const Py_ssize_t[::1] cuts = np.searchsorted(
        indptr, [share(n_stored, cut, n_blocks * team) for cut in range(n_blocks * team + 1)]
    )
    cdef unsigned char[:, ::1] seen = np.zeros((team, length), dtype=np.uint8)
    cdef int[::1] worst = np.zeros(team, dtype=np.intc)
    cdef Py_ssize_t first, count
    with nogil:
        for _block in range(n_blocks):
            for part in prange(team, num_threads=team):
                first = cuts[piece + part]
                count = cuts[piece + part + 1] - first
                found = _inspect_order(&indices[0], &indptr[first], count, length)
                if found == UNSORTED and _has_duplicates(
                    &indices[0], &indptr[first], count, &seen[part, 0]
                ):
                    found = DUPLICATED
                worst[part] = max(worst[part], found)
            piece += team
            spend(&spent, n_stored // n_blocks)
    return Structure(np.max(worst))
