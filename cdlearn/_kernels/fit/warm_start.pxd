cimport cython

from .model cimport Model


@cython.final
cdef class WarmStart:
    # Whether the point is still the solution at a nearby strength, and how far to go beyond it.
    cdef bint is_near
    cdef double momentum
    cdef double last_strength, last_fall
    # The solution before the last. It is None in a single fit.
    cdef double[::1] previous
    cdef Py_ssize_t[::1] support
    cdef Py_ssize_t n_support

    cdef void move_to(self, double strength) noexcept nogil
    cdef bint extrapolate(self, Model model, double* guess) noexcept nogil


cdef double screening_cutoff(double strength, double following) noexcept nogil
