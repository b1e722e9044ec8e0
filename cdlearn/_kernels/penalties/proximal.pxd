cdef class Prox:
    cdef readonly Py_ssize_t size
    cdef double[::1] point, mapped, even_steps

    cdef int apply(self, const double* v, const double* step, double* out) except -1 nogil
    cdef int apply_evenly(self, const double* v, double step, double* out) except -1 nogil
    cdef double slope(self, Py_ssize_t i, const double* base, const double* lead, double t,
                      double step) except? -1 nogil


cdef inline double clip(double value, double low, double high) noexcept nogil:
    return min(max(value, low), high)


cdef inline double soft(double value, double threshold) noexcept nogil:
    return value - clip(value, -threshold, threshold)
