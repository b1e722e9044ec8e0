cimport cython

from ..certificate cimport Certificate
from ..penalties.penalty cimport Penalty


cdef enum:
    # The coordinates that there is room to list at first, and whose gradient is read at a time.
    BATCH = 32768


cdef struct LossSums:
    # All that a certificate asks of the rows, so Dask too can give it: from Python, as a dict.
    double n_rows, value, lower_bound, baseline
    # The norm of the gradient in eta: now, and at zero coefficients.
    double residual_norm, first_residual_norm
    # A fit counts as exact once `residual_norm` is a small share of this. Zero if it never does.
    double exact_fit_norm
    # The rounding error that eta passes on to that gradient, for each unit of eta's size.
    double noise_growth
    bint is_quadratic


cpdef (double, double) stationarity(double slopes, double noise, double norm, double first_norm,
                                    double decay_share) noexcept nogil
cdef double working_residual_norm(Optimality terms, LossSums sums) noexcept nogil
cpdef Certificate certify_by_gap(Optimality terms, LossSums sums, double gap) noexcept nogil
cpdef Certificate certify_by_stationarity(Optimality terms, LossSums sums) noexcept nogil


cdef inline double nearly_active() noexcept nogil:
    """From this share of the gradient that frees it, a block is a candidate for a working set."""
    return 0.5


@cython.final
cdef class Optimality:
    cdef Penalty penalty
    cdef const double[::1] w, gradient, squared_norms, norms
    cdef const double[:] radii
    cdef const unsigned char[::1] is_free
    cdef double[::1] scratch
    cdef readonly Py_ssize_t[::1] candidates
    cdef readonly double[::1] scores
    cdef readonly Py_ssize_t n_blocks, n_free, n_candidates, n_active, n_violating
    cdef readonly double value, size, noise, movement
    cdef readonly (double, double) scales
    cdef double free_gap
    cdef public double curvature
    cdef int n_threads

    cdef int reserve(self, Py_ssize_t size) except -1 nogil
    cdef int select(self, const Py_ssize_t* blocks, Py_ssize_t count,
                    double* bounds) except -1 nogil
    cdef void measure(self, double noise) noexcept nogil
    cdef void measure_part(self, Py_ssize_t begin, Py_ssize_t end, double* scratch,
                           double* sums) noexcept nogil
    cdef double violation(self, Py_ssize_t g, double* scratch) noexcept nogil
    cdef double* correlations(self, Py_ssize_t g, double scale, double* scratch) noexcept nogil
    cdef double gap_part(self, Py_ssize_t begin, Py_ssize_t end, double scale,
                         double* scratch) noexcept nogil
    cpdef double gap(self, double scale) noexcept nogil
