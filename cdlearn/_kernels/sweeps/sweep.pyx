"""The forward-backward sweep for |Ax - b|**2 / 2 + sum(h_i(x_i)).

Algorithm 1.1 of Salzo and Villa, "Parallel Random Block-Coordinate Forward-Backward
Algorithm: A Unified Convergence Analysis". With damping it is the method of Razaviyayn, Hong,
Luo and Pang, "Parallel Successive Convex Approximation for Nonsmooth Nonconvex Optimization".
"""

import numpy as np

cimport cython
from cpython.ref cimport PyObject
from cython.parallel cimport prange

from ..costs cimport SHARED_CACHE
from .batches cimport Batch, State, curvature, look_ahead, move_all, propose
from ..penalties.penalty cimport Penalty
from .samplers cimport Sampler
from ..data.storage cimport Storage, gradient, gradient_before, mean_cost, move, move_atomically
from ..work cimport QUANTUM, VISIT, share, spend, team_size


cdef struct Lane:
    # One thread's serial updates. The residual moves by `gain` times each change.
    PyObject* penalty
    State state
    double gain
    bint is_shared
    double* trial


cdef inline void _commit(Storage A, Py_ssize_t i, double new, Lane* lane) noexcept nogil:
    cdef double change = new - lane.state.x[i]
    if change != 0:
        lane.state.x[i] = new
        if lane.is_shared:
            move_atomically(A, i, change, lane.state.residual)
        else:
            move(A, i, lane.gain * change, lane.state.residual)
        lane.state.movement += change * change / lane.state.step[i]


cdef int _one_by_one(Storage A, Lane* shared, const Py_ssize_t* drawn,
                     Py_ssize_t n_drawn) except -1 nogil:
    # A private copy keeps the threads off each other's cache lines.
    cdef Lane lane = shared[0]
    cdef const Py_ssize_t* bounds = (<Penalty>lane.penalty).bounds
    cdef const double* x = lane.state.x
    cdef const double* step = lane.state.step
    cdef Py_ssize_t k, i, upcoming, first, last
    cdef double slope, new
    for k in range(n_drawn):
        if not bounds:
            i, upcoming = drawn[k], look_ahead(A, drawn + k, n_drawn - k, &lane.state)
            slope = gradient_before(A, i, upcoming, lane.state.residual)
            new = (<Penalty>lane.penalty).prox(i, x[i] - step[i] * slope, step[i])
            _commit(A, i, new, &lane)
            spend(&lane.state.spent, A.stop[i] - A.start[i] + <Py_ssize_t>VISIT)
            continue
        first, last = bounds[drawn[k]], bounds[drawn[k] + 1]
        for i in range(first, last):
            lane.trial[i] = x[i] - step[i] * gradient(A, i, lane.state.residual)
            spend(&lane.state.spent, A.stop[i] - A.start[i] + <Py_ssize_t>VISIT)
        (<Penalty>lane.penalty).prox_block(drawn[k], lane.trial + first, step + first)
        for i in range(first, last):
            _commit(A, i, lane.trial[i], &lane)
    shared.state = lane.state
    return 0


@cython.final
cdef class Damping:
    """The part of a batch's change that is taken: a `factor` that decays, or a line search."""

    cdef public double factor
    cdef double decay
    cdef bint searches

    def __init__(self, double factor, double decay, bint searches):
        self.factor, self.decay, self.searches = factor, decay, searches


cdef int _in_batches(Storage A, Penalty penalty, Sampler sampler, Batch batch, State* state,
                     Damping damping, bint monotone, int n_threads) except -1 nogil:
    cdef Py_ssize_t b, k, i
    cdef double descent = 0, bend, taken, factor
    for b in range(sampler.n_batches):
        batch.load(penalty, sampler, b)
        propose(A, penalty, batch, state, n_threads)
        factor = damping.factor
        if factor < 1:
            batch.damp(state.x, factor)
        damping.factor *= 1 - damping.decay * damping.factor
        if monotone or damping.searches:
            descent = batch.descent(penalty, state.x)
        batch.keep_movers(state.x)
        move_all(A, batch, 1, state.x, state.residual, n_threads)
        if monotone or damping.searches:
            bend = curvature(A, batch, state, n_threads)
            if damping.searches:
                taken = 1 if bend <= -descent or bend <= 0 else max(-descent, 0) / bend
            else:
                taken = descent + bend / 2 <= 0
            if taken < 1:
                move_all(A, batch, taken - 1, state.x, state.residual, n_threads)
                if taken == 0:
                    continue
                batch.damp(state.x, taken)
                factor = taken
        for k in range(batch.size):
            i = batch.drawn[k]
            state.movement += ((batch.new[k] - state.x[i]) / factor) ** 2 / state.step[i]
            state.x[i] = batch.new[k]
    return 0


