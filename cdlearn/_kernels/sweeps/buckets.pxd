from ..costs cimport LINE_ENTRIES
from ..data.storage cimport Vectors
from .samplers cimport Sampler


cdef struct Bucket:
    # The rows at hand, whose entries in an array fill at most a line of the cache, and the lane's
    # sum of what their steps report.
    Py_ssize_t first, count
    double progress
    # For `expand`: each row's product with the residual, and the derivatives of its loss there.
    double products[<int>LINE_ENTRIES]
    double slopes[<int>LINE_ENTRIES]
    double curvatures[<int>LINE_ENTRIES]


cdef class BucketSweeps:
    cdef Vectors rows
    cdef Sampler sampler
    cdef readonly Py_ssize_t bucket_size
    cdef readonly int n_lanes
    cdef double[:, ::1] copies
    cdef double[::1] progress
    cdef readonly double gain
    cdef double last_progress
    cdef Py_ssize_t n_rounds, spent
    cdef bint expands
    # If it `expands`, the first epoch adds each row's squared norm to this, unless it is NULL.
    cdef double* squares

    cdef void request(self, Py_ssize_t i) noexcept nogil
    cdef void expand(self, Bucket* bucket) noexcept nogil
    cdef double step(self, Bucket* bucket, Py_ssize_t i, double product) noexcept nogil
    cdef double sweep(self, double* residual, Py_ssize_t n_epochs) except? -1 nogil
    cdef int settle(self, double* residual) except -1 nogil


cdef inline double lane_curvature(double own, double shared, double gain) noexcept nogil:
    """The curvature to step by, for a row that has its `own` and that of its squared norm.

    A row does not meet its own change again within a round, so it keeps its serial step as far as
    its lane's problem still descends, which is up to twice that problem's best step.
    """
    return max(own + shared, (own + gain * shared) * (1 / 1.8))
