"""The differences D of a graph, and its total variation sum(weights[G] * |(Dw)_G|).

Edge e has (Dw)_e = w[heads[e]] - w[tails[e]]. Group G holds the edges from bounds[G] to
bounds[G + 1], which share their tail. A dual vector z is a flow along the edges, and D.T @ z
is what arrives at each node.
"""

import numpy as np

from libc.math cimport fabs, sqrt

from ..work cimport spend


cdef inline double _beyond(double value, double low, double high) noexcept nogil:
    return value - min(max(value, low), high)


cdef inline void _add(double[:, ::1] out, Py_ssize_t i, Py_ssize_t j, double entry) noexcept:
    if i >= 0 and j >= 0:
        out[i, j] += entry


cdef class Edges:
    """A graph whose edges are in weighted groups."""

    def __init__(self, Py_ssize_t n_nodes, tails, heads, bounds, weights):
        self.tail = self.tails = np.ascontiguousarray(tails, dtype=np.int32)
        self.head = self.heads = np.ascontiguousarray(heads, dtype=np.int32)
        self.bound = self.bounds = np.ascontiguousarray(bounds, dtype=np.int32)
        self.weight = self.weights = np.ascontiguousarray(weights, dtype=np.float64)
        self.n_nodes, self.n_edges, self.n_groups = n_nodes, len(tails), len(weights)

    def variation(self, const double[::1] w) -> float:
        """sum(weights[G] * |(Dw)_G|)"""
        cdef Py_ssize_t g, e
        cdef double total = 0, squares, difference = 0
        for g in range(self.n_groups):
            squares = 0
            for e in range(self.bound[g], self.bound[g + 1]):
                difference = w[self.head[e]] - w[self.tail[e]]
                squares += difference * difference
            total += self.weight[g] * sqrt(squares)
        return total

    def differences(self, const double[::1] w):
        """D @ w"""
        result = np.empty(self.n_edges)
        cdef double[::1] out = result
        cdef Py_ssize_t e
        for e in range(self.n_edges):
            out[e] = w[self.head[e]] - w[self.tail[e]]
        return result

    def arrivals(self, const double[::1] z):
        """D.T @ z"""
        result = np.zeros(self.n_nodes)
        cdef double[::1] out = result
        cdef Py_ssize_t e
        for e in range(self.n_edges):
            out[self.head[e]] += z[e]
            out[self.tail[e]] -= z[e]
        return result

    def around(self, const unsigned char[::1] is_chosen):
        """The chosen nodes, and all that share a group with one."""
        result = np.array(is_chosen)
        cdef unsigned char[::1] out = result
        cdef Py_ssize_t g, e
        cdef unsigned char is_touched
        for g in range(self.n_groups):
            is_touched = is_chosen[self.tail[self.bound[g]]]
            for e in range(self.bound[g], self.bound[g + 1]):
                is_touched |= is_chosen[self.head[e]]
            for e in range(self.bound[g], self.bound[g + 1]):
                out[self.tail[e]] |= is_touched
                out[self.head[e]] |= is_touched
        return np.flatnonzero(result)

    def congestion(self, const double[::1] z) -> float:
        """max(|z_G| / weights[G])"""
        cdef Py_ssize_t g, e
        cdef double most = 0, squares
        for g in range(self.n_groups):
            squares = 0
            for e in range(self.bound[g], self.bound[g + 1]):
                squares += z[e] * z[e]
            most = max(most, sqrt(squares) / self.weight[g])
        return most

    cdef void project_group(self, Py_ssize_t g, double* z, double strength) noexcept nogil:
        cdef Py_ssize_t e
        cdef double squares = 0, radius = strength * self.weight[g], shrink
        for e in range(self.bound[g], self.bound[g + 1]):
            squares += z[e] * z[e]
        if squares > radius * radius:
            shrink = radius / sqrt(squares)
            for e in range(self.bound[g], self.bound[g + 1]):
                z[e] *= shrink

    def project(self, double[::1] z, double strength) -> None:
        """Pull each z_G into its ball, of radius strength * weights[G]."""
        cdef Py_ssize_t g
        for g in range(self.n_groups):
            self.project_group(g, &z[0], strength)

    def add_curvature(self, const double[::1] v, double strength, double stiffness,
                      const Py_ssize_t[::1] place, double[:, ::1] out) -> None:
        """out += stiffness * D.T @ (weights * J) @ D, with J the Jacobian of `project` at v.

        Node i has row and column place[i] of `out`, or none if that is negative.
        """
        cdef Py_ssize_t g, e, f
        cdef double squares, radius, scale, entry
        for g in range(self.n_groups):
            squares, radius = 0, strength * self.weight[g]
            for e in range(self.bound[g], self.bound[g + 1]):
                squares += v[e] * v[e]
            scale = stiffness * self.weight[g] * radius / max(sqrt(squares), radius)
            for e in range(self.bound[g], self.bound[g + 1]):
                for f in range(self.bound[g], self.bound[g + 1]):
                    entry = scale * (e == f)
                    if squares > radius * radius:
                        entry -= scale * (v[e] * v[f] / squares)
                    _add(out, place[self.head[e]], place[self.head[f]], entry)
                    _add(out, place[self.head[e]], place[self.tail[f]], -entry)
                    _add(out, place[self.tail[e]], place[self.head[f]], -entry)
                    _add(out, place[self.tail[e]], place[self.tail[f]], entry)

    def drain(self, double[::1] z, double[::1] left, double strength, double low, double high,
              Py_ssize_t n_passes, double relaxation) -> None:
        """Move z, within its balls, to bring left = c - D.T @ z closer to [low, high].

        This is block coordinate descent on the squared distance. Both arrays are updated.
        """
        cdef Py_ssize_t _pass, g, e, first, last, spent = 0
        cdef double here, step, pressure, largest
        cdef double[::1] old = np.empty(np.diff(self.bounds).max(initial=0))
        with nogil:
            for _pass in range(n_passes):
                for g in range(self.n_groups):
                    first, last = self.bound[g], self.bound[g + 1]
                    here = _beyond(left[self.tail[first]], low, high)
                    step, largest = relaxation / (last - first + 1), 0
                    for e in range(first, last):
                        pressure = _beyond(left[self.head[e]], low, high) - here
                        old[e - first] = z[e]
                        z[e] += step * pressure
                        largest = max(largest, fabs(pressure))
                    if largest == 0:
                        continue
                    self.project_group(g, &z[0], strength)
                    for e in range(first, last):
                        left[self.head[e]] -= z[e] - old[e - first]
                        left[self.tail[e]] += z[e] - old[e - first]
                spend(&spent, 8 * self.n_edges)

    def route(self, double[::1] z, double[::1] excess, const Py_ssize_t[::1] order) -> None:
        """Add to z a flow whose arrivals are `excess`, which must sum to zero on each component.

        It runs along a spanning forest that takes edges in the given order, and may carry z
        out of its balls. `excess` is overwritten.
        """
        cdef int32_t[::1] leader = np.arange(self.n_nodes, dtype=np.int32)
        cdef int32_t[::1] degree = np.zeros(self.n_nodes, dtype=np.int32)
        # The exclusive or of a node's edges in the forest: for a leaf, its one edge.
        cdef int32_t[::1] link = np.zeros(self.n_nodes, dtype=np.int32)
        cdef Py_ssize_t k, e, a, b
        for k in range(order.shape[0]):
            e = order[k]
            a, b = _find(&leader[0], self.tail[e]), _find(&leader[0], self.head[e])
            if a != b:
                leader[max(a, b)] = min(a, b)
                a, b = self.tail[e], self.head[e]
                degree[a], link[a] = degree[a] + 1, link[a] ^ e
                degree[b], link[b] = degree[b] + 1, link[b] ^ e
        for k in range(self.n_nodes):
            a = k
            while degree[a] == 1:
                e = link[a]
                b = self.tail[e] + <Py_ssize_t>self.head[e] - a
                z[e] += excess[a] if a == self.head[e] else -excess[a]
                excess[b] += excess[a]
                degree[a], degree[b] = 0, degree[b] - 1
                link[b] ^= e
                a = b


cdef inline Py_ssize_t _find(int32_t* leader, Py_ssize_t node) noexcept nogil:
    while leader[node] != node:
        leader[node] = leader[leader[node]]
        node = leader[node]
    return node
