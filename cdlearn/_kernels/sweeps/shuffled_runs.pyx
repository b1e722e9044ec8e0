"""A random order for data that comes from memory."""

cimport cython

from .samplers cimport Sampler

from .samplers import Shuffled


@cython.final
cdef class ShuffledRuns(Sampler):
    """Single draws in runs of neighbours. Unlike in `Runs`, each epoch has a new order."""

    cdef Sampler runs
    cdef Py_ssize_t run_length

    def __init__(self, n_coordinates, run_length, seed):
        super().__init__(n_coordinates, 1, seed)
        self.runs = Shuffled((n_coordinates + run_length - 1) // run_length, 1, seed)
        self.run_length = run_length

    cdef void draw_epoch(self) noexcept nogil:
        cdef Py_ssize_t k, i, first, count = 0
        self.runs.draw_epoch()
        for k in range(self.runs.n_coordinates):
            first = self.runs.drawn[k] * self.run_length
            for i in range(first, min(first + self.run_length, self.n_coordinates)):
                self.drawn[count] = i
                count += 1
