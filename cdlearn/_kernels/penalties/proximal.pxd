cdef class Prox:
    cdef readonly Py_ssize_t size
    cdef double[::1] point, mapped, even_steps, scratch

    cdef int apply(self, const double* v, const double* step, double* out) except -1 nogil
    cdef int apply_evenly(self, const double* v, double step, double* out) except -1 nogil
    cdef double slope(self, Py_ssize_t i, const double* base, const double* lead, double t,
                      double step) except? -1 nogil
