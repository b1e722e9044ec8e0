"""The forward-backward sweep for |Ax - b|**2 / 2 + sum(h_i(x_i)).

Algorithm 1.1 of Salzo and Villa, "Parallel Random Block-Coordinate Forward-Backward
Algorithm: A Unified Convergence Analysis".
"""

import numpy as np

from cpython.ref cimport PyObject
from cython.parallel cimport prange

from .penalties cimport Penalty
from .samplers cimport Sampler
from .simd cimport simd_prefetch
from .storage cimport (
    Storage, axpy, gradient, gradient_before, mean_cost, move, move_centre, prefetch,
)
from .work cimport QUANTUM, VISIT, share, spend, team_size


cdef enum:
    # How many draws ahead memory is requested.
    AHEAD = 4
    # Entries that stay in a core's own cache, and in the cache that the cores share.
    NEAR_CACHE = 100_000
    SHARED_CACHE = 500_000


cdef struct State:
    double* x
    double* residual
    const double* step
    double movement
    Py_ssize_t spent


cdef struct Batch:
    Py_ssize_t size
    Py_ssize_t* drawn
    double* slope
    double* new


cdef inline Py_ssize_t _look_ahead(Storage A, const Py_ssize_t* drawn, Py_ssize_t n_left,
                                   State* state) noexcept nogil:
    """Request the beginnings of later draws, and return one to fetch whole, or -1."""
    if n_left > 2 * AHEAD:
        simd_prefetch(A.start + drawn[2 * AHEAD])
        simd_prefetch(state.x + drawn[AHEAD])
        simd_prefetch(state.step + drawn[AHEAD])
        prefetch(A, drawn[AHEAD])
        if A.n_stored > NEAR_CACHE:
            return drawn[2]
    return -1


cdef int _one_by_one(Storage A, Penalty penalty, const Py_ssize_t* drawn, Py_ssize_t n_drawn,
                     State* state) except -1 nogil:
    cdef double* x = state.x
    cdef const double* step = state.step
    cdef Py_ssize_t k, i, upcoming
    cdef double slope, new, change
    for k in range(n_drawn):
        i, upcoming = drawn[k], _look_ahead(A, drawn + k, n_drawn - k, state)
        slope = gradient_before(A, i, upcoming, state.residual)
        new = penalty.prox(i, x[i] - step[i] * slope, step[i])
        change = new - x[i]
        if change != 0:
            x[i] = new
            move(A, i, change, state.residual)
            state.movement += change * change / step[i]
        spend(&state.spent, A.stop[i] - A.start[i] + <Py_ssize_t>VISIT)
    return 0


cdef inline void _propose_one(Storage A, Penalty penalty, Batch* batch, Py_ssize_t k,
                              State* state) noexcept nogil:
    cdef Py_ssize_t upcoming = _look_ahead(A, batch.drawn + k, batch.size - k, state)
    cdef Py_ssize_t i = batch.drawn[k]
    batch.slope[k] = gradient_before(A, i, upcoming, state.residual)
    batch.new[k] = penalty.prox(i, state.x[i] - state.step[i] * batch.slope[k], state.step[i])


