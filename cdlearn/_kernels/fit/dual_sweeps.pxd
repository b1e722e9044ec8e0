cimport cython

from ..certificate cimport Certificate
from ..sweeps.buckets cimport BucketSweeps
from .problem cimport CompiledProblem


@cython.final
cdef class DualSweeps:
    cdef CompiledProblem problem
    cdef BucketSweeps sweeps
    # The coefficients, then sum(x), then minus the intercept: the residual of `storage.pyx`.
    cdef double[::1] residual
    cdef double[::1] x, squares, products
    cdef double ridge, mean_square, intercept_square
    # The duality gap, as the last sweep saw it, and as it should have left it.
    cdef double estimate, forecast
    # The last gap that `certify` found at this strength, and the sweeps so far at any.
    cdef double last_gap
    cdef Py_ssize_t n_epochs
    # For `certify`: what the positive and the negative x are multiplied by.
    cdef double factors[2]
    cdef bint is_given_up

    cdef Py_ssize_t step(self, double goal, double error, Py_ssize_t max_epochs) except -1 nogil
    cdef bint certify(self, Certificate* certificate) except -1 nogil
    cdef bint prepare(self) except -1 nogil
    cdef int deal(self, int most_lanes) except -1
    cdef Py_ssize_t run(self, double goal, double error, Py_ssize_t max_epochs) except -1 nogil
    cdef int search_line(self, double* direction) except -1 nogil
