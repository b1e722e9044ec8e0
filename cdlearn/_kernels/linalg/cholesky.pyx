"""A Cholesky factor that gains or loses a row in O(size**2), which LAPACK's cannot."""

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memmove

from ..memory cimport allocate, release
from ..simd cimport plain_dot, simd_rotate
from .definite cimport factorise, solve_factored, solve_lower

# Added to the diagonal, in proportion: it keeps singular matrices just definite.
cdef double DAMPING = 1e-13


cdef class Square:
    """A square matrix that can grow without the GIL."""

    def __dealloc__(self):
        release(self.values)

    cdef int reserve(self, Py_ssize_t size, Py_ssize_t n_kept, Py_ssize_t most) except -1 nogil:
        """Make room for `size` rows, and some to spare within `most`. Keep the first `n_kept`."""
        if size <= self.stride:
            return 0
        # With an odd stride, the entries of a column do not compete for the same cache lines.
        cdef Py_ssize_t i, stride = max(size, min(size + size // 2, most)) | 1
        cdef double* values = <double*>allocate(stride * stride * sizeof(double))
        for i in range(n_kept):
            memcpy(values + i * stride, self.values + i * self.stride, n_kept * sizeof(double))
        release(self.values)
        self.values, self.stride = values, stride
        return 0


cdef class Cholesky:
    """R, upper triangular, with R.T @ R equal to a symmetric matrix plus a diagonal.

    That diagonal is tiny if the matrix is semidefinite, and otherwise makes it definite.
    """

    def __init__(self, Py_ssize_t capacity):
        self.upper = Square()
        self.upper.reserve(capacity, 0, capacity)

    cdef int restart(self, Py_ssize_t size, int n_threads) except -1 nogil:
        """Start afresh, from a matrix whose lower triangle the caller has put in `upper`."""
        cdef Py_ssize_t i
        cdef double* values = self.upper.values
        for i in range(size):
            values[i * (self.upper.stride + 1)] *= 1 + DAMPING
        self.size = size
        return factorise(values, size, self.upper.stride, n_threads)

    cdef void append(self, double* column, double diagonal) noexcept nogil:
        """Border the matrix with a column, which is overwritten, and a non-zero diagonal."""
        cdef Py_ssize_t i, n = self.size, stride = self.upper.stride
        solve_lower(self.upper.values, n, stride, column)
        for i in range(n):
            self.upper.values[i * stride + n] = column[i]
        cdef double pivot = diagonal - plain_dot(column, column, n)
        self.upper.values[n * (stride + 1)] = sqrt(fabs(pivot) + DAMPING * fabs(diagonal))
        self.size += 1

    cdef void remove(self, Py_ssize_t at) noexcept nogil:
        """Delete a row and column of the matrix; Givens rotations restore the triangle."""
        cdef Py_ssize_t i, first, n = self.size - 1, stride = self.upper.stride
        cdef double* entry
        cdef double radius
        for i in range(n + 1):
            first = max(at, i - 1)
            entry = self.upper.values + i * stride + first
            memmove(entry, entry + 1, (n - first) * sizeof(double))
        for i in range(at, n):
            entry = self.upper.values + i * (stride + 1)
            radius = sqrt(entry[0] ** 2 + entry[stride] ** 2)
            simd_rotate(entry, entry + stride, entry[0] / radius, entry[stride] / radius, n - i)
        self.size = n

    cdef void solve_in_place(self, double* v) noexcept nogil:
        """v = inv(R.T @ R) @ v"""
        solve_factored(self.upper.values, self.size, self.upper.stride, v)
