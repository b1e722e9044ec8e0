cimport cython


@cython.final
cdef class Cholesky:
    cdef readonly Py_ssize_t size
    cdef double[:, ::1] upper

    cdef void append(self, double* column, double diagonal) noexcept nogil
    cdef void remove(self, Py_ssize_t at) noexcept nogil
    cdef void solve_lower(self, double* v) noexcept nogil
    cdef void solve_in_place(self, double* v) noexcept nogil
