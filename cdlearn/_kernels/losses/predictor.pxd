cimport cython

from ..linalg.cholesky cimport Cholesky
from .loss cimport Loss


@cython.final
cdef class Hessian:
    cdef Loss loss
    cdef bint has_intercept
    cdef Py_ssize_t length, spent
    cdef double[::1] curvature, totals, scratch
    cdef Cholesky intercepts

    cdef int prepare(self) except -1 nogil
    cdef void centre(self, double* v, double* shifts) noexcept nogil
    cdef int times(self, double* v) except -1 nogil


@cython.final
cdef class Predictor:
    cdef Loss loss
    cdef Hessian hessian
    cdef Py_ssize_t length
    cdef double value
    cdef double[::1] eta, gradient, intercept, shifts, direction

    cdef int evaluate(self) except -1 nogil
    cdef void shift_intercepts(self, const double* shifts, double factor) noexcept nogil
    cdef int advance(self, const double* direction, double length) except -1 nogil
    cdef double slope_along(self, const double* direction) noexcept nogil
    cdef double search(self, const double* direction, double rise,
                       double first_slope) except -1 nogil
    cdef double imbalance(self) noexcept nogil
    cdef int fit_intercepts(self) except -1 nogil
