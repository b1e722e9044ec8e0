cimport cython


@cython.final
cdef class Square:
    # Entry (i, j) is values[i * stride + j].
    cdef double* values
    cdef Py_ssize_t stride

    cdef int reserve(self, Py_ssize_t size, Py_ssize_t n_kept, Py_ssize_t most) except -1 nogil


@cython.final
cdef class Cholesky:
    cdef readonly Py_ssize_t size
    cdef Square upper

    cdef int restart(self, Py_ssize_t size, int n_threads) except -1 nogil
    cdef void append(self, double* column, double diagonal) noexcept nogil
    cdef void remove(self, Py_ssize_t at) noexcept nogil
    cdef void solve_in_place(self, double* v) noexcept nogil
