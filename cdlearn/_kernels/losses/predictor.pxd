cimport cython

from ..linalg.cholesky cimport Cholesky
from .loss cimport Loss


@cython.final
cdef class Hessian:
    cdef Loss loss
    cdef bint has_intercept
    cdef Py_ssize_t length
    cdef double[::1] curvature, totals, scratch
    cdef Cholesky intercepts

    cdef void prepare(self) noexcept nogil
    cdef void centre(self, double* v, double* shifts) noexcept nogil
    cdef void times(self, double* v) noexcept nogil


@cython.final
cdef class Predictor:
    cdef Loss loss
    cdef Hessian hessian
    cdef Py_ssize_t length
    cdef double value
    cdef double[::1] eta, gradient, intercept, shifts, direction

    cdef void evaluate(self) noexcept nogil
    cdef void shift_intercepts(self, const double* shifts, double factor) noexcept nogil
    cdef double search(self, const double* direction, double rise,
                       double first_slope) noexcept nogil
    cdef double imbalance(self) noexcept nogil
    cdef void fit_intercepts(self) noexcept nogil
