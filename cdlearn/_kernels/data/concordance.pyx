"""Harrell's concordance in O(n log n), by a Fenwick tree over the ranks of the risks."""

import numpy as np


cdef inline double _below(const double* tree, Py_ssize_t rank) noexcept nogil:
    """The weight that has been entered with a lower rank."""
    cdef double total = 0
    while rank:
        total, rank = total + tree[rank - 1], rank & (rank - 1)
    return total


cdef inline void _enter(double* tree, Py_ssize_t size, Py_ssize_t rank,
                        double weight) noexcept nogil:
    while rank < size:
        tree[rank] += weight
        rank |= rank + 1


def count_pairs(const double[::1] times, const double[::1] events, const Py_ssize_t[::1] strata,
                const double[::1] weights, const double[::1] risks,
                const double[::1] starts=None) -> tuple[float, float]:
    """The weight of the concordant pairs, with ties in risk as halves, and of the comparable ones.

    An event is compared with the rows of its stratum that outlast it, or are censored at its time.
    With `starts`, they must have started before it. A pair weighs the product of its two weights.
    """
    cdef const Py_ssize_t[::1] by_risk = np.lexsort((risks, strata))
    cdef const Py_ssize_t[::1] order = np.lexsort((events, np.negative(times), strata))
    cdef bint has_starts = starts is not None
    cdef const Py_ssize_t[::1] by_start = (
        np.lexsort((np.negative(starts), strata)) if has_starts else None)
    cdef Py_ssize_t n = times.shape[0], first = 0, last, entered, left, n_weighted, i, row, other
    cdef Py_ssize_t[::1] ranks = np.zeros(n, dtype=np.intp)
    cdef double[::1] trees = np.zeros(n)
    cdef double concordant = 0, comparable = 0, outlasting
    with nogil:
        while first < n:
            last = first + 1
            while last < n and strata[by_risk[last]] == strata[by_risk[first]]:
                row, other = by_risk[last], by_risk[last - 1]
                ranks[row], last = ranks[other] + (risks[row] != risks[other]), last + 1
            entered, left, n_weighted, outlasting = first, first, 0, 0
            for i in range(first, last):
                row = order[i]
                if not events[row]:
                    continue
                while times[order[entered]] > times[row] or not events[order[entered]]:
                    other, entered = order[entered], entered + 1
                    _enter(&trees[first], last - first, ranks[other], weights[other])
                    outlasting += weights[other]
                    n_weighted += weights[other] > 0
                while has_starts and starts[by_start[left]] >= times[row]:
                    other, left = by_start[left], left + 1
                    _enter(&trees[first], last - first, ranks[other], -weights[other])
                    outlasting -= weights[other]
                    n_weighted -= weights[other] > 0
                if n_weighted == 0:
                    # Rounding may have left some weight behind.
                    continue
                comparable += weights[row] * outlasting
                concordant += weights[row] / 2 * (_below(&trees[first], ranks[row])
                                                  + _below(&trees[first], ranks[row] + 1))
            first = last
    return concordant, comparable
