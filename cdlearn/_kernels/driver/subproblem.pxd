cimport cython

from ..certificate cimport Certificate
from ..fit.descent cimport Descent
from ..fit.problem cimport CompiledProblem
from ..fit.warm_start cimport WarmStart
from ..stopping cimport Stopping


cdef enum:
    # No solve takes more epochs without a certificate. If so many do not halve the error, the
    # cheap steps are crawling.
    SLOW_EPOCHS = 500


@cython.final
cdef class Subproblem:
    cdef CompiledProblem problem
    cdef Descent descent
    cdef Stopping stopping
    # It scales every inner tolerance, and falls from 1 when they prove too loose.
    cdef double inner_tolerance_factor
    # The error that was left for each unit of the last sweep's move, or zero if it is not known.
    cdef double error_per_move

    cdef double goal(self, Certificate certificate) noexcept nogil
    cdef Py_ssize_t solve(self, Certificate certificate, Py_ssize_t max_epochs,
                          WarmStart warm_start) except -1 nogil
    cdef bint is_mostly_idle(self) noexcept nogil
    cdef double sweep_tolerance(self, double goal, double error, bint is_final) except -1 nogil
    cdef void calibrate(self, double error, double last_error) noexcept nogil
