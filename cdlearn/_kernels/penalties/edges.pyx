"""The differences D of a graph, and its total variation sum(weights[G] * |(Dw)_G|).

Edge e has (Dw)_e = w[heads[e]] - w[tails[e]]. Group G holds the edges from bounds[G] to
bounds[G + 1], which share their tail. A dual vector z is a flow along the edges, and D.T @ z
is each node's net inflow.
"""

import numpy as np

from libc.math cimport fabs, sqrt

from ..work cimport spend

# The most passes of `reduce_excess`, and the factor on its steps. With a factor of one, gaps are
# looser and some fits take twice the epochs.
cdef Py_ssize_t PASSES = 20
cdef double RELAXATION = 1.6


cdef inline double _excess(const double* u, Py_ssize_t i, double low, double high,
                           const unsigned char* is_free) noexcept nogil:
    return 0 if is_free and is_free[i] else u[i] - min(max(u[i], low), high)


cdef inline void _add(double[:, ::1] out, Py_ssize_t i, Py_ssize_t j, double entry) noexcept:
    if i >= 0 and j >= 0:
        out[i, j] += entry


cdef class Edges:
    """A graph whose edges are in weighted groups.

    End 2e of edge e is its tail and end 2e + 1 its head; node i has the `ends` from first_end[i]
    to first_end[i + 1]. Its load is twice the weight of its edges: D.T @ W @ D <= diag(loads).
    """

    def __init__(self, Py_ssize_t n_nodes, tails, heads, bounds, weights):
        self.tail = self.tails = np.ascontiguousarray(tails, dtype=np.int32)
        self.head = self.heads = np.ascontiguousarray(heads, dtype=np.int32)
        self.bound = self.bounds = np.ascontiguousarray(bounds, dtype=np.int32)
        self.weight = self.weights = np.ascontiguousarray(weights, dtype=np.float64)
        self.edge_weights = self.repeat(self.weights)
        self.n_nodes, self.n_edges, self.n_groups = n_nodes, len(tails), len(weights)
        nodes = np.column_stack([self.tails, self.heads]).ravel()
        self.loads = 2.0 * np.bincount(nodes, np.repeat(self.edge_weights, 2), n_nodes)
        self.first_end = np.cumsum(np.bincount(nodes + 1, minlength=n_nodes + 1), dtype=np.int32)
        # One to spare, so that a graph without edges has a first address too.
        self.ends = np.append(np.argsort(nodes, kind="stable"), 0).astype(np.int32)

    def repeat(self, values):
        """Each group's value, for each of its edges."""
        return np.repeat(values, np.diff(self.bounds))

    def norms(self, const double[::1] z):
        """|z_G| for each group."""
        cdef double[::1] out = np.empty(self.n_groups)
        cdef Py_ssize_t g
        for g in range(self.n_groups):
            out[g] = sqrt(self.square(g, &z[0]))
        return np.asarray(out)

    def differences(self, const double[::1] w):
        """D @ w"""
        result = np.empty(self.n_edges)
        cdef double[::1] out = result
        cdef Py_ssize_t e
        for e in range(self.n_edges):
            out[e] = w[self.head[e]] - w[self.tail[e]]
        return result

    def inflow(self, const double[::1] z):
        """D.T @ z"""
        result = np.zeros(self.n_nodes)
        cdef double[::1] out = result
        cdef Py_ssize_t e
        for e in range(self.n_edges):
            out[self.head[e]] += z[e]
            out[self.tail[e]] -= z[e]
        return result

    def neighbourhood(self, const unsigned char[::1] is_chosen):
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

    def congestion(self, z) -> float:
        """max(|z_G| / weights[G])"""
        return float(np.max(self.norms(z) / self.weights, initial=0))

    cdef inline double square(self, Py_ssize_t g, const double* z) noexcept nogil:
        cdef Py_ssize_t e
        cdef double total = 0
        for e in range(self.bound[g], self.bound[g + 1]):
            total += z[e] * z[e]
        return total

    cdef inline void project_group(self, Py_ssize_t g, double* z, double strength) noexcept nogil:
        cdef Py_ssize_t e
        cdef double square = self.square(g, z), radius = strength * self.weight[g], scale
        if square > radius * radius:
            scale = radius / sqrt(square)
            for e in range(self.bound[g], self.bound[g + 1]):
                z[e] *= scale

    def project(self, v, double strength):
        """The nearest z with each z_G in its ball, of radius strength * weights[G]."""
        cdef double[::1] z = v.copy()
        cdef Py_ssize_t g
        for g in range(self.n_groups):
            self.project_group(g, &z[0], strength)
        return np.asarray(z)

    def add_curvature(self, const double[::1] v, double strength, const double[::1] sigma,
                      chosen, double[:, ::1] out) -> None:
        """out += D.T @ (sigma * J) @ D, with J the Jacobian of `project` at v.

        `out` has rows and columns for the chosen nodes only.
        """
        cdef Py_ssize_t[::1] place = np.full(self.n_nodes, -1, dtype=np.intp)
        np.asarray(place)[chosen] = np.arange(len(chosen))
        cdef Py_ssize_t g, e, f
        cdef double squares, radius, scale, entry
        for g in range(self.n_groups):
            squares, radius = self.square(g, &v[0]), strength * self.weight[g]
            scale = sigma[g] * radius / max(sqrt(squares), radius)
            for e in range(self.bound[g], self.bound[g + 1]):
                for f in range(self.bound[g], self.bound[g + 1]):
                    entry = scale * (e == f)
                    if squares > radius * radius:
                        entry -= scale * (v[e] * v[f] / squares)
                    _add(out, place[self.head[e]], place[self.head[f]], entry)
                    _add(out, place[self.head[e]], place[self.tail[f]], -entry)
                    _add(out, place[self.tail[e]], place[self.head[f]], -entry)
                    _add(out, place[self.tail[e]], place[self.tail[f]], entry)

    def reduce_excess(self, double[::1] z, double[::1] u, double strength, double low,
                      double high, const unsigned char[::1] is_free=None) -> None:
        """Move z, within its balls, to bring u = c - D.T @ z closer to [low, high].

        This is over-relaxed block coordinate descent on the squared distance, in place.
        A node that `is_free` has no bounds.
        """
        cdef Py_ssize_t _pass, g, e, first, last, spent = 0
        cdef double here, step, slope, largest
        cdef bint has_moved
        cdef const unsigned char* free = NULL
        if is_free is not None:
            free = &is_free[0]
        cdef double[::1] old = np.empty(np.diff(self.bounds).max(initial=0))
        with nogil:
            for _pass in range(PASSES):
                has_moved = False
                for g in range(self.n_groups):
                    first, last = self.bound[g], self.bound[g + 1]
                    here = _excess(&u[0], self.tail[first], low, high, free)
                    step, largest = RELAXATION / (last - first + 1), 0
                    for e in range(first, last):
                        slope = _excess(&u[0], self.head[e], low, high, free) - here
                        old[e - first] = z[e]
                        z[e] += step * slope
                        largest = max(largest, fabs(slope))
                    if largest == 0:
                        continue
                    has_moved = True
                    self.project_group(g, &z[0], strength)
                    for e in range(first, last):
                        u[self.head[e]] -= z[e] - old[e - first]
                        u[self.tail[e]] += z[e] - old[e - first]
                if not has_moved:
                    break
                spend(&spent, 8 * self.n_edges)

    def regions(self, const double[::1] w, const double[::1] z, double strength, double unit,
                double least_slack):
        """For each node, the lowest node of the region in which w should be constant.

        At the optimum, a group has no jump in w or no slack in z. It counts as flat if its jump,
        over `unit`, is at most its slack, as a share of the ball's radius, or `least_slack`.
        """
        result = np.arange(self.n_nodes, dtype=np.int32)
        cdef int32_t[::1] parent = result
        cdef Py_ssize_t g, e, a, b
        cdef double squares, slack
        for g in range(self.n_groups):
            squares = 0
            for e in range(self.bound[g], self.bound[g + 1]):
                squares += (w[self.head[e]] - w[self.tail[e]]) ** 2
            slack = 1 - sqrt(self.square(g, &z[0])) / strength / self.weight[g]
            if sqrt(squares) <= unit * max(slack, least_slack):
                for e in range(self.bound[g], self.bound[g + 1]):
                    a, b = _find(&parent[0], self.tail[e]), _find(&parent[0], self.head[e])
                    parent[max(a, b)] = min(a, b)
        for a in range(self.n_nodes):
            parent[a] = parent[parent[a]]
        return result

    def route(self, double[::1] z, double[::1] excess, const Py_ssize_t[::1] order) -> None:
        """Add to z a flow whose inflow is `excess`, which must sum to zero on each component.

        It runs along a spanning forest that takes edges in the given order, and may carry z
        out of its balls. `excess` is overwritten.
        """
        cdef int32_t[::1] parent = np.arange(self.n_nodes, dtype=np.int32)
        cdef int32_t[::1] degree = np.zeros(self.n_nodes, dtype=np.int32)
        # The exclusive or of a node's edges in the forest: for a leaf, its one edge.
        cdef int32_t[::1] link = np.zeros(self.n_nodes, dtype=np.int32)
        cdef Py_ssize_t k, e, a, b
        for k in range(order.shape[0]):
            e = order[k]
            a, b = _find(&parent[0], self.tail[e]), _find(&parent[0], self.head[e])
            if a != b:
                parent[max(a, b)] = min(a, b)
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


cdef inline Py_ssize_t _find(int32_t* parent, Py_ssize_t node) noexcept nogil:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node
