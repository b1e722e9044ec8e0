cimport cython

from ..certificate cimport Certificate
from ..fit.descent cimport Descent
from ..fit.problem cimport CompiledProblem
from ..stopping cimport Stopping
from .polish cimport Polish


@cython.final
cdef class Certifier:
    cdef CompiledProblem problem
    cdef Stopping stopping
    cdef Certificate certificate
    # The driver's descent, and one on the unpenalised blocks if only some are so.
    cdef Descent descent, free_descent
    cdef readonly Polish polish
    # Whether stationarity must allow for what a Newton step would gain.
    cdef public bint is_thorough
    # Whether the unpenalised blocks alone have been seen to fit every row, down a flat tail.
    cdef bint is_separated

    cdef int renew(self, double cutoff, double last_error, bint is_capped) except -1 nogil
    cdef int certify(self, double cutoff) except -1 nogil
    cdef bint free_blocks_cancel(self) noexcept nogil
    cdef bint needs_polish(self, bint is_slow) noexcept nogil
    cdef int make_final(self) except -1 nogil
    cdef bint may_hide_a_block(self) noexcept nogil
    cdef int minimise_free_blocks(self) except -1 nogil
