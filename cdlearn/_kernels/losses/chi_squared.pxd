# A loss's part of the gap is a relative entropy, which chi-squared bounds without a logarithm.

from ..linalg.long_vectors cimport Loop, run_in_parts
from .loss cimport Loss, Scaled


cdef inline double chi_squared_gap(Loss loss, Loop loop, const double* gradient, double value,
                                   double scale) noexcept nogil:
    """`Loss.gap`, where the loop takes a `Scaled`, and sums chi-squared over (1 - scale)**2."""
    cdef Scaled job = Scaled(<void*>loss, gradient, scale)
    cdef double total = 0
    if scale < 1:
        total = run_in_parts(loop, &job, loss.n_rows, loss.n_rows, loss.n_threads)
    return (1 - scale) * min((1 - scale) * total, value)
