cdef class Coupling:
    cdef public double dual_step
    cdef public bint has_one_copy

    cdef double exchange(self, Py_ssize_t i, const double* x, double relaxation) noexcept nogil
    cdef void follow(self, Py_ssize_t i, double change) noexcept nogil
    cdef void prepare(self, Py_ssize_t i, Py_ssize_t distance) noexcept nogil
