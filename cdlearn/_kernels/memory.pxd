# Memory that needs no GIL, and that tracemalloc still sees.

from cpython.mem cimport PyMem_RawFree, PyMem_RawRealloc


cdef inline void* reallocate(void* memory, size_t n_bytes) except NULL nogil:
    """If it fails, the old memory is still the caller's."""
    memory = PyMem_RawRealloc(memory, n_bytes)
    if not memory:
        with gil:
            raise MemoryError(f"Cannot allocate {n_bytes} bytes.")
    return memory


cdef inline void* allocate(size_t n_bytes) except NULL nogil:
    return reallocate(NULL, n_bytes)


cdef inline void release(void* memory) noexcept nogil:
    PyMem_RawFree(memory)
