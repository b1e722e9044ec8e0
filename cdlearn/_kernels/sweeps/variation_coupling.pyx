"""Total variation as the coupling term of the primal-dual sweep."""

import numpy as np

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport int32_t

from ..penalties.edges cimport Edges
from .primal_dual cimport Coupling
from ..simd cimport simd_prefetch

from ..data.scans import inner


# All that the sweep reads of an edge lies together, as it comes in random order.
cdef struct Edge:
    int32_t tail, head, first, last
    double weight, mean
    double copies[2]


@cython.final
cdef class GroupNorms(Coupling):
    """h(Dw) = strength * sum(weights[G] * |(Dw)_G|), with sigma_G = dual_step * weights[G].

    The proximal map of h* projects each group on its ball.
    """

    cdef double strength
    cdef Py_ssize_t n_edges
    cdef object memory, _loads, _weights
    cdef Edge* edge
    cdef int32_t[::1] first_end, ends
    cdef double[::1] proposal
    cdef unsigned char[::1] is_moving

    def __init__(self, Edges edges, double strength, double dual_step):
        self.strength, self.dual_step, self.n_edges = strength, dual_step, edges.n_edges
        cdef double[::1] memory = np.zeros(sizeof(Edge) // sizeof(double) * edges.n_edges + 1)
        self.memory, self.edge = memory, <Edge*>&memory[0]
        self._weights, self._loads = edges.edge_weights, edges.loads
        self.first_end, self.ends = edges.first_end, edges.ends
        self.is_moving = np.ones(edges.n_nodes, dtype=np.uint8)
        self.proposal = np.empty(np.diff(self.first_end).max())
        cdef Py_ssize_t g, e
        cdef Edge* edge
        for g in range(edges.n_groups):
            for e in range(edges.bound[g], edges.bound[g + 1]):
                edge = self.edge + e
                edge.tail, edge.head, edge.weight = edges.tail[e], edges.head[e], edges.weight[g]
                edge.first, edge.last = edges.bound[g], edges.bound[g + 1]

    cdef inline double _ascent(self, const Edge* edge, const double* x) noexcept nogil:
        return edge.mean + self.dual_step * edge.weight * (x[edge.head] - x[edge.tail])

    cdef double exchange(self, Py_ssize_t i, const double* x, double relaxation) noexcept nogil:
        cdef const int32_t* ends = &self.ends[0] + self.first_end[i]
        cdef Py_ssize_t k, e, side, group = -1, degree = self.first_end[i + 1] - self.first_end[i]
        cdef double squares, radius, change, shrink = 1, slope = 0
        cdef Edge* edge
        for k in range(degree):
            edge = self.edge + (ends[k] >> 1)
            if edge.first != group:
                group, squares, radius = edge.first, 0, self.strength * edge.weight
                for e in range(edge.first, edge.last):
                    squares += self._ascent(self.edge + e, x) ** 2
                shrink = radius / max(sqrt(squares), radius)
            self.proposal[k] = shrink * self._ascent(edge, x)
        for k in range(degree):
            edge, side = self.edge + (ends[k] >> 1), ends[k] & 1
            change = self.proposal[k] - edge.copies[side]
            slope += (2 * side - 1) * (self.proposal[k] + change)
            edge.copies[side] += relaxation * change
            # A node outside the working set is never visited, so its copy follows this one.
            if not self.is_moving[edge.tail if side else edge.head]:
                edge.copies[1 - side] = edge.copies[side]
            edge.mean = (edge.copies[0] + edge.copies[1]) / 2
            if self.has_one_copy:
                edge.copies[0] = edge.copies[1] = edge.mean
        return slope

    cdef void prepare(self, Py_ssize_t i, Py_ssize_t distance) noexcept nogil:
        cdef Py_ssize_t k
        if distance == 3:
            simd_prefetch(&self.first_end[i])
        elif distance == 2:
            simd_prefetch(&self.ends[0] + self.first_end[i])
        else:
            for k in range(self.first_end[i], self.first_end[i + 1]):
                simd_prefetch(self.edge + (self.ends[k] >> 1))

    def hold_all_but(self, const Py_ssize_t[::1] moving) -> None:
        """From now on, sweeps visit only these nodes."""
        cdef Py_ssize_t k
        self.is_moving[:] = False
        for k in range(moving.shape[0]):
            self.is_moving[moving[k]] = True

    def set_held(self, const double[::1] z) -> None:
        """Take z on the edges that no sweep visits."""
        cdef Py_ssize_t e
        for e in range(self.n_edges):
            if not (self.is_moving[self.edge[e].tail] or self.is_moving[self.edge[e].head]):
                self.edge[e].mean = self.edge[e].copies[0] = self.edge[e].copies[1] = z[e]

    def loads(self):
        return 1.5 * self._loads if self.has_one_copy else self._loads

    def dual(self):
        result = np.empty(self.n_edges)
        cdef double[::1] z = result
        cdef Py_ssize_t e
        for e in range(self.n_edges):
            z[e] = self.edge[e].mean
        return result

    def dual_norm(self, z):
        return sqrt(2 * inner(z, z / self._weights))

    def reset(self, x, const double[::1] z):
        cdef Py_ssize_t e
        for e in range(self.n_edges):
            self.edge[e].mean = self.edge[e].copies[0] = self.edge[e].copies[1] = z[e]
