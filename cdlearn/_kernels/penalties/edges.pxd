cimport cython
from libc.stdint cimport int32_t


@cython.final
cdef class Edges:
    cdef readonly Py_ssize_t n_nodes, n_edges, n_groups
    cdef readonly object tails, heads, bounds, weights, edge_weights, loads
    cdef const int32_t[::1] tail, head, bound
    cdef int32_t[::1] first_end, ends
    cdef const double[::1] weight

    cdef inline double square(self, Py_ssize_t g, const double* z) noexcept nogil
    cdef inline void project_group(self, Py_ssize_t g, double* z, double strength) noexcept nogil
