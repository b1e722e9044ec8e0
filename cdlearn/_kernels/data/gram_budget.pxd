# How many threads may sum a Gram matrix, each in buffers of its own, within the cache budget.

cdef enum:
    # With up to this many dense vectors, threads share out the positions, and not the strips.
    FEW_VECTORS = 512


cdef inline int threads_with_copies(Py_ssize_t size, double capacity, int n_threads) noexcept nogil:
    """The budget holds three matrices of `capacity` vectors. Three of this size come first."""
    cdef double ratio = capacity / max(size, 1)
    return <int>max(min(3 * ratio * ratio - 2, <double>n_threads), 1)


cdef inline int dense_gram_threads(Py_ssize_t size, double capacity, int n_threads) noexcept nogil:
    """A thread's matrix and its panel take less room than a matrix of 160 more vectors."""
    if size > FEW_VECTORS:
        return n_threads
    return threads_with_copies(size + 160, capacity, n_threads)
