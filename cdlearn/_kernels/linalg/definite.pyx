"""A symmetric positive definite system, solved by a blocked Cholesky factorisation.

LAPACK's takes 1.1 to 1.4 times as long, and its threads compete with ours. The factor L is formed
in strips of rows, strip(s)[k * STRIP + i] = L[s * STRIP + i, k], the layout of the Gram kernel.
"""

from cython.parallel cimport prange
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset

from ..costs cimport DEPTH, LINE, SHARED_CACHE
from ..memory cimport allocate, release
from ..simd cimport STRIP, plain_axpy, plain_dot, simd_strip_product
from ..work cimport spend, team_size


# The least that a pivot may be, beside its diagonal entry: below that, rounding decides it.
cdef double SMALLEST_PIVOT = 1e-14


cdef enum:
    # A factor that outgrows the cache comes from memory, so each reading serves several tiles.
    TILES_AT_ONCE = 4


cdef inline double* _strip(double* strips, Py_ssize_t s) noexcept nogil:
    """Each strip ends at the diagonal, so strip s is s + 1 tiles long."""
    return strips + s * (s + 1) // 2 * STRIP * STRIP


cdef void _subtract(double* strips, Py_ssize_t s, Py_ssize_t t, Py_ssize_t first,
                    Py_ssize_t count) noexcept nogil:
    """Take from tile (s, t) the products of its two strips over `count` columns from `first`."""
    cdef double product[STRIP * STRIP]
    simd_strip_product(_strip(strips, t) + first * STRIP, _strip(strips, s) + first * STRIP,
                       product, count)
    plain_axpy(product, -1, _strip(strips, s) + t * STRIP * STRIP, STRIP * STRIP)


cdef void _factor_tiles(const double* matrix, Py_ssize_t n, Py_ssize_t stride, double* strips,
                        Py_ssize_t s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Tiles `begin` to `end` of L in strip s, given those left of them and the strips above."""
    cdef Py_ssize_t top = s * STRIP, left = begin * STRIP, first = 0, i, j, t
    cdef double* strip = _strip(strips, s)
    for i in range(min(<Py_ssize_t>STRIP, n - top)):
        for j in range(left, min(end * STRIP, top + i + 1)):
            strip[j * STRIP + i] = matrix[(top + i) * stride + j]
    while first < left:
        for t in range(begin, end):
            _subtract(strips, s, t, first, min(<Py_ssize_t>DEPTH, left - first))
        first += DEPTH
    for t in range(begin, end):
        if t > begin:
            _subtract(strips, s, t, left, t * STRIP - left)
        _divide(matrix, n, stride, strips, s, t)


cdef void _divide(const double* matrix, Py_ssize_t n, Py_ssize_t stride, double* strips,
                  Py_ssize_t s, Py_ssize_t t) noexcept nogil:
    """Finish tile (s, t) by a solve with tile (t, t), or by factoring it if it is that tile."""
    cdef double column[STRIP]
    cdef Py_ssize_t left = t * STRIP, width = min(<Py_ssize_t>STRIP, n - left), i, j, k
    cdef double* tile = _strip(strips, s) + left * STRIP
    cdef const double* corner = _strip(strips, t) + left * STRIP
    cdef double scale
    for j in range(width):
        memcpy(column, tile + j * STRIP, sizeof(column))
        for k in range(j):
            for i in range(STRIP):
                column[i] -= corner[k * STRIP + j] * tile[k * STRIP + i]
        if s == t:
            for i in range(j):
                column[i] = 0
            column[j] = max(fabs(column[j]),
                            SMALLEST_PIVOT * fabs(matrix[(left + j) * (stride + 1)]))
            scale = 1 / sqrt(column[j])
        else:
            scale = 1 / corner[j * STRIP + j]
        for i in range(STRIP):
            tile[j * STRIP + i] = scale * column[i]


cdef int factorise(double* matrix, Py_ssize_t n, Py_ssize_t stride, int n_threads) except -1 nogil:
    """Read the lower triangle, and write over the upper one an R with R.T @ R equal to it."""
    cdef Py_ssize_t n_strips = (n + STRIP - 1) // STRIP, s, k, t = 0, end, spent = 0
    cdef Py_ssize_t n_tiles = TILES_AT_ONCE if n * n // 2 > SHARED_CACHE else 1
    cdef size_t n_bytes = n_strips * (n_strips + 1) // 2 * STRIP * STRIP * sizeof(double)
    cdef char* memory = <char*>allocate(n_bytes + LINE)
    # The strips begin at a cache line.
    cdef double* strips = <double*>memset(memory + (LINE - <size_t>memory % LINE), 0, n_bytes)
    cdef int _team = team_size(n * n // 4, n_threads)
    try:
        while t < n_strips:
            end = min(t + n_tiles, n_strips)
            for s in range(t, end):
                _factor_tiles(matrix, n, stride, strips, s, t, s + 1)
            for s in prange(end, n_strips, num_threads=_team, schedule="dynamic"):
                _factor_tiles(matrix, n, stride, strips, s, t, end)
            spend(&spent, n * n * (end - t))
            t = end
        for s in range(n_strips):
            for k in range(min(n, (s + 1) * STRIP)):
                memcpy(matrix + k * stride + s * STRIP, _strip(strips, s) + k * STRIP,
                       min(<Py_ssize_t>STRIP, n - s * STRIP) * sizeof(double))
    finally:
        release(memory)
    return 0


cdef void solve_lower(const double* upper, Py_ssize_t n, Py_ssize_t stride,
                      double* v) noexcept nogil:
    """v = inv(R.T) @ v"""
    cdef Py_ssize_t i
    for i in range(n):
        v[i] /= upper[i * (stride + 1)]
        plain_axpy(upper + i * (stride + 1) + 1, -v[i], v + i + 1, n - i - 1)


cdef void solve_upper(const double* upper, Py_ssize_t n, Py_ssize_t stride,
                      double* v) noexcept nogil:
    """v = inv(R) @ v"""
    cdef Py_ssize_t i
    for i in range(n - 1, -1, -1):
        v[i] -= plain_dot(upper + i * (stride + 1) + 1, v + i + 1, n - i - 1)
        v[i] /= upper[i * (stride + 1)]


cdef void solve_factored(const double* upper, Py_ssize_t n, Py_ssize_t stride,
                         double* v) noexcept nogil:
    """v = inv(R.T @ R) @ v"""
    solve_lower(upper, n, stride, v)
    solve_upper(upper, n, stride, v)
