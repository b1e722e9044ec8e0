cdef struct Piece:
    # On [lower, upper], h(x + d) = h(x) + slope * d + curvature * d**2 / 2.
    double slope
    double curvature
    double lower
    double upper


cdef class Penalty:
    cdef double prox(self, Py_ssize_t i, double z, double step) noexcept nogil
    cdef double change(self, Py_ssize_t i, double old, double new) noexcept nogil
    cdef Piece piece(self, Py_ssize_t i, double x, bint upwards) noexcept nogil
