# The storage interface. Kernels are written once against `gradient` and `move`, or the
# `dot` and `axpy` beneath them, and Cython compiles each for every member of `Storage`.

cimport cython
from libc.stdint cimport int32_t, int64_t

from ..simd cimport simd_add_atomically, simd_axpy, simd_dot, simd_prefetch, value_at
from ..work cimport VISIT


cdef enum:
    # How many entries ahead sparse data is requested: gathers defeat the processor's guesses.
    LEAD = 256


cdef class Vectors:
    cdef readonly object parts
    cdef readonly Py_ssize_t n_vectors, length, n_stored
    cdef readonly bint is_sorted, is_dense
    # The same arrays as in the subclasses, for code that is not compiled for each of them.
    cdef const char* any_values
    cdef const void* any_indices
    cdef int value_type, value_size, index_size
    cdef const Py_ssize_t* start
    cdef const Py_ssize_t* stop
    cdef const double* vector_shift
    cdef const double* position_shift
    cdef const double* metric
    cdef const double* multiple
    cdef const double* overlap
    cdef double direction_square
    cdef Py_ssize_t unpack(self, Py_ssize_t i, Py_ssize_t* at, double* out) noexcept nogil


@cython.final
cdef class Dense8(Vectors):
    cdef const signed char* values


@cython.final
cdef class Dense32(Vectors):
    cdef const float* values


@cython.final
cdef class Dense64(Vectors):
    cdef const double* values


@cython.final
cdef class Compressed32x32(Vectors):
    cdef const float* values
    cdef const int32_t* indices


@cython.final
cdef class Compressed32x64(Vectors):
    cdef const float* values
    cdef const int64_t* indices


@cython.final
cdef class Compressed64x32(Vectors):
    cdef const double* values
    cdef const int32_t* indices


@cython.final
cdef class Compressed64x64(Vectors):
    cdef const double* values
    cdef const int64_t* indices


@cython.final
cdef class Gram(Vectors):
    cdef const double* values


ctypedef fused Dense:
    Dense8
    Dense32
    Dense64

ctypedef fused Compressed:
    Compressed32x32
    Compressed32x64
    Compressed64x32
    Compressed64x64

ctypedef fused Storage:
    Dense8
    Dense32
    Dense64
    Compressed32x32
    Compressed32x64
    Compressed64x32
    Compressed64x64
    Gram


cdef inline const double* address(const double[::1] array) noexcept:
    if array is None or array.shape[0] == 0:
        return NULL
    return &array[0]


cdef inline const double* advance(const double* array, Py_ssize_t by) noexcept nogil:
    return array + by if array else NULL


cdef inline double shift_of(Vectors A, Py_ssize_t i) noexcept nogil:
    return A.vector_shift[i] if A.vector_shift else 0


cdef inline Py_ssize_t mean_cost(Vectors A) noexcept nogil:
    """The work of visiting an average vector."""
    return A.n_stored // max(1, A.n_vectors) + <Py_ssize_t>VISIT


cdef inline Py_ssize_t position(Storage A, Py_ssize_t i, Py_ssize_t k) noexcept nogil:
    """Where stored entry k lies in vector i, for A.start[i] <= k < A.stop[i]."""
    if Storage in Compressed:
        return A.indices[k]
    else:
        return k - A.start[i]


cdef inline double stored_value(Storage A, Py_ssize_t k) noexcept nogil:
    if Storage is Dense8:
        return value_at(A.values, A.value_type, k)
    else:
        return A.values[k]


cdef inline double entry(Storage A, Py_ssize_t i, Py_ssize_t k) noexcept nogil:
    """The value of stored entry k of vector i, shifted."""
    if A.position_shift:
        return stored_value(A, k) - A.position_shift[position(A, i, k)]
    return stored_value(A, k) - shift_of(A, i)


cdef inline void fetch(Storage A, Py_ssize_t k) noexcept nogil:
    """Request stored entry k, which need not exist."""
    simd_prefetch(A.values + k)
    if Storage in Compressed:
        simd_prefetch(A.indices + k)


cdef inline void prefetch(Storage A, Py_ssize_t i) noexcept nogil:
    fetch(A, A.start[i])


cdef inline double dot_before(
    Storage A, Py_ssize_t i, Py_ssize_t upcoming, const double* v
) noexcept nogil:
    """S_i @ v, while the upcoming vector is fetched; -1 means whatever is stored next.

    Asked for all at once, its lines would fill the queue of misses that v needs too.
    """
    cdef Py_ssize_t k = A.start[i], stop = A.stop[i], ahead = 0, end = 0
    cdef double a = 0, b = 0, c = 0, d = 0
    if upcoming >= 0 and upcoming != i:
        ahead = A.start[upcoming]
        end = min(A.stop[upcoming], ahead + <Py_ssize_t>LEAD)
    if Storage in Compressed:
        values, indices = A.values, A.indices
        if not A.position_shift and shift_of(A, i) == 0:
            # Four sums, so that an addition need not wait for the one before.
            while k + 4 <= stop:
                if upcoming < 0 or k + <Py_ssize_t>LEAD < stop:
                    fetch(A, k + <Py_ssize_t>LEAD)
                elif ahead < end:
                    fetch(A, ahead)
                    ahead += 8
                a += values[k] * v[indices[k]]
                b += values[k + 1] * v[indices[k + 1]]
                c += values[k + 2] * v[indices[k + 2]]
                d += values[k + 3] * v[indices[k + 3]]
                k += 4
        while k < stop:
            a += entry(A, i, k) * v[indices[k]]
            k += 1
        return (a + b) + (c + d)
    else:
        while ahead < end:
            fetch(A, ahead)
            ahead += 64 // sizeof(A.values[0])
        return simd_dot(A.values + k, A.value_type, shift_of(A, i), A.position_shift,
                        v, A.length)


