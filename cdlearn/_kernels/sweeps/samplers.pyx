"""Which coordinates are updated together, and in what order, an epoch at a time."""

import numpy as np

cimport cython
from libc.math cimport log1p, sqrt
from libc.string cimport memcpy


cdef class Sampler:
    """The cyclic order: consecutive batches, the same in every epoch."""

    def __init__(self, Py_ssize_t n_coordinates, Py_ssize_t batch_size, uint64_t seed):
        self.n_coordinates, self.batch_size, self.state = n_coordinates, batch_size, seed
        self.largest_batch = batch_size
        self.n_batches = (n_coordinates + batch_size - 1) // batch_size
        self.drawn = np.arange(self.n_batches * batch_size, dtype=np.intp)
        self.bounds = np.arange(self.n_batches + 1, dtype=np.intp) * batch_size
        self.bounds[self.n_batches] = n_coordinates

    cdef void draw_epoch(self) noexcept nogil:
        pass

    cdef double uniform(self) noexcept nogil:
        """A draw from [0, 1): SplitMix64, whose whole state is one number."""
        self.state += 0x9E3779B97F4A7C15ULL
        cdef uint64_t z = self.state
        z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
        z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
        return <long long>((z ^ (z >> 31)) >> 11) * (1.0 / 9007199254740992.0)

    cdef void shuffle_front(self, Py_ssize_t* items, Py_ssize_t count) noexcept nogil:
        """Bring `count` random items to the front: a partial Fisher-Yates shuffle."""
        cdef Py_ssize_t k, other
        for k in range(count):
            other = k + <Py_ssize_t>(Sampler.uniform(self) * (self.n_coordinates - k))
            items[k], items[other] = items[other], items[k]

    def next_epoch(self) -> list:
        """Draw an epoch and return its batches."""
        self.draw_epoch()
        return [np.array(self.drawn[self.bounds[b]:self.bounds[b + 1]])
                for b in range(self.n_batches)]

    def next_epoch_in_parts(self, Py_ssize_t most):
        """Draw an epoch, and yield it in parts of at most `most` draws, or else of one batch.

        A part is the coordinates that it holds, and a sampler that replays it on those alone.
        """
        self.draw_epoch()
        drawn, bounds = np.asarray(self.drawn), np.asarray(self.bounds)[:self.n_batches + 1]
        cdef Py_ssize_t first = 0, last
        while first < self.n_batches:
            last = max(first + 1, np.searchsorted(bounds, bounds[first] + most, "right") - 1)
            held, places = np.unique(drawn[bounds[first]:bounds[last]], return_inverse=True)
            if len(held):
                cuts = bounds[first:last + 1] - bounds[first]
                yield held, Replayed(len(held), places, cuts, self.largest_batch)
            first = last


@cython.final
cdef class Replayed(Sampler):
    """The same given batches in every epoch."""

    def __init__(self, n_coordinates, drawn, bounds, largest_batch):
        self.n_coordinates, self.drawn, self.bounds = n_coordinates, drawn, bounds
        self.batch_size = self.largest_batch = largest_batch
        self.n_batches = len(bounds) - 1


@cython.final
cdef class Shuffled(Sampler):
    """A new permutation in each epoch, cut into batches."""

    cdef void draw_epoch(self) noexcept nogil:
        self.shuffle_front(&self.drawn[0], self.n_coordinates)


@cython.final
cdef class Nice(Sampler):
    """Each batch is uniform over the subsets of its size, whatever came before."""

    cdef Py_ssize_t[::1] pool

    def __init__(self, n_coordinates, batch_size, seed):
        super().__init__(n_coordinates, batch_size, seed)
        self.pool = np.arange(n_coordinates, dtype=np.intp)
        self.bounds[self.n_batches] = self.drawn.shape[0]

    cdef void draw_epoch(self) noexcept nogil:
        cdef Py_ssize_t batch
        for batch in range(self.n_batches):
            self.shuffle_front(&self.pool[0], self.batch_size)
            memcpy(&self.drawn[self.bounds[batch]], &self.pool[0],
                   self.batch_size * sizeof(Py_ssize_t))


