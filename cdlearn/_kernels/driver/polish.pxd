cimport cython

from ..certificate cimport Certificate
from ..fit.descent cimport Descent
from ..fit.problem cimport CompiledProblem


cdef enum:
    # A precise step without a Gram matrix is reckoned at this many sweeps.
    PRECISE_SWEEPS = 200
    # Newton's steps down a flat tail, where each gains only a fixed share of the loss.
    MOST_TAIL_STEPS = 100


@cython.final
cdef class Polish:
    cdef CompiledProblem problem
    # The driver's own descent, and a careful one, which is None until it is needed.
    cdef Descent ordinary, careful
    # Nanoseconds that are always worth spending on a Gram matrix.
    cdef double allowance
    # Whether it goes on down a flat tail, where each step gains little until the tail ends.
    cdef public bint follows_tails

    cdef double run(self, double tol, double cutoff, Certificate* certificate) except -1 nogil
    cdef int is_needless(self, double tol, const Certificate* certificate) except -1 nogil
    cdef bint was_far(self) noexcept nogil
    cdef double step(self, double cutoff, Certificate* certificate,
                     Py_ssize_t n_sweeps) except -1 nogil
