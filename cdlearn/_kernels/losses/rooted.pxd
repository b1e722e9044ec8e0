from .loss cimport Loss


cdef class RootedLoss(Loss):
    # The rows of R.
    cdef Py_ssize_t root_length

    cdef void prepare_root(self, const double* curvature) noexcept nogil
    cdef void root_times(self, const double* v, double* out) noexcept nogil
