"""Primal-dual iterations on all coordinates at once, for a separable quadratic:

    sum(curvature * w**2 / 2 - linear * w) + penalty(w) + strength * sum(weights[G] * |(Dw)_G|).

The method is that of Chambolle and Pock, "A First-Order Primal-Dual Algorithm for Convex
Problems with Applications to Imaging", with a step for each node. Memory is read in order, and
no sum is shared between threads, so their number does not change the result.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport sqrt
from libc.stdint cimport int32_t

from ..penalties.edges cimport Edges
from ..work cimport share, team_size


cdef class ChambollePock:
    """The iterate (w, z), changed in place. The penalty confines its multiplier to `box`."""

    cdef Edges edges
    cdef double strength, low, high
    cdef double[::1] w, z, extrapolated
    cdef const double[::1] curvature, loads

    def __init__(self, Edges edges, double strength, box, curvature, w, z):
        self.edges, self.strength, (self.low, self.high) = edges, strength, box
        self.curvature, self.loads = curvature, edges.loads
        self.w, self.z, self.extrapolated = w, z, np.empty(len(w))

    def run(self, const double[::1] linear, double dual_step, double relaxation,
            int n_threads) -> None:
        """One iteration, in which group G has the step dual_step * weights[G]."""
        cdef Py_ssize_t part, n_nodes = self.edges.n_nodes, n_groups = self.edges.n_groups
        cdef int team = team_size(4 * self.edges.n_edges, n_threads)
        for part in prange(team, num_threads=team, nogil=True):
            self._descend(share(n_nodes, part, team), share(n_nodes, part + 1, team), &linear[0],
                          dual_step, relaxation)
        for part in prange(team, num_threads=team, nogil=True):
            self._ascend(share(n_groups, part, team), share(n_groups, part + 1, team), dual_step,
                         relaxation)

    cdef void _descend(self, Py_ssize_t first, Py_ssize_t last, const double* linear,
                       double dual_step, double relaxation) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef const int32_t* first_end = &self.edges.first_end[0]
        cdef const int32_t* ends = &self.edges.ends[0]
        cdef const double* z = &self.z[0]
        cdef double* w = &self.w[0]
        cdef double v, damping, change, low = self.low, high = self.high
        for i in range(first, last):
            damping = dual_step * self.loads[i]
            v = linear[i] + damping * w[i]
            for k in range(first_end[i], first_end[i + 1]):
                v += SIGNS[ends[k] & 1] * z[ends[k] >> 1]
            v -= min(max(v, low), high)
            change = v / max(self.curvature[i] + damping, 1e-300) - w[i]
            self.extrapolated[i] = w[i] + 2 * change
            w[i] += relaxation * change

    cdef void _ascend(self, Py_ssize_t first, Py_ssize_t last, double dual_step,
                      double relaxation) noexcept nogil:
        cdef Py_ssize_t g, e, size
        cdef const int32_t* bound = &self.edges.bound[0]
        cdef const int32_t* head = &self.edges.head[0]
        cdef const int32_t* tail = &self.edges.tail[0]
        cdef const double* weight = &self.edges.weight[0]
        cdef const double* w = &self.extrapolated[0]
        cdef double* z = &self.z[0]
        cdef double step, radius, strength = self.strength
        for g in range(first, last):
            e, size = bound[g], bound[g + 1] - bound[g]
            step, radius = dual_step * weight[g], strength * weight[g]
            # With a constant size the compiler unrolls the loops.
            if size == 1:
                _ascend_group(z + e, head + e, 1, w, w[tail[e]], step, radius, relaxation)
            elif size == 2:
                _ascend_group(z + e, head + e, 2, w, w[tail[e]], step, radius, relaxation)
            else:
                _ascend_group(z + e, head + e, size, w, w[tail[e]], step, radius, relaxation)


cdef inline void _ascend_group(double* z, const int32_t* heads, Py_ssize_t size, const double* w,
                               double at_tail, double step, double radius,
                               double relaxation) noexcept nogil:
    cdef Py_ssize_t e
    cdef double square = 0, scale
    for e in range(size):
        square += (z[e] + step * (w[heads[e]] - at_tail)) ** 2
    scale = radius / max(sqrt(square), radius)
    for e in range(size):
        z[e] += relaxation * (scale * (z[e] + step * (w[heads[e]] - at_tail)) - z[e])


# The sign of z in the descent direction, at an edge's tail and at its head.
cdef double[2] SIGNS = [1, -1]
