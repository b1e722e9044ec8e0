# Memory from `memory.allocate` that can grow.

from cpython.mem cimport PyMem_RawRealloc


cdef inline void* reallocate(void* memory, size_t n_bytes) except NULL nogil:
    """If it fails, the old memory is still the caller's."""
    memory = PyMem_RawRealloc(memory, n_bytes)
    if not memory:
        with gil:
            raise MemoryError(f"Cannot allocate {n_bytes} bytes.")
    return memory
