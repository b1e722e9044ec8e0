cimport cython

from .dual_sweeps cimport DualSweeps
from .method cimport Method
from .model cimport Model
from .problem cimport CompiledProblem
from .warm_start cimport WarmStart
from .woodbury cimport KernelSteps
from .working_set cimport WorkingSet


cdef enum:
    # The steps between two certificates of the whole problem, and the epochs in a careful one.
    MOST_STEPS = 12
    CAREFUL_EPOCHS = 20


@cython.final
cdef class Descent:
    cdef CompiledProblem problem
    cdef WorkingSet working_set
    cdef Model model
    cdef Method method
    # None, unless the loss, the penalty and X might suit them.
    cdef DualSweeps dual_sweeps
    # The same. They go on until the problem is solved to `tol`.
    cdef KernelSteps kernel_steps
    cdef double tol
    cdef double* guess
    # Whether the last step's model was exact, and whether the line search shortened it.
    cdef bint was_exact, was_cut, is_careful
    # The slow steps on the present sketch, and the violations before the last step if it used one.
    cdef Py_ssize_t n_sketched
    cdef double sketched_movement
    # Whether the Hessian may be thin, and the factor on the shortcuts that make it inexact.
    cdef bint may_thin
    cdef double roughness
    # The violations before the last step, if that was so short that a true Hessian would be exact.
    cdef double short_movement

    cdef int set_roughness(self, double roughness) except -1 nogil
    cdef int renew_working_set(self) except -1 nogil
    cdef int step(self, double enough, Py_ssize_t max_epochs, WarmStart warm_start) except -1 nogil
    cdef Py_ssize_t step_by_kernel(self, Py_ssize_t max_epochs) except -1 nogil
    cdef int take_whole_step(self) except -1 nogil
    cdef double search_line(self) except? -1 nogil
    cdef bint may_lengthen(self, double first_slope) noexcept nogil
    cdef double lengthen(self, double rise, double first_slope, bint is_by_kernel) except -1 nogil
