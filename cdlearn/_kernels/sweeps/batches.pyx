"""The two phases of a batch: propose from one point, then move the residual. Both use threads."""

import numpy as np

from cython.parallel cimport prange

from ..data.storage cimport axpy, gradient, gradient_before, mean_cost, move_centre
from ..work cimport QUANTUM, share, spend, team_size


cdef class Batch:
    """The coordinates `drawn`, with the `slope` at each and the `new` value proposed for it."""

    def __init__(self, Penalty penalty, Sampler sampler, Py_ssize_t n_coordinates):
        cdef Py_ssize_t room = n_coordinates if penalty.bounds else sampler.largest_batch
        self.slope, self.new, self.scratch = np.empty((3, room))
        self.offset, self.listed = np.zeros((2, room + 1), dtype=np.intp)
        self.stretch = 1

    cdef void load(self, Penalty penalty, Sampler sampler, Py_ssize_t b) noexcept nogil:
        """Become batch b of the sampler's epoch."""
        cdef Py_ssize_t k, i
        self.blocks = self.drawn = &sampler.drawn[0] + sampler.bounds[b]
        self.n_blocks = self.size = sampler.bounds[b + 1] - sampler.bounds[b]
        if penalty.bounds:
            self.size, self.drawn = 0, &self.listed[0]
            for k in range(self.n_blocks):
                for i in range(penalty.bounds[self.blocks[k]], penalty.bounds[self.blocks[k] + 1]):
                    self.listed[self.size] = i
                    self.size += 1
                self.offset[k + 1] = self.size

    cdef double descent(self, Penalty penalty, const double* x) noexcept nogil:
        """The change in the objective without its quadratic term. Call before `keep_movers`."""
        cdef Py_ssize_t k, g
        cdef double total = 0
        for k in range(self.size):
            total += (self.new[k] - x[self.drawn[k]]) * self.slope[k]
        for k in range(self.n_blocks):
            g = self.blocks[k]
            if penalty.bounds:
                total += penalty.change_block(g, x + penalty.bounds[g], &self.new[self.offset[k]])
            else:
                total += penalty.change(g, x[g], self.new[k])
        return total

    cdef void damp(self, const double* x, double factor) noexcept nogil:
        """Propose only this part of each change."""
        cdef Py_ssize_t k
        for k in range(self.size):
            self.new[k] += (1 - factor) * (x[self.drawn[k]] - self.new[k])

    cdef void keep_movers(self, const double* x) noexcept nogil:
        """Shorten the batch to the coordinates that change."""
        cdef Py_ssize_t k, count = 0
        for k in range(self.size):
            if self.new[k] != x[self.drawn[k]]:
                self.listed[count] = self.drawn[k]
                self.slope[count], self.new[count] = self.slope[k], self.new[k]
                count += 1
        self.size, self.drawn = count, &self.listed[0]


cdef inline void _propose_block(Storage A, Penalty penalty, Batch batch, Py_ssize_t block,
                                State* state) noexcept nogil:
    cdef Py_ssize_t k, i, upcoming, first = block, last = block + 1
    cdef double step
    if penalty.bounds:
        first, last = batch.offset[block], batch.offset[block + 1]
    for k in range(first, last):
        i, upcoming = batch.drawn[k], look_ahead(A, batch.drawn + k, batch.size - k, state)
        batch.slope[k] = gradient_before(A, i, upcoming, state.residual)
        if batch.lead:
            batch.slope[k] += batch.lead_weight * gradient(A, i, batch.lead)
        step = batch.stretch * state.step[i]
        if penalty.bounds:
            batch.new[k], batch.scratch[k] = state.x[i] - step * batch.slope[k], step
        else:
            batch.new[k] = penalty.prox(i, state.x[i] - step * batch.slope[k], step)
    if penalty.bounds:
        penalty.prox_block(batch.blocks[block], &batch.new[first], &batch.scratch[first])


cdef int propose(Storage A, Penalty penalty, Batch batch, State* state,
                 int n_threads) except -1 nogil:
    """Phase one: a forward-backward step for each block, all from the same point."""
    if batch.n_blocks == 0:
        return 0
    cdef Py_ssize_t k, cost = mean_cost(A) * (batch.size // batch.n_blocks), first = 0, last
    cdef int team = team_size(batch.n_blocks * cost, <int>min(n_threads, batch.n_blocks))
    cdef Py_ssize_t _chunk = batch.n_blocks // (16 * team) + 1
    while first < batch.n_blocks:
        last = min(batch.n_blocks, first + team * (<Py_ssize_t>QUANTUM // cost + 1))
        if team == 1:
            for k in range(first, last):
                _propose_block(A, penalty, batch, k, state)
        else:
            for k in prange(first, last, num_threads=team, schedule="dynamic", chunksize=_chunk):
                _propose_block(A, penalty, batch, k, state)
        spend(&state.spent, (last - first) * cost)
        first = last
    return 0


cdef inline void _move_part(Storage A, Batch batch, double factor, const double* x,
                            double* residual, int part, int team) noexcept nogil:
    cdef Py_ssize_t k, i
    for k in range(batch.size):
        i = batch.drawn[k]
        axpy(A, i, factor * (batch.new[k] - x[i]), A.metric, residual,
             share(A.length, part, team), share(A.length, part + 1, team))


cdef void move_all(Storage A, Batch batch, double factor, const double* x, double* residual,
                   int n_threads) noexcept nogil:
    """Phase two, for a multiple of the changes. Each thread owns a part of the residual."""
    cdef Py_ssize_t k, i, work = 0
    for k in range(batch.size):
        i = batch.drawn[k]
        move_centre(A, i, factor * (batch.new[k] - x[i]), residual)
        work += A.stop[i] - A.start[i]
    cdef int part, team = team_size(work, n_threads) if A.is_sorted else 1
    if team == 1:
        _move_part(A, batch, factor, x, residual, 0, 1)
    else:
        for part in prange(team, num_threads=team):
            _move_part(A, batch, factor, x, residual, part, team)


cdef void gradients(Storage A, const Py_ssize_t* drawn, Py_ssize_t size, const double* residual,
                    double* out, int n_threads) noexcept nogil:
    cdef Py_ssize_t k
    cdef int team = 1 if size == 1 else team_size(size * mean_cost(A), n_threads)
    if team == 1:
        for k in range(size):
            out[k] = gradient(A, drawn[k], residual)
    else:
        for k in prange(size, num_threads=team, schedule="guided"):
            out[k] = gradient(A, drawn[k], residual)


cdef double curvature(Storage A, Batch batch, State* state, int n_threads) noexcept nogil:
    """|A @ changes|**2, from how the slopes differ now that the residual has moved."""
    cdef Py_ssize_t k
    cdef double total = 0
    gradients(A, batch.drawn, batch.size, state.residual, &batch.scratch[0], n_threads)
    for k in range(batch.size):
        total += (state.x[batch.drawn[k]] - batch.new[k]) * (batch.slope[k] - batch.scratch[k])
    return total
