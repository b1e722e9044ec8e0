# The facts about a machine that the kernels are tuned to. They are fixed, and never asked of the
# processor, so that results repeat. An entry is one double. `work.pxd` has the units of work.

cdef enum:
    # A line of the cache: its bytes, and its entries.
    LINE = 64
    LINE_ENTRIES = LINE // 8
    # Entries that fill the first-level cache, a core's own cache, and its part of the shared one.
    FIRST_CACHE = 1 << 12
    NEAR_CACHE = 1 << 17
    SHARED_CACHE = 1 << 19
    # Entries of a temporary array on the stack. Several fit the first-level cache.
    CHUNK = 256
    # Positions of a packed panel that are multiplied at a time: two strips fit that cache too.
    DEPTH = 64
    # How many steps ahead a scattered read is requested from memory.
    AHEAD = 12


# Nanoseconds on one core. `costs.pyx` defines them.
cdef double DENSE_ENTRY, SPARSE_ENTRY, PRODUCT, GRAM_ENTRY, VECTOR_VISIT, LOSS_ROW, SCORE
cdef double PYTHON_CALL


cdef inline Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    """The room for one thread's n entries. Lines come in pairs, and threads must not share one."""
    return n + 2 * LINE_ENTRIES