def sweep(Storage A, Penalty penalty, Sampler sampler, const double[::1] step, double[::1] x,
          double[::1] residual, Py_ssize_t n_epochs, bint monotone, int n_threads,
          Damping damping=None):
    """Update x and the residual in place, for some epochs.

    A step of zero freezes its coordinate. Returns the last epoch's movement,
    sum(change**2 / step) before damping, which is of the order of the objective's fall.
    """
    cdef State state = State(&x[0], &residual[0], &step[0], 0, 0)
    cdef double[::1] trial = np.empty(x.shape[0]) if penalty.bounds else x
    cdef Lane lane = Lane(<PyObject*>penalty, state, 1, False, &trial[0])
    cdef Py_ssize_t _epoch
    cdef bint is_serial = sampler.largest_batch == 1 and not monotone and damping is None
    cdef Batch batch = None if is_serial else Batch(penalty, sampler, x.shape[0])
    if damping is None and not is_serial:
        damping = Damping(1, 0, False)
    with nogil:
        for _epoch in range(n_epochs):
            sampler.draw_epoch()
            lane.state.movement = 0
            if is_serial:
                _one_by_one(A, &lane, &sampler.drawn[0], sampler.n_batches)
            else:
                _in_batches(A, penalty, sampler, batch, &lane.state, damping, monotone, n_threads)
    return lane.state.movement


def sweep_together(Storage A, list penalties, Sampler sampler, const double[::1] step, list xs,
                   list residuals, int n_threads):
    """One epoch of single draws for several separable problems on the same vectors.

    Each problem gets the iterates that `sweep` would give it. They take turns on a stretch
    of draws that fits the cache, so A comes from memory once for all of them.
    """
    cdef Py_ssize_t n_lanes = len(xs), t, first = 0, count, spent = 0, cost = mean_cost(A)
    cdef unsigned char[::1] memory = np.empty(n_lanes * sizeof(Lane), dtype=np.uint8)
    cdef Lane* lanes = <Lane*>&memory[0]
    cdef double[::1] x, residual
    for t in range(n_lanes):
        x, residual = xs[t], residuals[t]
        lanes[t] = Lane(<PyObject*><Penalty?>penalties[t],
                        State(&x[0], &residual[0], &step[0], 0, 0), 1, False, NULL)
    cdef int _team = team_size(A.n_stored, <int>min(n_threads, n_lanes))
    cdef Py_ssize_t stretch = min(<Py_ssize_t>SHARED_CACHE, QUANTUM * _team // n_lanes) // cost + 1
    with nogil:
        sampler.draw_epoch()
        while first < sampler.n_batches:
            count = min(stretch, sampler.n_batches - first)
            for t in prange(n_lanes, num_threads=_team):
                _one_by_one(A, lanes + t, &sampler.drawn[first], count)
            spend(&spent, count * cost * n_lanes // _team)
            first += count


def sweep_apart(Storage A, Penalty penalty, Sampler sampler, const double[::1] step,
                double[::1] x, double[:, ::1] residuals, Py_ssize_t n_parts, double gain,
                int n_threads):
    """One epoch of single draws, cut into parts that each own consecutive coordinates.

    Each part has its row of `residuals`, which it moves by `gain` times its changes. If there
    is only one row, they all share it, with no locks. Returns the movement.
    """
    sampler.draw_epoch()
    drawn = np.asarray(sampler.drawn)[:sampler.n_batches]
    # A stable sort of narrow integers takes linear time.
    owners = (drawn * n_parts // len(drawn)).astype(np.min_scalar_type(n_parts))
    cdef Py_ssize_t[::1] ordered = drawn[np.argsort(owners, kind="stable")]
    cdef Py_ssize_t[::1] cuts = np.append(0, np.bincount(owners, minlength=n_parts).cumsum())
    cdef double[::1] trial = np.empty(x.shape[0]) if penalty.bounds else x
    cdef unsigned char[::1] memory = np.empty(n_parts * sizeof(Lane), dtype=np.uint8)
    cdef Lane* lanes = <Lane*>&memory[0]
    cdef bint is_shared = residuals.shape[0] < n_parts
    cdef Py_ssize_t t, turn, first, last, spent = 0
    cdef Py_ssize_t n_turns = mean_cost(A) * A.n_vectors * (8 if is_shared else 1) // QUANTUM + 1
    cdef int _team = <int>min(n_threads, n_parts)
    for t in range(n_parts):
        lanes[t] = Lane(<PyObject*>penalty,
                        State(&x[0], &residuals[0 if is_shared else t, 0], &step[0], 0, 0),
                        gain, is_shared, &trial[0])
    with nogil:
        for turn in range(n_turns):
            for t in prange(n_parts, num_threads=_team, schedule="dynamic"):
                first = cuts[t] + share(cuts[t + 1] - cuts[t], turn, n_turns)
                last = cuts[t] + share(cuts[t + 1] - cuts[t], turn + 1, n_turns)
                _one_by_one(A, lanes + t, &ordered[0] + first, last - first)
            spend(&spent, QUANTUM)
    return sum([lanes[t].state.movement for t in range(n_parts)])
