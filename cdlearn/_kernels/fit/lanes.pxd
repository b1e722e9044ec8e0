cimport cython

from .model cimport Model


@cython.final
cdef class Lanes:
    cdef Model model
    # The most lanes that a sweep on the data may have, and those that `copies` has room for.
    cdef int most, room
    # Each lane's residual, and the sum that it last returned.
    cdef double* copies
    cdef double[::1] sums
    # Run r is the coordinates from cuts[r] to cuts[r + 1].
    cdef Py_ssize_t* cuts
    cdef Py_ssize_t n_runs

    cdef double sweep(self, const double* before, bint is_repeat) except -1 nogil
    cdef double sweep_in_rounds(self, int n_lanes, double* clash) except -1 nogil
