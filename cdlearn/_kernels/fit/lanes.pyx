"""A cyclic sweep over single coordinates, on several threads if it is long.

On the data, the working set is cut into runs of neighbours. In each round every lane sweeps one
run on its own copy of the residual, and then their changes are added up. Only the few pairs of
coordinates that share a round but not a run miss each other's moves, so on weakly correlated
columns this converges nearly as a serial sweep does. What those clashes cost is measured. If it is
too much the sweep is redone serially, and later ones have fewer lanes.

On a Gram matrix the moves are those of a serial sweep, and the threads share the slopes' updates.
"""

import numpy as np

from cython.parallel cimport prange
from libc.string cimport memcpy

from ..costs cimport CHUNK, SPARSE_ENTRY, lanes_repaid, padded, rounds_repaid
from ..linalg.long_vectors cimport long_sum
from ..simd cimport plain_axpy
from ..work cimport QUANTUM, share, spend, team_size
from .growing_gram cimport gram_row
from .model cimport curvature_of, move, slope
from .workspace cimport fixed, growing

# Lanes reckon with this multiple of the curvature, or they would all correct the same errors.
cdef double GAIN = 1.15


cdef class Lanes:
    def __init__(self, Model model):
        self.model, self.most = model, 1
        # A nonconvex fit could reach another minimum with each number of threads.
        if (model.penalty.is_convex and model.design.is_weakly_correlated
                and model.design.n_outputs == 1):
            # The copies take the place of one Gram matrix in the cache budget.
            room = (<double>model.workspace.gram_capacity) ** 2 / padded(model.design.n_rows)
            self.most = <int>min(<double>model.workspace.n_threads, room)
        if self.most > 1:
            fixed(model.workspace, &self.copies, 1)
            growing(model.workspace, &self.cuts)
            self.sums = np.empty(self.most)

    cdef double sweep(self, const double* before, bint is_repeat) except -1 nogil:
        """Move x, of which `before` is a copy, and return sum(curvature * change**2).

        If it `is_repeat`, it is the same map as the last sweep, as extrapolation needs.
        """
        cdef Py_ssize_t size = self.model.size, n = self.model.design.n_rows
        cdef double work = self.model.pass_cost / SPARSE_ENTRY
        cdef double movement, clash = 0, n_rounds
        cdef int n_lanes = lanes_repaid(work, n, min(self.most, size // 4))
        self.n_runs *= is_repeat
        if self.model.has_gram and _gram_team(self.model, CHUNK) > 1:
            return _sweep_gram(self.model, before)
        if self.model.has_gram or n_lanes < 2:
            return _sweep_serially(self.model)
        if self.n_runs == 0:
            n_rounds = max(rounds_repaid(work, n, n_lanes), 4 * work / n_lanes / <double>QUANTUM)
            self.n_runs = n_lanes * min(<Py_ssize_t>n_rounds, size // n_lanes - 1)
            _cut(self.model, self.n_runs, self.cuts)
        movement = self.sweep_in_rounds(n_lanes, &clash)
        # The model has fallen by at least (GAIN * movement - clash) / 2.
        if clash <= GAIN * movement / 2:
            return GAIN * GAIN * movement
        self.most, self.n_runs = n_lanes // 2, 0
        memcpy(self.model.x, before, size * sizeof(double))
        self.model.use_data()
        return _sweep_serially(self.model)

    cdef double sweep_in_rounds(self, int n_lanes, double* clash) except -1 nogil:
        """Returns the movement, and adds that of `_merge` to the `clash`."""
        cdef Py_ssize_t turn, n = self.model.design.n_rows, spacing = padded(n)
        cdef Py_ssize_t n_rounds = self.n_runs // n_lanes
        cdef double movement = 0
        cdef int lane
        if n_lanes > self.room:
            self.model.workspace.resize(&self.copies, n_lanes * spacing)
            self.room = n_lanes
        for turn in range(n_rounds):
            for lane in prange(n_lanes, num_threads=n_lanes, schedule="static"):
                memcpy(self.copies + lane * spacing, self.model.residual, (n + 1) * sizeof(double))
                self.sums[lane] = _sweep_run(
                    self.model, self.cuts[turn * n_lanes + lane],
                    self.cuts[turn * n_lanes + lane + 1], self.copies + lane * spacing, GAIN)
            for lane in range(n_lanes):
                movement += self.sums[lane]
            for lane in prange(n_lanes, num_threads=n_lanes, schedule="static"):
                self.sums[lane] = _merge(self, n_lanes, share(n, lane, n_lanes),
                                         share(n, lane + 1, n_lanes), self.model.weights)
            for lane in range(n_lanes):
                clash[0] += self.sums[lane]
            # The intercept takes out what the changes have in common with a constant.
            clash[0] -= self.model.hessian.totals[0] * _merge(self, n_lanes, n, n + 1, NULL)
            spend(&self.model.workspace.spent, <Py_ssize_t>(2 * self.model.pass_cost) // n_rounds)
        return movement


cdef inline double _minimiser(Model model, Py_ssize_t k, double derivative,
                              double curvature) noexcept nogil:
    cdef Py_ssize_t g = model.working_set.blocks[k]
    cdef double step = 1 / curvature
    if not model.penalty.is_convex:
        step = min(step, model.penalty.longest_step(g))
    return model.penalty.prox(g, model.x[k] - step * derivative, step)


cdef double _sweep_run(Model model, Py_ssize_t first, Py_ssize_t last, double* residual,
                       double gain) noexcept nogil:
    cdef double movement = 0, curvature, new
    cdef Py_ssize_t k
    for k in range(first, last):
        if (curvature := curvature_of(model, k)) > 0:
            new = _minimiser(model, k, slope(model, k, residual), gain * curvature)
            if new != model.x[k]:
                movement += curvature * (new - model.x[k]) * (new - model.x[k])
                move(model, k, new, residual, gain)
    return movement


cdef double _sweep_serially(Model model) except -1 nogil:
    cdef Py_ssize_t first = 0, last, size = model.size
    cdef Py_ssize_t cost = 1 + (size // 4 if model.has_gram
                                else <Py_ssize_t>(2 * model.pass_cost) // (size + 1))
    cdef double movement = 0
    while first < size:
        # The longest columns come first, so a run is well short of a quantum of average ones.
        last = min(size, first + <Py_ssize_t>QUANTUM // (16 * cost) + 1)
        movement += _sweep_run(model, first, last, model.residual, 1)
        spend(&model.workspace.spent, (last - first) * cost)
        first = last
    return movement


cdef inline int _gram_team(Model model, Py_ssize_t n_moves) noexcept nogil:
    """The threads for so many moves, each of which reads a row of the Gram matrix."""
    return team_size(n_moves * model.size // 6, model.workspace.n_threads)


cdef double _sweep_gram(Model model, const double* before) except -1 nogil:
    """A band of coordinates moves only its own slopes, and then all threads move the rest."""
    cdef double slopes[<int>CHUNK]
    cdef double movement = 0, curvature, new
    cdef Py_ssize_t k, first = 0, count, n_moves
    cdef int part, team
    while first < model.size:
        count, n_moves = min(<Py_ssize_t>CHUNK, model.size - first), 0
        memcpy(slopes, model.slopes + first, count * sizeof(double))
        for k in range(first, first + count):
            if (curvature := curvature_of(model, k)) > 0:
                new = _minimiser(model, k, slopes[k - first], curvature)
                if new != before[k]:
                    movement += curvature * (new - before[k]) * (new - before[k])
                    model.x[k], n_moves = new, n_moves + 1
                    plain_axpy(gram_row(model.gram, k) + k, new - before[k], slopes + k - first,
                               first + count - k)
        team = _gram_team(model, n_moves)
        for part in prange(team, num_threads=team, schedule="static"):
            _move_slopes(model, before, first, first + count, share(model.size, part, team),
                         share(model.size, part + 1, team))
        spend(&model.workspace.spent, count + n_moves * model.size // 4)
        first += count
    return movement


cdef void _move_slopes(Model model, const double* before, Py_ssize_t first, Py_ssize_t last,
                       Py_ssize_t left, Py_ssize_t right) noexcept nogil:
    """Bring slopes[left:right] in step with x[first:last]."""
    cdef Py_ssize_t k
    for k in range(first, last):
        if model.x[k] != before[k]:
            plain_axpy(gram_row(model.gram, k) + left, model.x[k] - before[k], model.slopes + left,
                       right - left)


cdef void _cut(Model model, Py_ssize_t n_runs, Py_ssize_t* cuts) noexcept nogil:
    """Cut the working set into runs of equal cost. A non-zero will move, and so be read twice."""
    cdef Py_ssize_t k, run
    cdef double* costs = model.response
    cdef double total = 0, done = 0
    for k in range(model.size):
        costs[k] = model.design.pass_cost(model.working_set.coordinates + k, 1) * (
            1 + (model.x[k] != 0))
        total += costs[k]
    k = 0
    for run in range(n_runs):
        while k < model.size and done < total * run / n_runs:
            done, k = done + costs[k], k + 1
        cuts[run] = k
    cuts[n_runs] = model.size


cdef double _merge(Lanes lanes, int n_lanes, Py_ssize_t first, Py_ssize_t last,
                   const double* weights) noexcept nogil:
    """Add the lanes' changes, each of which its copy holds GAIN times, to part of the residual.

    Returns their clash: the square of their sum less GAIN times their squares, over the weights.
    """
    cdef double total[<int>CHUNK]
    cdef double squares[<int>CHUNK]
    cdef double* residual = lanes.model.residual + first
    cdef const double* copy
    cdef double clash = 0, change
    cdef Py_ssize_t j, count, lane
    while first < last:
        count = min(<Py_ssize_t>CHUNK, last - first)
        for j in range(count):
            total[j] = squares[j] = 0
        for lane in range(n_lanes):
            copy = lanes.copies + lane * padded(lanes.model.design.n_rows) + first
            for j in range(count):
                change = copy[j] - residual[j]
                total[j], squares[j] = total[j] + change, squares[j] + change * change
        for j in range(count):
            squares[j] = total[j] * total[j] - GAIN * squares[j]
        for j in range(count if weights else 0):
            squares[j] /= weights[first + j] + 1e-300
        clash += long_sum(squares, count, 1) / (GAIN * GAIN)
        plain_axpy(total, 1 / GAIN, residual, count)
        first, residual = first + count, residual + count
    return clash
