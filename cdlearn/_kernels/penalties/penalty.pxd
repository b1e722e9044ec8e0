cdef struct Piece:
    # On [lower, upper], h(x + d) = h(x) + slope * d + curvature * d**2 / 2.
    double slope
    double curvature
    double lower
    double upper


cdef class Penalty:
    # Block g is x[bounds[g]:bounds[g + 1]]. NULL if every coordinate is a block of its own.
    cdef const Py_ssize_t* bounds

    cdef double prox(self, Py_ssize_t i, double z, double step) noexcept nogil
    cdef double change(self, Py_ssize_t i, double old, double new) noexcept nogil
    cdef Piece piece(self, Py_ssize_t i, double x, bint upwards) noexcept nogil
    cdef void prox_block(self, Py_ssize_t g, double* z, const double* step) noexcept nogil
    cdef double change_block(self, Py_ssize_t g, const double* old,
                             const double* new) noexcept nogil
