from libc.stdint cimport uint64_t


cdef class Sampler:
    cdef readonly Py_ssize_t n_coordinates, batch_size, largest_batch
    cdef uint64_t state
    # Batch b of the current epoch is drawn[bounds[b]:bounds[b + 1]].
    cdef Py_ssize_t[::1] drawn, bounds
    cdef Py_ssize_t n_batches

    cdef void draw_epoch(self) noexcept nogil
    cdef double uniform(self) noexcept nogil
    cdef void shuffle_front(self, Py_ssize_t* items, Py_ssize_t count) noexcept nogil
