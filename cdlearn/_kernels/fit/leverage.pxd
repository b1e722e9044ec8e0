from ..losses.predictor cimport Hessian
from .working_set cimport WorkingSet


cdef int sample_by_leverage(WorkingSet working_set, Hessian hessian, const double* sums,
                            const double* diagonal, Py_ssize_t n_wanted,
                            double* weights) except -1 nogil
