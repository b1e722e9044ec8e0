cimport cython

from .model cimport Model
from .newton cimport Newton


@cython.final
cdef class OutputBlocks:
    cdef Model model
    cdef Newton newton
    # Output k's free coordinates are members[edges[k]:edges[k + 1]] of the working set.
    cdef Py_ssize_t* edges
    cdef Py_ssize_t* members
    # The coordinates that the factors were formed for, and their columns.
    cdef Py_ssize_t* factored
    cdef Py_ssize_t* ids
    cdef Py_ssize_t n_factored
    cdef double* factors
    cdef double* scratch
    cdef double* levels
    cdef Py_ssize_t* rows
    cdef double* weights
    cdef double* sqrt_weights
    # The products with the Hessian that the factors may serve before they are renewed.
    cdef double credit

    cdef double sweeps_in_a_step(self, Py_ssize_t n_free) noexcept nogil
    cdef int prepare(self) except -1 nogil
    cdef int form(self, Py_ssize_t k, double* block) except -1 nogil
    cdef void remove_levels(self, double* v, bint is_before) noexcept nogil
    cdef void solve(self, const double* residual, double* out) noexcept nogil
