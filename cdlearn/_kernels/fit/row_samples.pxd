from ..losses.predictor cimport Hessian
from .working_set cimport WorkingSet


cdef Py_ssize_t sample_by_curvature(const double* curvature, Py_ssize_t n, Py_ssize_t span,
                                    double spacing, double* weights, double* sqrt_weights,
                                    Py_ssize_t* rows) noexcept nogil
cdef int sample_by_leverage(WorkingSet working_set, Hessian hessian, const double* sums,
                            const double* diagonal, Py_ssize_t n_wanted, bint is_by_rows,
                            double* weights) except -1 nogil
