cimport cython


@cython.final
cdef class Reader:
    cdef readonly Py_ssize_t most_columns
    cdef readonly bint is_linear
    # The numbers of the selected points, which the caller fills in.
    cdef Py_ssize_t[::1] selected
    # The bands of the columns against the selection, and against themselves.
    cdef object tall, square
    cdef Py_ssize_t[::1] columns
    cdef double[::1] memory, factors, sums, w

    cdef void gather(self, const Py_ssize_t* chosen, Py_ssize_t n, double* gram) noexcept nogil
    cdef const double* times(self, const double* x, Py_ssize_t n) noexcept nogil
