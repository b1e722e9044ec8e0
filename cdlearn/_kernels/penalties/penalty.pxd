cdef struct Piece:
    # On [lower, upper], h(x + d) = h(x) + slope * d + curvature * d**2 / 2.
    double slope
    double curvature
    double lower
    double upper


cdef class Penalty:
    # The factor that a path varies. Each running fit therefore needs a penalty of its own.
    cdef public double strength
    cdef readonly bint is_convex, has_constraints
    # A factor on each block. If all are equal, they may be one number that is broadcast.
    cdef readonly object weights
    cdef const double[:] weight
    # Block g is x[bounds[g]:bounds[g + 1]]. NULL if every coordinate is a block of its own.
    cdef const Py_ssize_t* bounds
    # The same as an array, or None; and the lower and upper limits on x as arrays, or None.
    cdef readonly object edges, box

    cdef double prox(self, Py_ssize_t i, double z, double step) noexcept nogil
    cdef double change(self, Py_ssize_t i, double old, double new) noexcept nogil
    cdef Piece piece(self, Py_ssize_t i, double x, bint upwards) noexcept nogil
    cdef double dual_norm(self, Py_ssize_t g, const double* v) noexcept nogil
    cdef double conjugate(self, Py_ssize_t g, const double* v) noexcept nogil
    cdef double longest_step(self, Py_ssize_t g) noexcept nogil
    cdef double violation(self, Py_ssize_t g, const double* x, const double* gradient,
                          const double* squared_norms, double* scratch) noexcept nogil
    cdef void prox_block(self, Py_ssize_t g, double* z, const double* step) noexcept nogil
    cdef double change_block(self, Py_ssize_t g, const double* old,
                             const double* new) noexcept nogil
    cdef void expand_block(self, Py_ssize_t g, const double* x, Piece* pieces,
                           double* radial) noexcept nogil
    cdef void confine_block(self, Py_ssize_t g, const double* x, double* proposal) noexcept nogil
    cdef int prox_vector(self, double* z, const double* step, Py_ssize_t size) except -1 nogil


cdef inline Py_ssize_t block_start(Penalty penalty, Py_ssize_t g) noexcept nogil:
    return penalty.bounds[g] if penalty.bounds else g


cdef inline Py_ssize_t block_size(Penalty penalty, Py_ssize_t g) noexcept nogil:
    return penalty.bounds[g + 1] - penalty.bounds[g] if penalty.bounds else 1


cdef inline double clip(double value, double low, double high) noexcept nogil:
    return min(max(value, low), high)


cdef inline double soft(double value, double threshold) noexcept nogil:
    return value - clip(value, -threshold, threshold)
