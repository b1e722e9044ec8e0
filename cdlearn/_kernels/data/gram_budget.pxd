# How many threads may sum a Gram matrix, each in buffers of its own, within the cache budget.

from ..costs cimport NEAR_CACHE


cdef inline bint fits_near_cache(Py_ssize_t size) noexcept nogil:
    """If the triangle of so many dense vectors does, threads share out positions and not strips."""
    return size * size <= 2 * NEAR_CACHE


cdef inline int threads_with_copies(Py_ssize_t size, double capacity, int n_threads) noexcept nogil:
    """The budget holds three matrices of `capacity` vectors. Three of this size come first."""
    cdef double ratio = capacity / max(size, 1)
    return <int>max(min(3 * ratio * ratio - 2, <double>n_threads), 1)


cdef inline int dense_gram_threads(Py_ssize_t size, double capacity, int n_threads) noexcept nogil:
    """A thread's matrix and its panel take less room than a matrix of 160 more vectors."""
    if not fits_near_cache(size):
        return n_threads
    return threads_with_copies(size + 160, capacity, n_threads)
