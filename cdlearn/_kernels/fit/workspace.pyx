"""What one running fit owns: its buffers, its share of the cache and threads, and its work."""

from cpython.mem cimport PyMem_RawRealloc

from ..memory cimport allocate, reallocate, release


cdef extern from * nogil:
    """
    #ifdef __linux__
    #include <sys/mman.h>
    #endif
    static void ask_for_large_pages(void* memory, size_t n_bytes) {
    #ifdef MADV_HUGEPAGE
        size_t gap = -(size_t)memory % 65536;
        if (n_bytes >= 1 << 22) madvise((char*)memory + gap, n_bytes - gap, MADV_HUGEPAGE);
    #endif
    }
    """
    # As NumPy does from 4 MiB. With small pages, scattered reads miss the table of addresses.
    void ask_for_large_pages(void* memory, size_t n_bytes)


# In the order of `Tool`.
_NAMES = (
    "working_sets", "screening", "sweeps", "gram", "extrapolation", "newton",
    "conjugate_gradients", "woodbury", "dual_sweeps",
)


cdef class Workspace:
    """It must not be used once an object that has attached an array is gone."""

    def __init__(self, int n_threads, Py_ssize_t gram_capacity):
        self.n_threads, self.gram_capacity = n_threads, gram_capacity
        self.room = 32

    def __dealloc__(self):
        for k in range(self.n_arrays):
            release(self.arrays[k].memory)

    cdef int attach(self, void* owner, size_t n_bytes, size_t width) except -1:
        assert self.n_arrays < <Py_ssize_t>(sizeof(self.arrays) // sizeof(Array))
        self.arrays[self.n_arrays] = Array(<void**>owner, allocate(n_bytes), width)
        ask_for_large_pages(self.arrays[self.n_arrays].memory, n_bytes)
        (<void**>owner)[0] = self.arrays[self.n_arrays].memory
        self.n_arrays += 1
        return 0

    cdef int reserve(self, Py_ssize_t size) except -1 nogil:
        """Lengthen the growing arrays. They keep their entries, but may move."""
        cdef Py_ssize_t k
        cdef void* memory
        if size <= self.room:
            return 0
        size = max(size, self.room + self.room // 2)
        for k in range(self.n_arrays):
            if self.arrays[k].width:
                memory = PyMem_RawRealloc(self.arrays[k].memory, size * self.arrays[k].width)
                if not memory:
                    with gil:
                        raise MemoryError(f"Cannot hold a working set of {size} coordinates.")
                self.arrays[k].memory = self.arrays[k].owner[0] = memory
        self.room = size
        return 0

    cdef int resize(self, void* owner, Py_ssize_t size) except -1 nogil:
        """Give a `fixed` array another size. It keeps its entries, but may move."""
        cdef Py_ssize_t k
        for k in range(self.n_arrays):
            if <void*>self.arrays[k].owner == owner:
                self.arrays[k].memory = reallocate(self.arrays[k].memory, 8 * size)
                self.arrays[k].owner[0] = self.arrays[k].memory
                ask_for_large_pages(self.arrays[k].memory, 8 * size)
        return 0

    cdef void note(self, Tool tool) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.n_used):
            if self.used[k] == tool:
                return
        self.used[self.n_used] = tool
        self.n_used += 1

    @property
    def methods(self):
        """The names of the methods that have run, in order."""
        return tuple([_NAMES[self.used[k]] for k in range(self.n_used)])
