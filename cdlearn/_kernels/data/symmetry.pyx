"""One pass over a square matrix that is said to be a kernel's."""

from libc.math cimport fabs

from .storage cimport Vectors
from ..simd cimport value_at
from ..work cimport spend


cdef enum:
    # The columns that are read together, so that their transposes stay in the cache.
    WIDTH = 32


def compare_pairs(Vectors K, const double[::1] norms):
    """The largest |K[i, j] - K[j, i]|, its i and j, and that of |K[i, j]| - norms[i] * norms[j]."""
    cdef Py_ssize_t n = K.length, left = 0, i, j, worst_i = 0, worst_j = 0, spent = 0
    cdef double entry, difference, asymmetry = 0, excess = 0
    with nogil:
        while left < n:
            for i in range(left, n):
                for j in range(left, min(left + <Py_ssize_t>WIDTH, i)):
                    entry = value_at(K.any_values, K.value_type, i * n + j)
                    difference = fabs(entry - value_at(K.any_values, K.value_type, j * n + i))
                    if difference > asymmetry:
                        asymmetry, worst_i, worst_j = difference, i, j
                    if fabs(entry) - norms[i] * norms[j] > excess:
                        excess = fabs(entry) - norms[i] * norms[j]
            spend(&spent, 2 * WIDTH * (n - left))
            left += WIDTH
    return asymmetry, worst_i, worst_j, excess
