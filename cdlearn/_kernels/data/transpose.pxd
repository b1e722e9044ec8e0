cimport cython

from .storage cimport Vectors


@cython.final
cdef class Transpose:
    cdef Vectors source
    cdef readonly Vectors copy
    cdef int n_threads
    cdef bint is_coded
    cdef cython.pymutex lock
    cdef Py_ssize_t filled
    cdef const Py_ssize_t[:, :, :] cuts
    cdef Py_ssize_t[:, ::1] cursors
    cdef Py_ssize_t[::1] missing
    cdef unsigned char[::1] is_held, is_wanted

    cdef int fill(self, const Py_ssize_t* chosen, Py_ssize_t count) except -1 nogil
    cdef Py_ssize_t _reserve(self, const Py_ssize_t* chosen, Py_ssize_t count) noexcept nogil
    cdef int _fill_dense(self, Py_ssize_t count) except -1 nogil
    cdef int _fill_coded(self) except -1 nogil
    cdef int _fill_compressed(self) except -1 nogil
