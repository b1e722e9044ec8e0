"""The memory of L-BFGS, and its two-loop recursion.

See Nocedal, "Updating quasi-Newton matrices with limited storage". The pairs only propose a
direction, and so are kept in float32.
"""

import numpy as np

from libc.math cimport sqrt

from ..costs cimport FIRST_CACHE
from ..simd cimport FLOAT32, simd_axpy, simd_dot
from ..work cimport spend
from .long_vectors cimport long_dot, run_in_parts


cdef struct Stage:
    double* v
    double factor
    const float* added
    const float* dotted


cdef void _add_and_dot(const void* job, Py_ssize_t first, Py_ssize_t last,
                       double* sums) noexcept nogil:
    """v += factor * added, and then dotted @ v while v is in the cache. Either may be NULL."""
    cdef const Stage* stage = <const Stage*>job
    cdef Py_ssize_t count
    while first < last:
        count = min(<Py_ssize_t>FIRST_CACHE // 4, last - first)
        if stage.added:
            simd_axpy(stage.added + first, FLOAT32, 0, NULL, stage.factor, NULL, stage.v + first,
                      count)
        if stage.dotted:
            sums[0] += simd_dot(stage.dotted + first, FLOAT32, 0, NULL, stage.v + first, count)
        first += count


cdef class SecantPairs:
    """The latest steps s, and the changes y that they made in the gradient, scaled to s @ y = 1."""

    cdef float[:, ::1] steps, changes
    cdef double[::1] shares
    cdef Py_ssize_t n_stored, spent
    cdef int n_threads

    def __init__(self, size: int, n_pairs: int, int n_threads):
        self.steps, self.changes = np.empty((2, n_pairs, size), dtype=np.float32)
        self.shares, self.n_threads = np.empty(n_pairs), n_threads

    def remember(self, const double[::1] step, const double[::1] change):
        cdef Py_ssize_t j, size = len(step), k = self.n_stored % len(self.steps)
        cdef double curvature = long_dot(&step[0], &change[0], size, self.n_threads)
        if not curvature > 0:
            return
        # A pair may be scaled freely. This scale also keeps it in the range of float32.
        cdef double scale = 1 / sqrt(curvature)
        for j in range(size):
            self.steps[k, j], self.changes[k, j] = scale * step[j], scale * change[j]
        self.n_stored += 1

    def direction(self, gradient, precondition):
        """Minus the inverse Hessian times the gradient. `precondition` applies a guess at that."""
        cdef Py_ssize_t n_pairs = len(self.steps), count = min(self.n_stored, n_pairs), i, k
        if count == 0:
            return -precondition(gradient)
        cdef double[::1] v = (result := -gradient)
        cdef Stage stage = Stage(&v[0], 0, NULL, NULL)
        for i in range(count):
            k = (self.n_stored - 1 - i) % n_pairs
            self.shares[k] = self.run(&stage, &self.steps[k, 0])
            stage.factor, stage.added = -self.shares[k], &self.changes[k, 0]
        self.run(&stage, NULL)
        # Shanno and Phua's scale gives the guess the right curvature along the latest step.
        k = (self.n_stored - 1) % n_pairs
        cdef const double[::1] image = precondition(np.asarray(self.changes[k], np.float64))
        cdef double curvature = simd_dot(&self.changes[k, 0], FLOAT32, 0, NULL, &image[0], len(v))
        v = result = precondition(result) / curvature
        stage = Stage(&v[0], 0, NULL, NULL)
        for i in range(self.n_stored - count, self.n_stored):
            k = i % n_pairs
            stage.factor = self.shares[k] - self.run(&stage, &self.changes[k, 0])
            stage.added = &self.steps[k, 0]
        self.run(&stage, NULL)
        return result

    cdef double run(self, Stage* stage, const float* dotted) except? -1:
        cdef Py_ssize_t size = self.steps.shape[1]
        cdef double product
        stage.dotted = dotted
        with nogil:
            product = run_in_parts(_add_and_dot, stage, size, size // 4, self.n_threads)
            spend(&self.spent, 2 * size)
        return product
