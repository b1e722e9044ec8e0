cimport cython


cdef enum Tool:
    WORKING_SETS, SCREENING, SWEEPS, GRAM, EXTRAPOLATION, NEWTON, CONJUGATE_GRADIENTS, WOODBURY
    DUAL_SWEEPS, N_TOOLS


cdef struct Array:
    void** owner
    void* memory
    # Bytes for each coordinate of a working set, or zero if the size is fixed.
    size_t width


@cython.final
cdef class Workspace:
    cdef int n_threads
    cdef Py_ssize_t gram_capacity, spent, room, n_arrays, n_used
    cdef Array arrays[192]
    cdef Tool used[<int>N_TOOLS]

    cdef int attach(self, void* owner, size_t n_bytes, size_t width) except -1
    cdef int reserve(self, Py_ssize_t size) except -1 nogil
    cdef int resize(self, void* owner, Py_ssize_t size) except -1 nogil
    cdef void note(self, Tool tool) noexcept nogil


cdef inline int fixed(Workspace workspace, void* owner, Py_ssize_t size) except -1:
    """Point the variable at `owner` to this many unset floats or indices."""
    return workspace.attach(owner, 8 * size, 0)


cdef inline int growing(Workspace workspace, void* owner, Py_ssize_t size=1) except -1:
    """The same, with `size` of them for each coordinate that `reserve` has made room for."""
    return workspace.attach(owner, 8 * size * workspace.room, 8 * size)