cdef inline double dot(Storage A, Py_ssize_t i, const double* v) noexcept nogil:
    """S_i @ v"""
    return dot_before(A, i, -1, v)


cdef inline Py_ssize_t seek(Storage A, Py_ssize_t i, Py_ssize_t target) noexcept nogil:
    """The first stored entry of vector i at or beyond a position."""
    cdef Py_ssize_t low = A.start[i], high = A.stop[i], middle
    if Storage in Compressed:
        if target >= A.length:
            return high
        while target > 0 and low < high:
            middle = (low + high) // 2
            if A.indices[middle] < target:
                low = middle + 1
            else:
                high = middle
        return low
    else:
        return low + target


cdef inline void _axpy(Storage A, Py_ssize_t i, double scale, const double* weights, double* v,
                       Py_ssize_t first, Py_ssize_t last, bint is_cold) noexcept nogil:
    cdef Py_ssize_t k = seek(A, i, first), stop = seek(A, i, last)
    cdef double a, b, c, d
    if Storage in Compressed:
        values, indices = A.values, A.indices
        if not weights and not A.position_shift and shift_of(A, i) == 0:
            # No index repeats within a vector, so four loads may precede their stores.
            while k + 4 <= stop:
                if is_cold:
                    fetch(A, k + <Py_ssize_t>LEAD)
                a = v[indices[k]] + scale * values[k]
                b = v[indices[k + 1]] + scale * values[k + 1]
                c = v[indices[k + 2]] + scale * values[k + 2]
                d = v[indices[k + 3]] + scale * values[k + 3]
                v[indices[k]] = a
                v[indices[k + 1]] = b
                v[indices[k + 2]] = c
                v[indices[k + 3]] = d
                k += 4
        elif not A.position_shift and shift_of(A, i) == 0:
            while k + 2 <= stop:
                a = v[indices[k]] + scale * values[k] * weights[indices[k]]
                b = v[indices[k + 1]] + scale * values[k + 1] * weights[indices[k + 1]]
                v[indices[k]] = a
                v[indices[k + 1]] = b
                k += 2
        while k < stop:
            v[indices[k]] += scale * entry(A, i, k) * (weights[indices[k]] if weights else 1)
            k += 1
    else:
        simd_axpy(A.values + k, A.value_type, shift_of(A, i),
                  advance(A.position_shift, first), scale, advance(weights, first),
                  v + first, stop - k)


cdef inline void axpy(Storage A, Py_ssize_t i, double scale, const double* weights, double* v,
                      Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    """v[first:last] += scale * (weights * S_i)[first:last]; a part needs A.is_sorted."""
    _axpy(A, i, scale, weights, v, first, last, True)


cdef inline double gradient_before(
    Storage A, Py_ssize_t i, Py_ssize_t upcoming, const double* residual
) noexcept nogil:
    """<A_i, Ax - b>, with a vector to fetch meanwhile as in `dot_before`."""
    if Storage is Gram:
        return residual[i]
    else:
        if not A.multiple:
            return dot_before(A, i, upcoming, residual)
        return (dot_before(A, i, upcoming, residual) - A.overlap[i] * residual[A.length]
                - A.multiple[i] * residual[A.length + 1])


cdef inline double gradient(Storage A, Py_ssize_t i, const double* residual) noexcept nogil:
    """<A_i, Ax - b>"""
    return gradient_before(A, i, i, residual)


cdef inline void move_centre(
    Vectors A, Py_ssize_t i, double change, double* residual
) noexcept nogil:
    """The O(1) part of `move`."""
    if A.multiple:
        residual[A.length] += change * A.multiple[i]
        residual[A.length + 1] += change * (A.overlap[i] - A.multiple[i] * A.direction_square)


cdef inline void move(Storage A, Py_ssize_t i, double change, double* residual) noexcept nogil:
    """Keep the residual in step with x[i] += change."""
    # Its gradient has just brought the vector into the cache.
    _axpy(A, i, change, A.metric, residual, 0, A.length, False)
    move_centre(A, i, change, residual)


cdef inline void move_atomically(
    Storage A, Py_ssize_t i, double change, double* residual
) noexcept nogil:
    """`move`, for a residual that other threads are moving too."""
    cdef Py_ssize_t k, at
    for k in range(A.start[i], A.stop[i]):
        at = position(A, i, k)
        simd_add_atomically(residual + at,
                            change * entry(A, i, k) * (A.metric[at] if A.metric else 1))
    if A.multiple:
        simd_add_atomically(residual + A.length, change * A.multiple[i])
        simd_add_atomically(residual + A.length + 1,
                            change * (A.overlap[i] - A.multiple[i] * A.direction_square))
