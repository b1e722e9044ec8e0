"""A Cholesky factor that gains or loses a row in O(size**2), which LAPACK's cannot."""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memmove

from ..simd cimport plain_axpy, plain_dot, simd_rotate

# Added to the diagonal, in proportion: it keeps singular matrices just definite.
cdef double DAMPING = 1e-13


cdef class Cholesky:
    """R, upper triangular, with R.T @ R equal to a semidefinite matrix, slightly damped."""

    def __init__(self, Py_ssize_t capacity):
        self.upper = np.empty((capacity, capacity))

    cdef void append(self, double* column, double diagonal) noexcept nogil:
        """Border the matrix with a column, which is overwritten, and a positive diagonal."""
        cdef Py_ssize_t i, n = self.size
        self.solve_lower(column)
        for i in range(n):
            self.upper[i, n] = column[i]
        cdef double pivot = diagonal - plain_dot(column, column, n)
        self.upper[n, n] = sqrt(max(pivot, 0) + DAMPING * diagonal)
        self.size += 1

    cdef void remove(self, Py_ssize_t at) noexcept nogil:
        """Delete a row and column of the matrix; Givens rotations restore the triangle."""
        cdef Py_ssize_t i, first, n = self.size - 1
        cdef double a, b, radius
        for i in range(n + 1):
            first = max(at, i - 1)
            if first < n:
                memmove(&self.upper[i, first], &self.upper[i, first + 1],
                        (n - first) * sizeof(double))
        for i in range(at, n):
            a, b = self.upper[i, i], self.upper[i + 1, i]
            radius = sqrt(a * a + b * b)
            simd_rotate(&self.upper[i, i], &self.upper[i + 1, i], a / radius, b / radius, n - i)
        self.size = n

    cdef void solve_lower(self, double* v) noexcept nogil:
        """v = inv(R.T) @ v"""
        cdef Py_ssize_t i, n = self.size
        for i in range(n):
            v[i] /= self.upper[i, i]
            plain_axpy(&self.upper[i, i] + 1, -v[i], v + i + 1, n - i - 1)

    cdef void solve_in_place(self, double* v) noexcept nogil:
        """v = inv(R.T @ R) @ v"""
        cdef Py_ssize_t i, n = self.size
        self.solve_lower(v)
        for i in range(n - 1, -1, -1):
            v[i] -= plain_dot(&self.upper[i, i] + 1, v + i + 1, n - i - 1)
            v[i] /= self.upper[i, i]
