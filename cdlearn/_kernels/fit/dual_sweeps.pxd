cimport cython

from ..sweeps.samplers cimport Sampler
from .problem cimport CompiledProblem


@cython.final
cdef class DualSweeps:
    cdef CompiledProblem problem
    cdef Sampler sampler
    cdef double[::1] w, duals, squares
    cdef double ridge, mean_square, intercept
    # The duality gap, as the last sweep saw it.
    cdef double estimate
    cdef bint is_given_up

    cdef bint prepare(self) noexcept nogil
    cdef Py_ssize_t run(self, double goal, double error, Py_ssize_t max_epochs) except -1 nogil
    cdef double sweep(self) except -1 nogil
