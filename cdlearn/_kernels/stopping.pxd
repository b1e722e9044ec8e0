cimport cython

from .certificate cimport Certificate


cdef enum Reason:
    # In the order of `REASONS`.
    UNFINISHED, MET_TOL, AT_FLOOR, CAPPED, STALLED, CALLBACK, OVERFLOWED


cpdef double allowed_by(Certificate c, double tol) noexcept nogil
cpdef bint is_at_floor(Certificate c) noexcept nogil
cpdef bint floor_matters(Certificate c) noexcept nogil
cpdef double relative_gain(double before, double after, double baseline,
                           double rounding) noexcept nogil


@cython.final
cdef class Stopping:
    cdef readonly double tol
    cdef readonly Py_ssize_t patience, n_checks
    # The certificates since the last one that set a record.
    cdef public Py_ssize_t n_idle
    cdef double least_objective, least_error, least_minus_bound, last_error, last_movement

    cdef void restart(self, double tol) noexcept nogil
    cpdef double goal(self, Certificate c) noexcept nogil
    cpdef void update(self, Certificate c) noexcept nogil
    cpdef bint has_stalled(self) noexcept nogil
    cdef bint ends_at(self, Certificate c, double movement, bint is_capped) noexcept nogil
    cdef Reason convergence(self, Certificate c) noexcept nogil
    cdef Reason conclude(self, Certificate c, bint is_capped) noexcept nogil
    cpdef bint is_gap_hidden(self, Certificate c) noexcept nogil
    cdef bint is_near_floor(self, Certificate c) noexcept nogil
    cdef bint rounding_may_decide(self, Certificate c, bint is_capped) noexcept nogil
