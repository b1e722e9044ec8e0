"""Sweeps over the sparse rows of a dual problem, on several threads, that repeat exactly.

Neighbouring rows form buckets, which are shuffled in each epoch and dealt to lanes. A lane moves
its own copy of the residual by `gain` times each change, to stand for what the other lanes do, and
after each round their changes are added up. See Ioannou, Mendler-Duenner and Parnell, "SySCD: A
System-Aware Parallel Coordinate Descent Algorithm".

There the gain is the number of lanes, and every round descends. But what all lanes correct at once
still settles over a few rounds if the gain is over half of that, and the rest then converges nearly
as in a serial sweep. So the safe gain is used only once an epoch has moved more than the last.
"""

import numpy as np

cimport cython
from cython.parallel cimport prange
from libc.math cimport INFINITY
from libc.string cimport memcpy

from ..costs cimport CHUNK, LONG_ROW, NEAR_CACHE, SHARED_CACHE, lanes_repaid, padded, rounds_repaid
from ..data.storage cimport (
    Compressed, Compressed32x32, Compressed32x64, Compressed64x32, Compressed64x64, entry,
    gradient, gradient_before, mean_cost, move, prefetch,
)
from ..simd cimport simd_prefetch
from ..work cimport QUANTUM, share, spend

from .samplers import Shuffled

# The gain over the number of lanes.
cdef double GAIN_SHARE = 0.65


cdef enum:
    # `settle` visits one in this many of a lane's rows.
    SETTLING = 16


def count_lanes(Vectors rows, int n_threads, double n_bytes) -> int:
    """As many as the threads, the work and `n_bytes` for their copies allow."""
    cdef double work = mean_cost(rows) * rows.n_vectors, size = rows.length + 2
    return lanes_repaid(work, size, min(n_threads, n_bytes / (8 * size)))


