"""A sweep over long sparse vectors, in which each thread owns a range of the positions.

A thread's part of the residual then stays in its own cache. The threads meet once for each
small batch, to add up their parts of its gradients. Each then takes the same steps on its own
copy of x, so the result depends on the number of ranges, and not on the threads that run them.

If another process holds a core, each meeting waits for the scheduler, and one thread is many
times faster. A clock decides that, which changes no digit.
"""

import numpy as np

from cpython.ref cimport PyObject
from cpython.time cimport perf_counter
from cython.parallel cimport parallel, prange

from .batches cimport State, look_ahead
from .samplers cimport Sampler
from ..data.storage cimport Compressed, gradient_before, mean_cost, move
from ..penalties.penalty cimport Penalty
from ..work cimport share, spend


cpdef enum:
    LARGEST_BATCH = 32
    # Batches between two looks at the clock.
    STRETCH = 8


cdef struct Lane:
    # One thread's part of the vectors, and its copies of x and of the residual's last two entries.
    PyObject* vectors
    State state
    double drift, overlap
    # Its parts of the gradients. It writes one batch's while the others read the one before.
    double sums[2][LARGEST_BATCH]
    double _padding[16]


def split_positions(Compressed A, int n_parts) -> list:
    """Views of the sorted vectors, uncentred, on ranges of positions with about equal entries."""
    cdef Py_ssize_t i, k, part, bound, stride = A.n_vectors // 128 + 1
    parts = A.parts
    sample = np.sort(np.concatenate(
        [parts.indices[A.start[i]:A.stop[i]] for i in range(0, A.n_vectors, stride)] + [[0]]
    ))
    edges = np.array([parts.start] * n_parts + [parts.stop])
    cdef Py_ssize_t[:, ::1] edge = edges
    for part in range(1, n_parts):
        bound = sample[share(len(sample), part, n_parts)]
        for i in prange(A.n_vectors, nogil=True, num_threads=n_parts):
            # The proportional place is nearly right, and reads less memory than bisection.
            k = A.start[i] + share(A.stop[i] - A.start[i], part, n_parts)
            while k > A.start[i] and A.indices[k - 1] >= bound:
                k = k - 1
            while k < A.stop[i] and A.indices[k] < bound:
                k = k + 1
            edge[part, i] = k
    return [A.replace(start=edges[part], stop=edges[part + 1], multiple=None, overlap=None)
            for part in range(n_parts)]


cdef void _take_turn(Compressed A, Penalty penalty, Lane* lanes, int n_lanes, Lane* lane,
                     const Py_ssize_t* drawn, Py_ssize_t n_drawn, Py_ssize_t size,
                     Py_ssize_t batch) noexcept nogil:
    """Apply the batch before this one to a lane, and then sum its part of this one's gradients."""
    cdef Py_ssize_t k, i, upcoming, first = batch * size
    cdef double* x = lane.state.x
    cdef const double* step = lane.state.step
    cdef double slope, new, change, drift = lane.drift, overlap = lane.overlap
    cdef int other
    for k in range(max(first - size, 0), min(first, n_drawn)):
        i = drawn[k]
        slope = -A.overlap[i] * drift - A.multiple[i] * overlap if A.multiple else 0
        for other in range(n_lanes):
            slope += lanes[other].sums[(batch + 1) % 2][k - first + size]
        new = penalty.prox(i, x[i] - step[i] * slope, step[i])
        change, x[i] = new - x[i], new
        if change != 0:
            move(<Compressed>lane.vectors, i, change, lane.state.residual)
            lane.state.movement += change * change / step[i]
            if A.multiple:
                lane.drift += change * A.multiple[i]
                lane.overlap += change * (A.overlap[i] - A.multiple[i] * A.direction_square)
    for k in range(first, min(first + size, n_drawn)):
        upcoming = look_ahead(<Compressed>lane.vectors, drawn + k, n_drawn - k, &lane.state)
        lane.sums[batch % 2][k - first] = gradient_before(<Compressed>lane.vectors, drawn[k],
                                                          upcoming, lane.state.residual)


def split_sweep(Compressed A, list parts, Penalty penalty, Sampler sampler, Py_ssize_t size,
                const double[::1] step, double[::1] x, double[::1] residual):
    """One epoch of the sampler's single draws, `size` at a time. Returns the movement.

    `parts` is the result of `split_positions`. The steps need not be safe for such batches: the
    caller must check that the objective fell.
    """
    cdef int t, n_lanes = len(parts)
    cdef double[:, ::1] xs = np.tile(x, (n_lanes, 1))
    cdef unsigned char[::1] memory = np.zeros(n_lanes * sizeof(Lane), dtype=np.uint8)
    cdef Lane* lanes = <Lane*>&memory[0]
    for t in range(n_lanes):
        lanes[t].vectors = <PyObject*><Compressed?>parts[t]
        lanes[t].state = State(&xs[t, 0], &residual[0], &step[0], 0, 0)
        lanes[t].drift, lanes[t].overlap = residual[A.length], residual[A.length + 1]
    cdef Py_ssize_t n_drawn = sampler.n_batches, n_turns = (n_drawn + size - 1) // size + 1
    cdef Py_ssize_t first = 0, last, batch, spent = 0
    cdef double started = 0, serial_time = 0
    cdef int team = 1
    with nogil:
        sampler.draw_epoch()
        while first < n_turns:
            last = min(first + <Py_ssize_t>STRETCH, n_turns)
            with parallel(num_threads=team):
                for batch in range(first, last):
                    for t in prange(n_lanes, schedule="static"):
                        _take_turn(A, penalty, lanes, n_lanes, lanes + t, &sampler.drawn[0],
                                   n_drawn, size, batch)
            # The first stretch is cold, and the second sets the pace that a team must keep up.
            if first == 0:
                started = perf_counter()
            elif first == STRETCH:
                serial_time, team = (perf_counter() - started) / (last - first), n_lanes
            elif perf_counter() - started > serial_time * (last + 4 * <Py_ssize_t>STRETCH):
                team = 1
            spend(&spent, (last - first) * size * mean_cost(A))
            first = last
    x[:] = xs[0]
    residual[A.length], residual[A.length + 1] = lanes[0].drift, lanes[0].overlap
    return lanes[0].state.movement