cdef int _propose(Storage A, Penalty penalty, Batch* batch, State* state,
                  int n_threads) except -1 nogil:
    """Phase one: a forward-backward step for each coordinate, all from the same point."""
    cdef Py_ssize_t k, cost = mean_cost(A), first = 0, last
    cdef int team = team_size(batch.size * cost, n_threads)
    cdef Py_ssize_t _chunk = batch.size // (16 * team) + 1
    while first < batch.size:
        last = min(batch.size, first + team * (<Py_ssize_t>QUANTUM // cost + 1))
        if team == 1:
            for k in range(first, last):
                _propose_one(A, penalty, batch, k, state)
        else:
            for k in prange(first, last, num_threads=team, schedule="dynamic", chunksize=_chunk):
                _propose_one(A, penalty, batch, k, state)
        spend(&state.spent, (last - first) * cost)
        first = last
    return 0


cdef void _keep_movers(Batch* batch, Py_ssize_t* movers, const double* x) noexcept nogil:
    """Shorten the batch to the coordinates that change."""
    cdef Py_ssize_t k, count = 0
    for k in range(batch.size):
        if batch.new[k] != x[batch.drawn[k]]:
            movers[count] = batch.drawn[k]
            batch.slope[count], batch.new[count] = batch.slope[k], batch.new[k]
            count += 1
    batch.size, batch.drawn = count, movers


cdef inline void _move_part(Storage A, Batch* batch, double sign, State* state,
                            int part, int team) noexcept nogil:
    cdef Py_ssize_t k, i
    for k in range(batch.size):
        i = batch.drawn[k]
        axpy(A, i, sign * (batch.new[k] - state.x[i]), A.metric, state.residual,
             share(A.length, part, team), share(A.length, part + 1, team))


cdef void _move_all(Storage A, Batch* batch, double sign, State* state,
                    int n_threads) noexcept nogil:
    """Phase two. Each thread owns a part of the residual, so no two writes collide."""
    cdef Py_ssize_t k, i, work = 0
    for k in range(batch.size):
        i = batch.drawn[k]
        move_centre(A, i, sign * (batch.new[k] - state.x[i]), state.residual)
        work += A.stop[i] - A.start[i]
    cdef int part, team = team_size(work, n_threads) if A.is_sorted else 1
    if team == 1:
        _move_part(A, batch, sign, state, 0, 1)
    else:
        for part in prange(team, num_threads=team):
            _move_part(A, batch, sign, state, part, team)


cdef double _objective_change(Storage A, Penalty penalty, Batch* batch, State* state,
                              int n_threads) noexcept nogil:
    """With the residual already moved: on a quadratic, the mean of both slopes is exact."""
    cdef Py_ssize_t k, i
    cdef int team = team_size(batch.size * mean_cost(A), n_threads)
    if team == 1:
        for k in range(batch.size):
            batch.slope[k] += gradient(A, batch.drawn[k], state.residual)
    else:
        for k in prange(batch.size, num_threads=team, schedule="guided"):
            batch.slope[k] += gradient(A, batch.drawn[k], state.residual)
    cdef double total = 0
    for k in range(batch.size):
        i = batch.drawn[k]
        total += ((batch.new[k] - state.x[i]) * batch.slope[k] / 2
                  + penalty.change(i, state.x[i], batch.new[k]))
    return total


cdef int _in_batches(Storage A, Penalty penalty, Sampler sampler, Batch* batch,
                     Py_ssize_t* movers, State* state, bint monotone,
                     int n_threads) except -1 nogil:
    cdef Py_ssize_t b, k, i
    for b in range(sampler.n_batches):
        batch.drawn = &sampler.drawn[0] + sampler.bounds[b]
        batch.size = sampler.bounds[b + 1] - sampler.bounds[b]
        _propose(A, penalty, batch, state, n_threads)
        _keep_movers(batch, movers, state.x)
        _move_all(A, batch, 1, state, n_threads)
        if monotone and _objective_change(A, penalty, batch, state, n_threads) > 0:
            _move_all(A, batch, -1, state, n_threads)
            continue
        for k in range(batch.size):
            i = batch.drawn[k]
            state.movement += (batch.new[k] - state.x[i]) ** 2 / state.step[i]
            state.x[i] = batch.new[k]
    return 0


def sweep(Storage A, Penalty penalty, Sampler sampler, const double[::1] step, double[::1] x,
          double[::1] residual, Py_ssize_t n_epochs, bint monotone, int n_threads):
    """Update x and the residual in place, for some epochs.

    A step of zero freezes its coordinate. Returns the last epoch's movement,
    sum(change**2 / step), which is of the order of the objective's fall.
    """
    cdef State state = State(&x[0], &residual[0], &step[0], 0, 0)
    cdef Py_ssize_t _epoch, room = sampler.largest_batch
    if room == 1 and not monotone:
        with nogil:
            for _epoch in range(n_epochs):
                sampler.draw_epoch()
                state.movement = 0
                _one_by_one(A, penalty, &sampler.drawn[0], sampler.n_batches, &state)
        return state.movement

    cdef double[:, ::1] scratch = np.empty((2, room))
    cdef Py_ssize_t[::1] movers = np.empty(room, dtype=np.intp)
    cdef Batch batch = Batch(0, NULL, &scratch[0, 0], &scratch[1, 0])
    with nogil:
        for _epoch in range(n_epochs):
            sampler.draw_epoch()
            state.movement = 0
            _in_batches(A, penalty, sampler, &batch, &movers[0], &state, monotone, n_threads)
    return state.movement


cdef struct Lane:
    PyObject* penalty
    State state


cdef int _run_lane(Storage A, Lane* lane, const Py_ssize_t* drawn,
                   Py_ssize_t n_drawn) except -1 nogil:
    # A private copy keeps the threads off each other's cache lines.
    cdef State state = lane.state
    return _one_by_one(A, <Penalty>lane.penalty, drawn, n_drawn, &state)


def sweep_together(Storage A, list penalties, Sampler sampler, const double[::1] step, list xs,
                   list residuals, int n_threads):
    """One epoch of single draws for several problems on the same vectors.

    Each problem gets the iterates that `sweep` would give it. They take turns on a stretch
    of draws that fits the cache, so A comes from memory once for all of them.
    """
    cdef Py_ssize_t n_lanes = len(xs), t, first = 0, count, spent = 0, cost = mean_cost(A)
    cdef unsigned char[::1] memory = np.empty(n_lanes * sizeof(Lane), dtype=np.uint8)
    cdef Lane* lanes = <Lane*>&memory[0]
    cdef double[::1] x, residual
    for t in range(n_lanes):
        x, residual = xs[t], residuals[t]
        lanes[t].penalty = <PyObject*><Penalty?>penalties[t]
        lanes[t].state = State(&x[0], &residual[0], &step[0], 0, 0)
    cdef int _team = team_size(A.n_stored, <int>min(n_threads, n_lanes))
    cdef Py_ssize_t stretch = min(<Py_ssize_t>SHARED_CACHE, QUANTUM * _team // n_lanes) // cost + 1
    with nogil:
        sampler.draw_epoch()
        while first < sampler.n_batches:
            count = min(stretch, sampler.n_batches - first)
            for t in prange(n_lanes, num_threads=_team):
                _run_lane(A, lanes + t, &sampler.drawn[first], count)
            spend(&spent, count * cost * n_lanes // _team)
            first += count
