"""The sparse part of a Cholesky factor of S.T @ diag(weights) @ S + D, for a sparse S.

That matrix is a weighted sum of outer products, one for each row of S. Eliminating a column
subtracts one more, whose pattern is the union of those that hold the column. So the rows of S and
the columns of the factor are kept as one list of vectors. See George and Liu, "The evolution of the
minimum degree ordering algorithm".
"""

import numpy as np

from ..data.storage cimport Vectors
from ..work cimport VISIT, spend

# Each pass over the columns allows this many times the neighbours that the last one did.
cdef double GROWTH = 1.3


def unpacked(Vectors A):
    """The float64 values, positions and bounds of these vectors, in new arrays."""
    values, positions = np.empty(A.n_stored + 1), np.empty(A.n_stored + 1, np.intp)
    bounds = np.zeros(A.n_vectors + 1, np.intp)
    cdef double[::1] value = values
    cdef Py_ssize_t[::1] at = positions, bound = bounds
    cdef Py_ssize_t i
    for i in range(A.n_vectors):
        bound[i + 1] = bound[i] + A.unpack(i, &at[bound[i]], &value[bound[i]])
    return values[:A.n_stored], positions[:A.n_stored], bounds


cdef inline Py_ssize_t _root(Py_ssize_t* parent, Py_ssize_t v) noexcept nogil:
    while parent[v] != v:
        parent[v] = parent[parent[v]]
        v = parent[v]
    return v


def minimum_degree(rows, columns, double share, Py_ssize_t room):
    """Eliminate the columns with fewest neighbours, while that is under this share of the rest.

    `rows` and `columns` are S as CSR and as CSC. Returns the columns in order, and the indices
    and bounds of the rows followed by those columns' neighbours. There is `room` for so many more.
    """
    cdef Py_ssize_t n = rows.shape[0], p = rows.shape[1], end = rows.nnz + room
    orders, patterns = np.empty(p, np.intp), np.empty(end + p, np.intp)
    bounds = np.empty(n + p + 1, np.intp)
    patterns[:rows.nnz], bounds[:n + 1] = rows.indices, rows.indptr
    cdef Py_ssize_t[::1] order = orders, pattern = patterns, bound = bounds
    cdef const Py_ssize_t[::1] first = columns.indptr.astype(np.intp)
    cdef const Py_ssize_t[::1] row = columns.indices.astype(np.intp)
    # A vector's parent is the later one that has absorbed its pattern.
    cdef Py_ssize_t[::1] parent = np.arange(n + p, dtype=np.intp), degree = np.zeros(p, np.intp)
    cdef Py_ssize_t[::1] vector_seen = np.zeros(n + p, np.intp), column_seen = np.zeros(p, np.intp)
    cdef Py_ssize_t j, k, m, v, top, count = 0, visit = 0, spent = 0
    cdef double most = 0, allowed = 1
    with nogil:
        while most < share * (p - count):
            most = allowed = min(allowed * GROWTH + 1, share * (p - count))
            for j in range(p):
                if degree[j] > allowed or bound[n + count] + allowed > end:
                    continue
                visit += 1
                column_seen[j], top = visit, bound[n + count]
                for k in range(first[j], first[j + 1]):
                    v = _root(&parent[0], row[k])
                    if vector_seen[v] != visit:
                        vector_seen[v] = visit
                        for m in range(bound[v], bound[v + 1]):
                            pattern[top] = pattern[m]
                            top += column_seen[pattern[m]] != visit
                            column_seen[pattern[m]] = visit
                        spend(&spent, bound[v + 1] - bound[v] + <Py_ssize_t>VISIT)
                    if top - bound[n + count] > 2 * allowed:
                        break
                degree[j] = top - bound[n + count]
                if degree[j] <= allowed:
                    for k in range(first[j], first[j + 1]):
                        parent[_root(&parent[0], row[k])] = n + count
                    order[count], degree[j], bound[n + count + 1] = j, p, top
                    count += 1
    return orders[:count], patterns[:bound[n + count]], bounds[:n + count + 1]


def eliminate(Vectors vectors, double[::1] weights, const double[::1] diagonal, Py_ssize_t n_rows):
    """Fill in the values and weights of the vectors after the rows: L, and minus the pivots.

    The columns are eliminated from the last one down, and each vector's indices are sorted.
    """
    cdef double[::1] value = vectors.parts.values, work = np.zeros(vectors.length)
    cdef const Py_ssize_t[::1] index = vectors.parts.indices
    # Each vector waits in the linked list of the last column that it still holds.
    cdef Py_ssize_t[::1] head = np.full(vectors.length, -1, np.intp)
    cdef Py_ssize_t[::1] link = np.empty(vectors.n_vectors, np.intp)
    cdef Py_ssize_t[::1] stop = vectors.parts.stop.copy()
    cdef const Py_ssize_t* start = vectors.start
    cdef Py_ssize_t j, k, v, new, spent = 0
    cdef double pivot, factor
    with nogil:
        for new in range(vectors.n_vectors):
            if new >= n_rows:
                j, pivot = vectors.length - 1 - (new - n_rows), 0
                while head[j] >= 0:
                    v = head[j]
                    head[j], stop[v] = link[v], stop[v] - 1
                    factor = weights[v] * value[stop[v]]
                    pivot += factor * value[stop[v]]
                    for k in range(start[v], stop[v]):
                        work[index[k]] += factor * value[k]
                    if stop[v] > start[v]:
                        link[v], head[index[stop[v] - 1]] = head[index[stop[v] - 1]], v
                    spend(&spent, stop[v] - start[v] + <Py_ssize_t>VISIT)
                pivot = max(pivot, 0) + diagonal[j]
                weights[new] = -pivot
                for k in range(start[new], stop[new]):
                    value[k], work[index[k]] = work[index[k]] / pivot, 0
            if stop[new] > start[new]:
                link[new], head[index[stop[new] - 1]] = head[index[stop[new] - 1]], new
    return np.asarray(stop)


def substitute_sparse(Vectors lower, double[::1] x, bint forwards):
    """Replace x by inv(L) @ x if `forwards`, else by inv(L.T) @ x, for the L of `eliminate`."""
    cdef const double[::1] value = lower.parts.values
    cdef const Py_ssize_t[::1] index = lower.parts.indices
    cdef Py_ssize_t k, v, last = lower.length - 1
    cdef double known
    with nogil:
        if forwards:
            for v in range(lower.n_vectors):
                known = x[last - v]
                for k in range(lower.start[v], lower.stop[v]):
                    x[index[k]] -= known * value[k]
        else:
            for v in reversed(range(lower.n_vectors)):
                known = 0
                for k in range(lower.start[v], lower.stop[v]):
                    known += value[k] * x[index[k]]
                x[last - v] -= known
