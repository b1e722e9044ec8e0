# The storage interface for code that is compiled once, and asks each time what it is reading.

from libc.stdint cimport int32_t, int64_t

from ..simd cimport simd_axpy, simd_dot, simd_moments, value_at
from .storage cimport (
    Compressed32x32, Compressed32x64, Compressed64x32, Compressed64x64, Vectors, advance, axpy,
    dot_before, shift_of,
)


cdef inline Py_ssize_t any_position(Vectors A, Py_ssize_t i, Py_ssize_t k) noexcept nogil:
    if A.index_size == 4:
        return (<const int32_t*>A.any_indices)[k]
    return k - A.start[i] if A.is_dense else (<const int64_t*>A.any_indices)[k]


cdef inline double any_entry(Vectors A, Py_ssize_t i, Py_ssize_t k) noexcept nogil:
    return value_at(A.any_values, A.value_type, k) - (
        A.position_shift[any_position(A, i, k)] if A.position_shift else shift_of(A, i))


cdef inline const char* _values_from(Vectors A, Py_ssize_t k) noexcept nogil:
    return A.any_values + k * A.value_size


cdef inline double any_dot(Vectors A, Py_ssize_t i, Py_ssize_t upcoming,
                           const double* v) noexcept nogil:
    """As `dot_before`."""
    if A.is_dense:
        return simd_dot(_values_from(A, A.start[i]), A.value_type, shift_of(A, i),
                        A.position_shift, v, A.length)
    if A.value_size == 8 and A.index_size == 4:
        return dot_before(<Compressed64x32>A, i, upcoming, v)
    if A.value_size == 8:
        return dot_before(<Compressed64x64>A, i, upcoming, v)
    if A.index_size == 4:
        return dot_before(<Compressed32x32>A, i, upcoming, v)
    return dot_before(<Compressed32x64>A, i, upcoming, v)


cdef inline void any_axpy(Vectors A, Py_ssize_t i, double scale, const double* weights, double* v,
                          Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    """As `axpy`."""
    if A.is_dense:
        simd_axpy(_values_from(A, A.start[i] + first), A.value_type, shift_of(A, i),
                  advance(A.position_shift, first), scale, advance(weights, first), v + first,
                  last - first)
    elif A.value_size == 8 and A.index_size == 4:
        axpy(<Compressed64x32>A, i, scale, weights, v, first, last)
    elif A.value_size == 8:
        axpy(<Compressed64x64>A, i, scale, weights, v, first, last)
    elif A.index_size == 4:
        axpy(<Compressed32x32>A, i, scale, weights, v, first, last)
    else:
        axpy(<Compressed32x64>A, i, scale, weights, v, first, last)


cdef inline void any_moments(Vectors A, Py_ssize_t i, const double* weights,
                             double* out) noexcept nogil:
    """out = weights @ S_i, weights @ S_i**2"""
    cdef Py_ssize_t k
    cdef double value, weighted, total = 0, squares = 0
    if A.is_dense:
        simd_moments(_values_from(A, A.start[i]), A.value_type, shift_of(A, i), A.position_shift,
                     weights, out, A.length)
        return
    for k in range(A.start[i], A.stop[i]):
        value = any_entry(A, i, k)
        weighted = value * weights[any_position(A, i, k)]
        total, squares = total + weighted, squares + weighted * value
    out[0], out[1] = total, squares
