from .penalty cimport Penalty, Piece


cdef void shrink_group(double* z, const double* step, const double* scales, Py_ssize_t size,
                       double strength, double ridge) noexcept nogil


cdef class SparseGroup(Penalty):
    cdef readonly double l1, group, ridge
    cdef const Py_ssize_t[::1] edge
    cdef const double[::1] scales

    cdef double norm(self, Py_ssize_t g, const double* x) noexcept nogil
    cdef double dual_length(self, Py_ssize_t g, const double* v, double threshold) noexcept nogil
    cdef void shrink(self, Py_ssize_t g, double* z, const double* step, double group,
                     double ridge) noexcept nogil
    cdef double rise(self, double old, double new, double difference) noexcept nogil
    cdef double slope(self, double norm) noexcept nogil
    cdef double curvature(self, double norm) noexcept nogil
