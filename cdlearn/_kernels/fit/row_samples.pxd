cimport cython
from libc.stdint cimport int32_t

from ..losses.predictor cimport Hessian
from .design cimport DesignView
from .working_set cimport WorkingSet


cdef Py_ssize_t sample_by_curvature(const double* curvature, Py_ssize_t n, Py_ssize_t span,
                                    double spacing, double* weights, double* sqrt_weights,
                                    Py_ssize_t* rows) noexcept nogil
cdef int sample_by_leverage(WorkingSet working_set, Hessian hessian, const double* sums,
                            const double* diagonal, Py_ssize_t n_wanted, bint is_by_rows,
                            double* weights) except -1 nogil


@cython.final
cdef class CurvedRows(DesignView):
    cdef DesignView whole
    # Every row's curvature. The rows above the `threshold` are kept.
    cdef double[::1] curvature
    cdef double threshold
    cdef double[::1] values
    cdef int32_t[::1] indices
    cdef Py_ssize_t[::1] start, stop
    cdef Py_ssize_t n_used

    cdef void choose(self, double* curvature, double threshold) noexcept nogil
    cdef int reserve(self, const Py_ssize_t* coordinates, Py_ssize_t count) except -1 nogil
    cdef double copy_column(self, Py_ssize_t c) noexcept nogil
