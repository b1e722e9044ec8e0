# The sizes that the kernels are tuned to. They are fixed, and never asked of the processor, so that
# results repeat. An entry is one double. `work.pxd` has the units in which work is shared out.

from libc.math cimport sqrt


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


# `costs.pyx` defines these, so they can be tuned without compiling the kernels that read them.
cdef double DENSE_ENTRY, SPARSE_ENTRY, PRODUCT, GRAM_ENTRY, VECTOR_VISIT, LOSS_ROW, SCORE
cdef double PYTHON_CALL, DENSE_SWEEPS, KRYLOV_SWEEPS, BLOCK_ITERATIONS, LANE_WORK, SWEEP_WORK
cdef Py_ssize_t SKETCH_ROWS, AMPLE_ROWS, SPARSE_SKETCH_ROWS, RUN_ENTRIES, MANY_COLUMNS
cdef Py_ssize_t POSITIONS_FOR_A_VECTOR, WORTH_KEEPING, PRODUCT_GAIN, LONG_ROW
cdef double SATURATED, LOOKAHEAD, TALL, LOOSE_ROUND, GRADUAL
cdef double TIGHTEST_STEP, LOOSEST_STEP, STEEP, LEVEL


cdef inline Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    """The room for one thread's n entries. Lines come in pairs, and threads must not share one."""
    return n + 2 * LINE_ENTRIES


cdef inline int lanes_repaid(double work, double length, double most) noexcept nogil:
    """How many threads should sweep `work` entries, each on its copy of a residual this long."""
    return <int>max(1, min(most, work / (SWEEP_WORK * length), work / (2 * LANE_WORK)))


cdef inline double rounds_repaid(double work, double length, int n_lanes) noexcept nogil:
    """How often they should add up their changes, which takes a pass over the residual."""
    return max(2, min(sqrt(work / n_lanes / length) + 0.7, work / n_lanes / LANE_WORK))
