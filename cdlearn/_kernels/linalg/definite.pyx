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
from ..work cimport QUANTUM, spend, team_size


# The least that a pivot may be, beside its diagonal entry: below that, rounding decides it.
cdef double SMALLEST_PIVOT = 1e-14


cdef enum:
    # A factor that outgrows the cache comes from memory, so each reading serves several tiles.
    TILES_AT_ONCE = 4


cdef inline double* _strip(double* strips, Py_ssize_t s) noexcept nogil:
    """Each strip ends at the diagonal, so strip s is s + 1 tiles long."""
    return strips + s * (s + 1) // 2 * STRIP * STRIP


cdef void _subtract(double* strips, double* strip, Py_ssize_t t, Py_ssize_t first,
                    Py_ssize_t count) noexcept nogil:
    """Take from a strip's tile t its products with strip t, over `count` columns from `first`."""
    cdef double product[STRIP * STRIP]
    simd_strip_product(_strip(strips, t) + first * STRIP, strip + first * STRIP, product, count)
    plain_axpy(product, -1, strip + t * STRIP * STRIP, STRIP * STRIP)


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
            _subtract(strips, strip, t, first, min(<Py_ssize_t>DEPTH, left - first))
        first += DEPTH
    for t in range(begin, end):
        if t > begin:
            _subtract(strips, strip, t, left, t * STRIP - left)
        _divide(matrix, n, stride, strips, strip, t)


cdef void _divide(const double* matrix, Py_ssize_t n, Py_ssize_t stride, double* strips,
                  double* strip, Py_ssize_t t) noexcept nogil:
    """Finish a strip's tile t by a solve with tile (t, t), or by factoring it if it is that."""
    cdef double column[STRIP]
    cdef Py_ssize_t left = t * STRIP, width = min(<Py_ssize_t>STRIP, n - left), i, j, k
    cdef double* tile = strip + left * STRIP
    cdef const double* corner = _strip(strips, t) + left * STRIP
    cdef double scale
    for j in range(width):
        memcpy(column, tile + j * STRIP, sizeof(column))
        for k in range(j):
            for i in range(STRIP):
                column[i] -= corner[k * STRIP + j] * tile[k * STRIP + i]
        if tile == corner:
            for i in range(j):
                column[i] = 0
            column[j] = max(fabs(column[j]),
                            SMALLEST_PIVOT * fabs(matrix[(left + j) * (stride + 1)]))
            scale = 1 / sqrt(column[j])
        else:
            scale = 1 / corner[j * STRIP + j]
        for i in range(STRIP):
            tile[j * STRIP + i] = scale * column[i]


cdef double* _cleared(char** memory, Py_ssize_t n_tiles, int team) except NULL nogil:
    """Tiles of zeros that begin at a cache line. The caller releases `memory`."""
    cdef Py_ssize_t k
    cdef size_t n_bytes = STRIP * STRIP * sizeof(double)
    memory[0] = <char*>allocate(n_tiles * n_bytes + LINE)
    cdef char* tiles = memory[0] + (LINE - <size_t>memory[0] % LINE)
    # The first touch of fresh memory is slow, so the threads share it.
    for k in prange(n_tiles, num_threads=team, schedule="static"):
        memset(tiles + k * n_bytes, 0, n_bytes)
    return <double*>tiles


cdef int factorise(double* matrix, Py_ssize_t n, Py_ssize_t stride, int n_threads) except -1 nogil:
    """Read the lower triangle, and write over the upper one an R with R.T @ R equal to it."""
    cdef Py_ssize_t n_strips = (n + STRIP - 1) // STRIP, s, k, t = 0, end, spent = 0
    cdef Py_ssize_t n_tiles = TILES_AT_ONCE if n * n // 2 > SHARED_CACHE else 1
    # The threads meet after each column of tiles, and that takes long if a core is busy.
    cdef int team = team_size(n * n // 24, n_threads)
    cdef char* memory
    cdef double* strips = _cleared(&memory, n_strips * (n_strips + 1) // 2, team)
    try:
        while t < n_strips:
            end = min(t + n_tiles, n_strips)
            for s in range(t, end):
                _factor_tiles(matrix, n, stride, strips, s, t, s + 1)
            for s in prange(end, n_strips, num_threads=team, schedule="dynamic"):
                _factor_tiles(matrix, n, stride, strips, s, t, end)
            spend(&spent, n * n * (end - t))
            t = end
        for s in prange(n_strips, num_threads=team, schedule="dynamic"):
            for k in range(min(n, (s + 1) * STRIP)):
                memcpy(matrix + k * stride + s * STRIP, _strip(strips, s) + k * STRIP,
                       min(<Py_ssize_t>STRIP, n - s * STRIP) * sizeof(double))
    finally:
        release(memory)
    return 0


cdef void _invert_strip(double* strips, Py_ssize_t n, Py_ssize_t s, double* strip,
                        double[:, ::1] out) noexcept nogil:
    """Rows of the identity become those of inv(R), as further rows of the matrix would become L's.
    """
    cdef Py_ssize_t n_strips = (n + STRIP - 1) // STRIP, top = s * STRIP, i, j, t, first
    memset(strip + top * STRIP, 0, (n_strips - s) * STRIP * STRIP * sizeof(double))
    for i in range(STRIP):
        strip[(top + i) * STRIP + i] = 1
    for t in range(s, n_strips):
        first = top
        while first < t * STRIP:
            _subtract(strips, strip, t, first, min(<Py_ssize_t>(4 * DEPTH), t * STRIP - first))
            first += 4 * DEPTH
        _divide(NULL, n, 0, strips, strip, t)
    for i in range(min(<Py_ssize_t>STRIP, n - top)):
        memset(&out[top + i, 0], 0, top * sizeof(double))
        for j in range(top, n):
            out[top + i, j] = strip[j * STRIP + i]


def invert_upper(double[:, ::1] upper, int n_threads):
    """Write inv(R) over the whole matrix, whose upper triangle is R."""
    cdef Py_ssize_t n = len(upper), n_strips = (n + STRIP - 1) // STRIP, s, k, first = 0, spent = 0
    cdef int part, team = team_size(n * n // 4, n_threads)
    cdef Py_ssize_t n_tiles = n_strips * (n_strips + 1) // 2
    cdef Py_ssize_t span = team * (<Py_ssize_t>QUANTUM // (n * n + 1) + 1)
    cdef char* memory
    # After the factor comes a whole strip for each thread.
    cdef double* strips = _cleared(&memory, n_tiles + team * n_strips, team)
    try:
        with nogil:
            for s in range(n_strips):
                for k in range(min(n, (s + 1) * STRIP)):
                    memcpy(_strip(strips, s) + k * STRIP, &upper[k, s * STRIP],
                           min(<Py_ssize_t>STRIP, n - s * STRIP) * sizeof(double))
            while first < n_strips:
                for part in prange(team, num_threads=team):
                    s = first + part
                    while s < min(first + span, n_strips):
                        _invert_strip(strips, n, s,
                                      strips + (n_tiles + part * n_strips) * STRIP * STRIP, upper)
                        s = s + team
                spend(&spent, QUANTUM)
                first += span
    finally:
        release(memory)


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
