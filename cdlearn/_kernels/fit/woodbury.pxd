cimport cython

from ..linalg.cholesky cimport Cholesky, Square
from .model cimport Model
from .newton cimport Newton


@cython.final
cdef class Woodbury:
    cdef Model model
    cdef Newton newton
    cdef Square kernel
    cdef Cholesky factor
    # `kernel` sums the outer products of the `members`, each column j times scales[j].
    cdef Py_ssize_t* members
    cdef double* scales
    cdef Py_ssize_t n_members, n_updates
    cdef Py_ssize_t* rows
    cdef double* roots
    cdef double* dual
    cdef double* dual_step
    # The factorisations that a step is expected to need.
    cdef double n_rounds

    cdef bint applies(self) noexcept nogil
    cdef double cost(self, Py_ssize_t n_free) noexcept nogil
    cdef double update_kernel(self, Py_ssize_t n_free) except -1 nogil
    cdef Py_ssize_t factorise(self, double ratio) except -1 nogil
    cdef double advance(self, Py_ssize_t n_moving, bint searches) except -1 nogil
    cdef int step(self) except -1 nogil
