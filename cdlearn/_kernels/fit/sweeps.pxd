cimport cython

from .lanes cimport Lanes
from .model cimport Model


@cython.final
cdef class Sweeps:
    cdef Model model
    cdef Lanes lanes
    cdef object steering
    # Of the last sweep: the non-zeros that it left, and how many coordinates reached or left zero.
    cdef Py_ssize_t n_nonzero, n_changes, n_iterates
    cdef double* iterates
    cdef double* multipliers
    cdef double[::1] scratch

    cdef double run(self) except -1 nogil
    cdef double update_block(self, Py_ssize_t k) noexcept nogil
    cdef double run_steered(self) except -1
    cdef int extrapolate(self) except -1 nogil