cdef class BucketSweeps:
    """A subclass gives the `step` of one row. The rows must be compressed."""

    def __init__(self, Vectors rows, int n_lanes, seed):
        cdef Py_ssize_t size = rows.length + 2, work = mean_cost(rows) * rows.n_vectors
        self.rows, self.n_lanes, self.bucket_size = rows, n_lanes, 1
        # Rows are drawn singly if they are long, or if all of them stay in the cache.
        if rows.n_stored > SHARED_CACHE and mean_cost(rows) < LONG_ROW:
            self.bucket_size = LINE_ENTRIES
        self.sampler = Shuffled((rows.n_vectors - 1) // self.bucket_size + 1, 1, seed)
        self.n_rounds = <Py_ssize_t>rounds_repaid(work, size, n_lanes)
        self.gain = max(1, n_lanes * GAIN_SHARE)
        # A lone lane needs no copy.
        self.copies = np.empty((n_lanes * (n_lanes > 1), padded(size)))
        self.progress, self.last_progress = np.empty(n_lanes), INFINITY

    cdef void request(self, Py_ssize_t i) noexcept nogil:
        """Prefetch what `step` reads of row i."""

    cdef void expand(self, Bucket* bucket) noexcept nogil:
        """If it `expands`, this hears the bucket's `products` before any of its steps."""

    cdef double step(self, Bucket* bucket, Py_ssize_t i, double product) noexcept nogil:
        """Move row i's variable, given its product with the residual, and return the change."""
        return 0

    cdef double sweep(self, double* residual, Py_ssize_t n_epochs) except? -1 nogil:
        """Update the residual in place, and return the last epoch's `progress`."""
        cdef int lane, n_lanes = self.n_lanes
        cdef Py_ssize_t _epoch, turn, n_buckets = self.sampler.n_coordinates
        cdef Py_ssize_t size = self.rows.length + 2, n_rounds = self.n_rounds
        cdef Py_ssize_t work = mean_cost(self.rows) * self.rows.n_vectors // n_lanes
        # A round is cut into turns, between which Ctrl-C is heard.
        cdef Py_ssize_t n_turns = 8 * work // n_rounds // <Py_ssize_t>QUANTUM + 1
        cdef Py_ssize_t n_shares = n_rounds * n_turns * n_lanes
        cdef double progress = 0
        for lane in prange(n_lanes, num_threads=n_lanes, schedule="static"):
            if n_lanes > 1:
                memcpy(&self.copies[lane, 0], residual, size * sizeof(double))
        for _epoch in range(n_epochs):
            self.sampler.draw_epoch()
            progress = 0
            for turn in range(n_rounds * n_turns):
                for lane in prange(n_lanes, num_threads=n_lanes, schedule="static"):
                    self.progress[lane] = _sweep_any(
                        self, share(n_buckets, turn * n_lanes + lane, n_shares),
                        share(n_buckets, turn * n_lanes + lane + 1, n_shares),
                        &self.copies[lane, 0] if n_lanes > 1 else residual)
                for lane in range(n_lanes):
                    progress += self.progress[lane]
                if n_lanes > 1 and (turn + 1) % n_turns == 0:
                    for lane in prange(n_lanes, num_threads=n_lanes, schedule="static"):
                        _merge(self, residual, share(size, lane, n_lanes),
                               share(size, lane + 1, n_lanes))
                spend(&self.spent, 4 * work * n_lanes // (n_rounds * n_turns))
            if progress > self.last_progress:
                self.gain = n_lanes
            self.last_progress, self.squares = progress, NULL
        return progress

    cdef int settle(self, double* residual) except -1 nogil:
        """After lanes have swept, visit their last rows again, serially.

        Lanes leave an error along the directions that all rows share. It adds little to the
        objective, but much to the primal gradient. Any few rows take it out.
        """
        cdef Py_ssize_t n_buckets = self.sampler.n_coordinates
        cdef Py_ssize_t cost = self.bucket_size * mean_cost(self.rows)
        cdef Py_ssize_t count = min(n_buckets // (<Py_ssize_t>SETTLING * self.n_lanes),
                                    <Py_ssize_t>QUANTUM // 4 // cost)
        cdef double gain = self.gain
        if self.n_lanes > 1:
            self.gain = 1
            _sweep_any(self, n_buckets - count, n_buckets, residual)
            self.gain = gain
        return spend(&self.spent, count * cost)


cdef void _merge(BucketSweeps sweeps, double* residual, Py_ssize_t first,
                 Py_ssize_t last) noexcept nogil:
    """On these positions, add the lanes' changes to the residual, and hand that back to them."""
    cdef double excess[<int>CHUNK]
    cdef double weight = 1 / sweeps.gain
    cdef const double* copy
    cdef Py_ssize_t j, count, lane
    while first < last:
        count = min(<Py_ssize_t>CHUNK, last - first)
        for lane in range(sweeps.n_lanes):
            copy = &sweeps.copies[lane, first]
            for j in range(count):
                excess[j] = (excess[j] if lane else 0) + (copy[j] - residual[first + j])
        for j in range(count):
            residual[first + j] += weight * excess[j]
        for lane in range(sweeps.n_lanes):
            memcpy(&sweeps.copies[lane, first], residual + first, count * sizeof(double))
        first += count


cdef double _sweep_any(BucketSweeps sweeps, Py_ssize_t first, Py_ssize_t last,
                       double* residual) noexcept nogil:
    if sweeps.rows.value_size == 8 and sweeps.rows.index_size == 4:
        return _sweep_lane(<Compressed64x32>sweeps.rows, sweeps, first, last, residual)
    if sweeps.rows.value_size == 8:
        return _sweep_lane(<Compressed64x64>sweeps.rows, sweeps, first, last, residual)
    if sweeps.rows.index_size == 4:
        return _sweep_lane(<Compressed32x32>sweeps.rows, sweeps, first, last, residual)
    return _sweep_lane(<Compressed32x64>sweeps.rows, sweeps, first, last, residual)


cdef double _sweep_lane(Compressed A, BucketSweeps sweeps, Py_ssize_t first, Py_ssize_t last,
                        double* residual) noexcept nogil:
    """The buckets in these places of the epoch's order."""
    cdef const Py_ssize_t* drawn = &sweeps.sampler.drawn[0]
    cdef Py_ssize_t b, k, i, mask, upcoming, size = sweeps.bucket_size, end = A.n_vectors - 1
    cdef double product, change, gain = sweeps.gain
    cdef bint is_far = size > 1 and A.length > NEAR_CACHE
    cdef Bucket bucket
    bucket.progress = 0
    for b in range(first, last):
        upcoming = size * drawn[min(b + 6, last - 1)]
        _request(A, sweeps, upcoming)
        if size > 1:
            # A bucket's numbers may straddle two lines of the cache.
            _request(A, sweeps, min(upcoming + size - 1, end))
        prefetch(A, size * drawn[min(b + 3, last - 1)])
        upcoming = size * drawn[min(b + (1 if size > 1 else 2), last - 1)]
        bucket.first = size * drawn[b]
        bucket.count = min(size, A.n_vectors - bucket.first)
        if sweeps.expands:
            for k in range(bucket.count):
                bucket.products[k] = gradient_before(A, bucket.first + k, min(upcoming + k, end),
                                                     residual)
                if sweeps.squares:
                    sweeps.squares[bucket.first + k] += _squared_norm(A, bucket.first + k)
            sweeps.expand(&bucket)
        # Neighbours are often alike, and then one fixed order among them would be slow.
        mask = b & (size - 1) if bucket.count == size else 0
        for k in range(bucket.count):
            i = bucket.first + (k ^ mask)
            if sweeps.expands:
                if is_far:
                    _request_residual(A, min(upcoming + k, end), residual)
                product = gradient(A, i, residual) if k else bucket.products[mask]
            else:
                if is_far:
                    _request_residual(A, bucket.first + ((k + 1) ^ mask) if k + 1 < bucket.count
                                      else min(upcoming + ((b + 1) & (size - 1)), end), residual)
                product = gradient_before(A, i, min(upcoming + k, end), residual)
            change = sweeps.step(&bucket, i, product)
            if change != 0:
                move(A, i, gain * change, residual)
    return bucket.progress


cdef inline double _squared_norm(Compressed A, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t k
    cdef double total = 0
    for k in range(A.start[i], A.stop[i]):
        total += entry(A, i, k) * entry(A, i, k)
    return total


cdef inline void _request_residual(Compressed A, Py_ssize_t i,
                                   const double* residual) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(A.start[i], A.stop[i]):
        simd_prefetch(residual + A.indices[k])


cdef inline void _request(Vectors A, BucketSweeps sweeps, Py_ssize_t i) noexcept nogil:
    simd_prefetch(A.start + i)
    simd_prefetch(A.stop + i)
    if A.multiple:
        simd_prefetch(A.multiple + i)
        simd_prefetch(A.overlap + i)
    sweeps.request(i)


@cython.final
cdef class BoxedSweeps(BucketSweeps):
    """For |A.T @ x|**2 / 2 plus a `BoxedQuadratic`. An empty row stays where it is."""

    cdef const double[::1] squared_norms, target, curvature, lower, upper
    cdef double[::1] x

    def __init__(self, Vectors rows, squared_norms, penalty, int n_lanes, seed):
        super().__init__(rows, n_lanes, seed)
        self.squared_norms = squared_norms
        self.target, self.curvature, self.lower, self.upper = penalty.arrays

    def run(self, double[::1] x, double[::1] residual, Py_ssize_t n_epochs) -> float:
        """Update x and the residual in place, and return the last epoch's movement."""
        cdef double movement
        self.x = x
        with nogil:
            movement = self.sweep(&residual[0], n_epochs)
            self.settle(&residual[0])
        return movement

    cdef void request(self, Py_ssize_t i) noexcept nogil:
        simd_prefetch(&self.x[i])
        simd_prefetch(&self.squared_norms[i])
        simd_prefetch(&self.target[i])
        simd_prefetch(&self.curvature[i])
        simd_prefetch(&self.lower[i])
        simd_prefetch(&self.upper[i])

    cdef double step(self, Bucket* bucket, Py_ssize_t i, double product) noexcept nogil:
        cdef double old = self.x[i], square = self.squared_norms[i], own = self.curvature[i]
        if square == 0:
            return 0
        cdef double length = 1 / lane_curvature(own, square, self.gain)
        cdef double new = old - length * (product + (own * old - self.target[i]))
        self.x[i] = new = min(max(new, self.lower[i]), self.upper[i])
        bucket.progress += square * (new - old) * (new - old)
        return new - old
