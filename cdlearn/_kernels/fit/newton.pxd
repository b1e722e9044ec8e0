cimport cython

from ..linalg.cholesky cimport Cholesky
from ..penalties.penalty cimport Piece
from .model cimport Model


@cython.final
cdef class Newton:
    cdef Model model
    cdef Cholesky factor
    cdef Piece* pieces
    cdef double* radial
    cdef double* proposal
    cdef double* direction
    cdef double* right
    # The coordinates in the factor, and for each coordinate the penalty's curvature that the
    # factor holds: NaN if it is not there.
    cdef Py_ssize_t* members
    cdef double* factored
    cdef Py_ssize_t version, n_seen
    cdef bint has_radial

    cdef Py_ssize_t expand(self) noexcept nogil
    cdef double cost(self, Py_ssize_t n_free, Py_ssize_t n_changes) noexcept nogil
    cdef int update_factor(self, Py_ssize_t n_free) except -1 nogil
    cdef int refactorise(self, Py_ssize_t n_free) except -1 nogil
    cdef int drop(self, Py_ssize_t at) except -1 nogil
    cdef double smallest_pivot(self, bint may_be_concave) except -1 nogil
    cdef void solve(self, const double* right, double* out) noexcept nogil
    cdef int step(self, double budget) except -1 nogil
    cdef int backtrack(self) except -1 nogil


cdef inline bint is_free(Newton newton, Py_ssize_t i) noexcept nogil:
    """Whether the penalty is smooth about coordinate i, after `expand`."""
    return (newton.pieces[i].lower < newton.model.x[i] < newton.pieces[i].upper
            and newton.model.diagonal[i] > 0)
