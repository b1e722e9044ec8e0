"""The exact line search for losses whose slope is a clipped linear function."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs


cdef enum:
    MOST_TRIALS = 100


def line_minimum(const double[::1] free, const double[::1] stiffness, const double[::1] lower,
                 const double[::1] upper, const double[::1] rate, double slope,
                 double curvature, double longest) -> float:
    """The t in [0, longest] that minimises a convex function, given its slope at zero.

    With u(t) = clip(free - t * stiffness * rate, lower, upper), its derivative is

        slope + t * curvature - rate @ (u(t) - u(0))

    Newton's method, kept inside a bracket, is exact once it lands on the right piece.
    """
    cdef double t = min(1, longest), low = 0, high = INFINITY
    cdef double first, second, moved, clipped, following
    cdef Py_ssize_t i, _trial
    with nogil:
        for _trial in range(MOST_TRIALS):
            first, second = slope + t * curvature, curvature
            for i in range(free.shape[0]):
                moved = free[i] - t * stiffness[i] * rate[i]
                clipped = min(max(moved, lower[i]), upper[i])
                first -= rate[i] * (clipped - min(max(free[i], lower[i]), upper[i]))
                second += (clipped == moved) * stiffness[i] * rate[i] * rate[i]
            if fabs(first) <= -1e-12 * slope or (first < 0 and t == longest):
                break
            low, high = (t, high) if first < 0 else (low, t)
            following = t - first / second if second > 0 else INFINITY
            if fabs(following - t) <= 4 * DBL_EPSILON * t:
                break
            if not low < following < high:
                following = 4 * t if high == INFINITY else (low + high) / 2 if low else high / 16
            t = min(following, longest)
    return t
