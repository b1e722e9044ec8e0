cimport cython

from .krylov cimport Krylov
from .model cimport Model
from .newton cimport Newton
from .sweeps cimport Sweeps
from .woodbury cimport Woodbury


@cython.final
cdef class Method:
    cdef Model model
    cdef Sweeps sweeps
    cdef Newton newton
    cdef Krylov krylov
    # It is None unless X is dense and wide. `has_ridge` says whether it suits the present model.
    cdef Woodbury woodbury
    cdef bint has_ridge
    # Nanoseconds that an exact solution is worth, and how many solves may share a Gram matrix.
    cdef double allowance, reuse
    # The sweeps that a solve is expected to take, and the factor on the size of a sketch.
    cdef double expected, sketch_factor
    cdef Py_ssize_t n_epochs
    # The movement of the last sweep, if sweeps ended the solve; otherwise zero.
    cdef double last_movement

    cdef double sweep_cost(self, bint has_gram, Py_ssize_t n_nonzero) noexcept nogil
    cdef double woodbury_cost(self, Py_ssize_t n_free) noexcept nogil
    cdef Py_ssize_t sketch_rows(self) noexcept nogil
    cdef bint prefers_gram(self, double n_sweeps, Py_ssize_t n_nonzero,
                           Py_ssize_t n_rows) noexcept nogil
    cdef int minimise(self, double enough, Py_ssize_t max_epochs, double* guess) except -1 nogil
    cdef int refine(self) except -1 nogil
    cdef int alternate(self, double enough, Py_ssize_t max_epochs) except -1 nogil
    cdef int step_by_newton(self, double budget, double enough,
                            Py_ssize_t max_epochs) except -1 nogil
