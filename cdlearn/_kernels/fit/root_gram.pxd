from ..losses.predictor cimport Hessian
from .working_set cimport WorkingSet


cdef double root_gram_cost(WorkingSet working_set, Py_ssize_t known) noexcept nogil
cdef int fill_root_gram(WorkingSet working_set, Hessian hessian, Py_ssize_t known, double* out,
                        Py_ssize_t stride) except -1 nogil
