"""Cholesky factors and triangular solves, for Python. Every matrix has contiguous rows."""

from cython.parallel cimport prange

from ..work cimport team_size
from .definite cimport factorise, solve_lower, solve_upper


def factorise_in_place(double[:, ::1] matrix, int n_threads):
    """Read the lower triangle, and write over the upper one an R with R.T @ R equal to it."""
    with nogil:
        factorise(&matrix[0, 0], matrix.shape[0], matrix.shape[0], n_threads)


def substitute(const double[:, :] upper, double[:, :] rights, bint forwards, int n_threads):
    """Replace each row v of `rights` by inv(R.T) @ v if `forwards`, else by inv(R) @ v."""
    cdef Py_ssize_t n = upper.shape[0], stride = upper.strides[0] // sizeof(double), k
    cdef int _team = team_size(n * n * (rights.shape[0] - 1) // 4, n_threads)
    for k in prange(rights.shape[0], num_threads=_team, nogil=True):
        if forwards:
            solve_lower(&upper[0, 0], n, stride, &rights[k, 0])
        else:
            solve_upper(&upper[0, 0], n, stride, &rights[k, 0])
