cimport cython

from ..certificate cimport Certificate
from ..fit.problem cimport CompiledProblem


@cython.final
cdef class FloatList:
    cdef double* values
    cdef Py_ssize_t size, room

    cdef int reserve(self, Py_ssize_t count) except -1 nogil
    cdef int extend(self, const double* values, Py_ssize_t count) except -1 nogil


@cython.final
cdef class Recorder:
    cdef CompiledProblem problem
    cdef FloatList history, certificates, endings, intercepts, held_out, places, values

    cdef int add_round(self, Certificate* certificate, Py_ssize_t n_epochs) except -1 nogil
    cpdef int add_point(self, Certificate certificate, int reason, Py_ssize_t n_epochs,
                        const Py_ssize_t[::1] rows) except -1 nogil
