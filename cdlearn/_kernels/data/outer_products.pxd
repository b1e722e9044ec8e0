cimport cython

from .storage cimport Vectors


cdef struct Entry:
    Py_ssize_t vector
    double value


@cython.final
cdef class PositionLists:
    cdef Vectors A
    cdef const double[::1] mask
    cdef Py_ssize_t[::1] edges, cursor
    cdef Entry* entries
    cdef Py_ssize_t* chosen
    cdef Py_ssize_t size

    cdef Py_ssize_t n_held(self, const Py_ssize_t* chosen, Py_ssize_t size) noexcept nogil
    cdef int gather(self, const Py_ssize_t* chosen, Py_ssize_t size) except -1 nogil
    cdef int fill_gram(self, const Py_ssize_t* chosen, Py_ssize_t size, Py_ssize_t known,
                       const double* weights, double* out, Py_ssize_t stride) except -1 nogil


cdef Py_ssize_t any_seek(Vectors A, Py_ssize_t i, Py_ssize_t target) noexcept nogil
cdef int fill_sparse_gram(Vectors A, const Py_ssize_t* chosen, Py_ssize_t size, Py_ssize_t known,
                          const double* weights, double* out, Py_ssize_t stride,
                          int n_threads) except -1 nogil
