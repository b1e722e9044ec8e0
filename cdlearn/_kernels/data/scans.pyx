"""Passes over all the stored vectors S_i, on several threads.

`along` gives a sum for each vector and `across` a sum for each position. Centring and
the metric are the caller's business. For a given thread count the order of every sum is
fixed.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport sqrt

from ..costs cimport AHEAD, GRAM_ENTRY, LINE_ENTRIES, SPARSE_ENTRY, padded
from ..simd cimport plain_axpy, plain_dot, simd_moments, simd_prefetch
from .storage cimport (
    LEAD, Compressed, Storage, Vectors, address, advance, axpy, dot, dot_before, entry, fetch,
    mean_cost, position, shift_of,
)
from ..work cimport GRAIN, QUANTUM, VISIT, share, spend, team_size


cdef inline void _sum_vector(
    Storage A, Py_ssize_t i, Term term, const double* weights, double* out
) noexcept nogil:
    cdef Py_ssize_t k
    cdef double value, weight, total = 0, squares = 0
    if term == VALUES:
        out[i] = dot(A, i, weights)
    elif term == MOMENTS and Storage not in Compressed:
        simd_moments(A.values + A.start[i], A.value_type, shift_of(A, i),
                     A.position_shift, weights, out + 2 * i, A.length)
    elif term == MOMENTS:
        for k in range(A.start[i], A.stop[i]):
            simd_prefetch(A.values + k + <Py_ssize_t>LEAD)
            value = entry(A, i, k)
            weight = weights[position(A, i, k)] if weights else 1
            total += weight * value
            squares += weight * value * value
        out[2 * i], out[2 * i + 1] = total, squares
    else:
        for k in range(A.start[i], A.stop[i]):
            if entry(A, i, k) != 0:
                total += weights[position(A, i, k)] if weights else 1
        out[i] = total


cdef inline void _add_vector(
    Storage A, Py_ssize_t i, Term term, double weight, double* out
) noexcept nogil:
    cdef Py_ssize_t k, at, following, ahead, end
    cdef double value
    if term == VALUES:
        if weight != 0:
            axpy(A, i, weight, NULL, out, 0, A.length)
    elif term == MOMENTS:
        following = min(i + 1, A.n_vectors - 1)
        ahead, end = A.start[following], A.stop[following]
        for k in range(A.start[i], A.stop[i]):
            if k + 2 * AHEAD < A.stop[i]:
                simd_prefetch(out + 2 * position(A, i, k + 2 * AHEAD))
            elif ahead < end:
                simd_prefetch(out + 2 * position(A, following, ahead))
                ahead += 1
            value, at = entry(A, i, k), 2 * position(A, i, k)
            out[at] += weight * value
            out[at + 1] += weight * value * value
    else:
        for k in range(A.start[i], A.stop[i]):
            if entry(A, i, k) != 0:
                out[position(A, i, k)] += weight


cdef inline bint _is_short(Vectors A) noexcept nogil:
    """Whether a visit costs more than the entries, so that the plainest loop is the quickest."""
    return (not A.is_dense and A.n_stored < VISIT * A.n_vectors
            and not A.position_shift and not A.vector_shift)


cdef void sum_vectors(Storage A, Py_ssize_t first, Py_ssize_t last, Term term,
                      const double* weights, double* out) noexcept nogil:
    cdef Py_ssize_t i, k, lead
    cdef double total
    if Storage in Compressed:
        if term == VALUES and _is_short(A):
            start, stop, values, indices = A.start, A.stop, A.values, A.indices
            for i in range(first, last):
                total = 0
                for k in range(start[i], stop[i]):
                    total += values[k] * weights[indices[k]]
                out[i] = total
            return
        # In a subset, what is stored next is not what is read next.
        if term == VALUES and 4 * A.n_stored < 3 * (A.stop[A.n_vectors - 1] - A.start[0]):
            lead = <Py_ssize_t>LEAD // mean_cost(A) + 1
            for i in range(first, last):
                k = min(i + lead, A.n_vectors - 1)
                fetch(A, A.stop[k] - 1)
                out[i] = dot_before(A, i, k, weights)
            return
    elif term == VALUES and A.length > 1:
        simd_dots(A.length, A.values, A.value_type, A.position_shift,
                  advance(A.vector_shift, first), A.start + first, last - first, weights,
                  out + first)
        return
    for i in range(first, last):
        _sum_vector(A, i, term, weights, out)


cdef void add_vectors(Storage A, Py_ssize_t first, Py_ssize_t last, Term term,
                      const double* weights, double* out) noexcept nogil:
    cdef Py_ssize_t i, k, at
    cdef double weight, value
    if Storage in Compressed:
        if term != PATTERN and _is_short(A):
            start, stop, values, indices = A.start, A.stop, A.values, A.indices
            for i in range(first, last):
                weight = weights[i] if weights else 1
                if term == MOMENTS:
                    for k in range(start[i], stop[i]):
                        value, at = values[k], 2 * <Py_ssize_t>indices[k]
                        out[at] += weight * value
                        out[at + 1] += weight * value * value
                elif weight != 0:
                    for k in range(start[i], stop[i]):
                        out[indices[k]] += weight * values[k]
            return
    elif term != PATTERN and A.length > 1:
        simd_sums(A.length, A.values, A.value_type, A.position_shift,
                  advance(A.vector_shift, first), A.start + first, last - first,
                  advance(weights, first), out, out + A.length if term == MOMENTS else NULL)
        return
    for i in range(first, last):
        _add_vector(A, i, term, weights[i] if weights else 1, out)


cdef int _scan_team(Vectors A, Py_ssize_t work, int n_threads):
    """A lone scan must wake its threads, and dense entries are read fastest."""
    return team_size(work // (24 if A.is_dense else 6), n_threads)


def along(Storage A, const double[::1] weights, int n_threads, Term term=VALUES):
    """For each vector, the sum of its terms, with a weight for each position.

    By default that is S_i @ weights. None stands for ones.
    """
    if weights is None and term == VALUES:
        weights = np.ones(A.length)
    result = np.empty(A.n_vectors * (2 if term == MOMENTS else 1))
    cdef double* out = <double*>address(result)
    cdef const double* weight = address(weights)
    cdef Py_ssize_t cost = mean_cost(A), first = 0, last, i, spent = 0
    cdef Py_ssize_t chunk = (<Py_ssize_t>GRAIN // cost // TOGETHER + 1) * TOGETHER
    cdef int _team = _scan_team(A, cost * A.n_vectors, n_threads)
    with nogil:
        while first < A.n_vectors:
            last = min(A.n_vectors, first + n_threads * (<Py_ssize_t>QUANTUM // cost + 1))
            for i in prange((last - first + chunk - 1) // chunk, num_threads=_team,
                            schedule="dynamic"):
                sum_vectors(A, first + i * chunk, min(first + (i + 1) * chunk, last), term, weight,
                            out)
            spend(&spent, (last - first) * cost)
            first = last
    return result.reshape(-1, 2) if term == MOMENTS else result


def balanced_cuts(Vectors A, const double[::1] weights, int n_threads, Py_ssize_t overhead):
    """Cut the vectors into runs of equal work, as a (blocks, threads, 2) array of bounds.

    A thread's runs follow each other, and a block is about one quantum for each thread.
    Vectors of weight zero count as no work; `overhead` is what each extra thread costs.
    """
    cdef const double* weight = address(weights)
    # Of very many vectors, each of some thousands stands for those that follow it. The step is
    # odd, so that it seldom keeps time with a pattern in the data.
    cdef Py_ssize_t step = (A.n_vectors >> 12 | 1) if _is_short(A) else 1
    cdef Py_ssize_t i = 0, total = 0, done = 0, run = 1
    while i < A.n_vectors:
        if not weight or weight[i] != 0:
            total += step * (A.stop[i] - A.start[i] + <Py_ssize_t>VISIT)
        i += step
    cdef int team = _scan_team(A, total, <int>min(n_threads, total // (overhead + 1)))
    # Scattering an entry may take as long as storing one in a matrix.
    cdef double work = total * GRAM_ENTRY / SPARSE_ENTRY
    cdef Py_ssize_t n_runs = team * (<Py_ssize_t>(work / team / QUANTUM) + 1)
    bounds = np.full((n_runs, 2), A.n_vectors, dtype=np.intp)
    cdef Py_ssize_t[:, ::1] runs = bounds
    runs[0, 0] = i = 0
    while run < n_runs and i < A.n_vectors:
        if done >= share(total, run, n_runs):
            runs[run - 1, 1] = runs[run, 0] = i
            run += 1
        else:
            if not weight or weight[i] != 0:
                done += step * (A.stop[i] - A.start[i] + <Py_ssize_t>VISIT)
            i += step
    return bounds.reshape(team, -1, 2).swapaxes(0, 1)


def across(Storage A, const double[::1] weights, int n_threads, Term term=VALUES):
    """For each position, the sum of its terms, with a weight for each vector.

    By default that is sum(weights[i] * S_i). None stands for ones.
    """
    cdef Py_ssize_t width = A.length * (2 if term == MOMENTS else 1), block, spent = 0
    cdef const Py_ssize_t[:, :, :] cuts = balanced_cuts(
        A, weights if term == VALUES else None, n_threads, 2 * width
    )
    cdef int part, team = cuts.shape[1]
    result = np.zeros(width)
    cdef double* out = <double*>address(result)
    cdef double[:, ::1] partial = np.zeros((team - 1, padded(width)))
    cdef const double* weight = address(weights)
    with nogil:
        for block in range(cuts.shape[0]):
            for part in prange(team, num_threads=team):
                add_vectors(A, cuts[block, part, 0], cuts[block, part, 1], term, weight,
                            &partial[part - 1, <int>LINE_ENTRIES] if part else out)
            spend(&spent, QUANTUM if block else 0)
        for part in range(team - 1):
            plain_axpy(&partial[part, <int>LINE_ENTRIES], 1, out, width)
    if term != MOMENTS:
        return result
    return result.reshape(2, -1).T.copy() if A.is_dense else result.reshape(-1, 2)


def inner(const double[::1] a, const double[::1] b) -> float:
    """a @ b without BLAS, whose own threads would ignore n_jobs and compete with ours."""
    return plain_dot(address(a), address(b), a.shape[0])


def norm(const double[::1] v) -> float:
    return sqrt(plain_dot(address(v), address(v), v.shape[0]))
