cimport cython

from .model cimport Model
from .newton cimport Newton
from .output_blocks cimport OutputBlocks


@cython.final
cdef class Krylov:
    cdef Model model
    cdef Newton newton
    cdef OutputBlocks blocks
    cdef double* inverse
    cdef double* image
    cdef Py_ssize_t n_iterations

    cdef int multiply(self, const double* v) except -1 nogil
    cdef int solve(self, double enough, Py_ssize_t max_iterations, bint has_factor,
                   double least_curvature) except -1 nogil
    cdef int step_precisely(self, bint has_factor) except -1 nogil
    cdef bint crosses_kinks(self, double length) noexcept nogil
    cdef int step(self, double enough, Py_ssize_t max_iterations) except -1 nogil
