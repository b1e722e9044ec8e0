"""The squared hinge."""

cimport cython

from .loss cimport Loss

# Rows beyond the margin keep this curvature, so that no column is left with none. On separable
# data they are nearly all, and a larger one would shorten Newton's steps.
cdef double TRACE = 1e-10


@cython.final
cdef class SquaredHinge(Loss):
    """max(0, 1 - y * eta)**2, for y of +1 or -1."""

    cdef void rows(self, const double* y, const double* eta, Py_ssize_t count, double* value,
                   double* slope, double* curvature) noexcept nogil:
        cdef double error, least = TRACE
        cdef Py_ssize_t i
        for i in range(count):
            error = max(1 - y[i] * eta[i], 0)
            value[i], slope[i] = error * error, -2 * y[i] * error
            curvature[i] = 2 if error > 0 else least

    cdef double gap(self, const double* gradient, double value, double scale) noexcept nogil:
        """It is exact: on the rows that have a slope, the loss is least squares."""
        return (1 - scale) ** 2 * value
