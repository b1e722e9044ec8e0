# Memory that needs no GIL, and that tracemalloc still sees.

from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc


cdef inline void* allocate(size_t n_bytes) except NULL nogil:
    cdef void* memory = PyMem_RawMalloc(n_bytes)
    if not memory:
        with gil:
            raise MemoryError(f"Cannot allocate {n_bytes} bytes.")
    return memory


cdef inline void release(void* memory) noexcept nogil:
    PyMem_RawFree(memory)
