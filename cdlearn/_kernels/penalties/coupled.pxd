from .penalty cimport Penalty


cdef class SingleBlock(Penalty):
    cdef Py_ssize_t size
    cdef const Py_ssize_t[::1] edge
    cdef double[::1] scratch, spare
