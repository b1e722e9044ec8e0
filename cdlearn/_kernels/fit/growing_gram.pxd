cimport cython

from ..linalg.cholesky cimport Square
from ..losses.predictor cimport Hessian
from .design cimport DesignView
from .problem cimport CompiledProblem
from .working_set cimport WorkingSet
from .workspace cimport Workspace


@cython.final
cdef class GrowingGram:
    cdef CompiledProblem problem
    cdef DesignView design
    cdef Workspace workspace
    cdef WorkingSet working_set
    cdef Hessian hessian
    cdef Square matrix
    # How many leading coordinates it holds, and a count of the times that those have changed.
    cdef Py_ssize_t size, version
    cdef bint is_sketch
    # The rows that it sums over, their weights and the square roots of those.
    cdef Py_ssize_t n_rows
    cdef Py_ssize_t* rows
    cdef double* weights
    cdef double* sqrt_weights
    cdef double total_weight
    cdef double* sums
    cdef double* column
    cdef Py_ssize_t* ids
    # The rows that the Hessian has not left out.
    cdef Py_ssize_t n_curved

    cdef void clear(self) noexcept nogil
    cdef void compact(self) noexcept nogil
    cdef double cost(self, Py_ssize_t known, Py_ssize_t n_rows) noexcept nogil
    cdef bint may_sample(self) noexcept nogil
    cdef void choose_rows(self, Py_ssize_t n_wanted) noexcept nogil
    cdef Py_ssize_t extend(self, const double* sums, const double* diagonal, Py_ssize_t n_wanted,
                           bint is_by_rows) except -1 nogil
    cdef bint agrees_with(self, const double* diagonal, Py_ssize_t known) noexcept nogil
    cdef void complete(self, const double* diagonal, Py_ssize_t known) noexcept nogil
    cdef int extend_by_columns(self) except -1 nogil
    cdef int extend_at_once(self, const double* sums, bint is_by_rows) except -1 nogil


cdef inline double* gram_row(GrowingGram gram, Py_ssize_t i) noexcept nogil:
    return gram.matrix.values + i * gram.matrix.stride
