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


@cython.final
cdef class KernelSteps:
    cdef Woodbury woodbury
    cdef Model model
    # In the terms of the class's docstring: 1 - t, a, and a step's change in a.
    cdef double left
    cdef double* dual
    cdef double* dual_step
    # g0, X d0, and d0 @ C @ d0.
    cdef double* first_gradient
    cdef double* first_scores
    cdef double first_square
    # K's ratio to the `kernel`, and the penalty's derivatives along the step.
    cdef double ratio, slope, curvature

    cdef int begin(self, Py_ssize_t n_free) except -1 nogil
    cdef double gap(self) noexcept nogil
    cdef double aim(self) except? -1 nogil
    cdef double rise_at(self, double length) noexcept nogil
    cdef void move(self, double length) noexcept nogil
    cdef int finish(self) except -1 nogil
    cdef void subtract_product(self, const double* v, double* out) noexcept nogil
