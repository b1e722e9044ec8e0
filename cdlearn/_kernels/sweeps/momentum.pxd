# Accelerated methods hold a point as base + t * lead and its momentum as s * lead, so that an
# update touches one coordinate of each.


cdef inline bint loses_digits(double s) noexcept nogil:
    """Whether the sum base + t * lead would now lose too many digits."""
    return s < 1e-4


cdef inline void fold(double[::1] base, double[::1] lead, double t, double s) noexcept nogil:
    """Write the same two points with t = 0 and s = 1."""
    cdef Py_ssize_t i
    for i in range(base.shape[0]):
        base[i] += t * lead[i]
        lead[i] *= s