@cython.final
cdef class Independent(Sampler):
    """Each coordinate joins each batch on a coin toss, so batch_size is only the mean."""

    def __init__(self, n_coordinates, batch_size, seed):
        super().__init__(n_coordinates, batch_size, seed)
        self.largest_batch = n_coordinates
        # An epoch's size is binomial; the chance that it overflows this is below 1e-40.
        cdef Py_ssize_t mean = self.drawn.shape[0]
        self.drawn = np.empty(mean + <Py_ssize_t>(15 * sqrt(mean)) + 100, dtype=np.intp)

    cdef void draw_epoch(self) noexcept nogil:
        cdef double log_miss = log1p(-<double>self.batch_size / self.n_coordinates), i
        cdef Py_ssize_t batch, count = 0
        for batch in range(self.n_batches):
            i = -1
            while count < self.drawn.shape[0]:
                # The gaps between heads are geometric, so a batch costs O(batch_size).
                i += 1 + <Py_ssize_t>(log1p(-self.uniform()) / log_miss)
                if i >= self.n_coordinates:
                    break
                self.drawn[count] = <Py_ssize_t>i
                count += 1
            self.bounds[batch + 1] = count


@cython.final
cdef class Weighted(Sampler):
    """A batch is batch_size draws from given probabilities, with repeats dropped."""

    cdef const double[::1] cumulative
    cdef const Py_ssize_t[::1] guide
    cdef unsigned char[::1] in_batch

    def __init__(self, probabilities, batch_size, seed):
        n = len(probabilities)
        super().__init__(n, batch_size, seed)
        cumulative = np.cumsum(probabilities)
        cumulative /= cumulative[n - 1]
        self.cumulative = cumulative
        # Where the search for a draw in [k / n, (k + 1) / n) starts: O(1) steps on average.
        self.guide = np.searchsorted(cumulative, np.arange(n) / n, side="right")
        self.in_batch = np.zeros(n, dtype=np.uint8)

    cdef void draw_epoch(self) noexcept nogil:
        cdef Py_ssize_t batch, _draw, i, k, count = 0
        cdef double level
        for batch in range(self.n_batches):
            for _draw in range(self.batch_size):
                level = self.uniform()
                i = self.guide[<Py_ssize_t>(level * self.n_coordinates)]
                while self.cumulative[i] <= level:
                    i += 1
                if not self.in_batch[i]:
                    self.in_batch[i] = True
                    self.drawn[count] = i
                    count += 1
            self.bounds[batch + 1] = count
            for k in range(self.bounds[batch], count):
                self.in_batch[self.drawn[k]] = False


@cython.final
cdef class Runs(Sampler):
    """Single draws in runs of neighbours, which come from memory as fast as a scan.

    The runs are shuffled once, and every epoch has that order.
    """

    def __init__(self, n_coordinates, run_length, seed):
        super().__init__(n_coordinates, 1, seed)
        n_runs = (n_coordinates + run_length - 1) // run_length
        [runs] = Shuffled(n_runs, n_runs, seed).next_epoch()
        order = (run_length * runs[:, None] + np.arange(run_length)).ravel()
        self.drawn = order[order < n_coordinates]


@cython.final
cdef class Mirrored(Sampler):
    """One epoch of another sampler and then its reverse, which makes a linear sweep symmetric."""

    def __init__(self, Sampler other):
        super().__init__(other.n_coordinates, other.batch_size, 0)
        other.draw_epoch()
        bounds, count = np.asarray(other.bounds), other.bounds[other.n_batches]
        drawn = np.asarray(other.drawn)[:count]
        self.largest_batch, self.n_batches = other.largest_batch, 2 * other.n_batches
        self.drawn = np.concatenate([drawn, drawn[::-1]])
        self.bounds = np.concatenate([bounds, 2 * count - bounds[::-1][1:]])
