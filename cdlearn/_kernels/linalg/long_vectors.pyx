"""Loops over long vectors, on several threads.

A range is cut into parts that depend on its length alone, and their sums are added in order. So no
result depends on the threads. A short range is one part, and costs only a call.
"""

from cython.parallel cimport prange
from libc.math cimport fabs
from libc.string cimport memcpy, memset

from ..costs cimport CHUNK, DENSE_ENTRY, FIRST_CACHE, SPARSE_ENTRY
from ..simd cimport FLOAT64, plain_axpy, plain_dot, simd_moments
from ..work cimport share, team_size


cdef enum:
    # A part outlasts the first-level cache, and there are at most this many.
    MOST_PARTS = 128


cdef struct Operands:
    const double* a
    const double* b
    double* out
    double scale


cdef double run_in_parts(Loop loop, const void* job, Py_ssize_t n, Py_ssize_t work, int n_threads,
                         double* sums=NULL) noexcept nogil:
    """Run a loop over range(n), and return its first sum. `sums` receives all MOST_SUMS of them."""
    cdef double partial[MOST_PARTS][MOST_SUMS]
    cdef Py_ssize_t part, k
    cdef Py_ssize_t n_parts = max(1, min(n // (2 * FIRST_CACHE), <Py_ssize_t>MOST_PARTS))
    cdef int team = <int>min(team_size(work, n_threads), n_parts)
    cdef double term, added, lost
    memset(partial, 0, n_parts * MOST_SUMS * sizeof(double))
    if team == 1:
        for part in range(n_parts):
            loop(job, share(n, part, n_parts), share(n, part + 1, n_parts), partial[part])
    else:
        for part in prange(n_parts, num_threads=team, schedule="static"):
            loop(job, share(n, part, n_parts), share(n, part + 1, n_parts), partial[part])
    for k in range(MOST_SUMS if sums else 1):
        # Kahan's sum, as nearly equal totals are compared. It must let an infinity stand.
        lost = 0
        for part in range(1, n_parts):
            term = partial[part][k] - lost
            added = partial[0][k] + term
            lost = (added - partial[0][k]) - term if added - added == 0 else 0
            partial[0][k] = added if k < FIRST_MAXIMUM else max(partial[0][k], partial[part][k])
        if sums:
            sums[k] = partial[0][k]
    return partial[0][0]


cdef inline double _run(Loop loop, Operands operands, Py_ssize_t n, int n_threads,
                        double* sums=NULL) noexcept nogil:
    return run_in_parts(loop, &operands, n, <Py_ssize_t>(DENSE_ENTRY * n / SPARSE_ENTRY), n_threads,
                        sums)


cdef void _dot(const void* job, Py_ssize_t first, Py_ssize_t last, double* sums) noexcept nogil:
    cdef const Operands* on = <const Operands*>job
    sums[0] = plain_dot(on.a + first, on.b + first, last - first)


cdef double long_dot(const double* a, const double* b, Py_ssize_t n, int n_threads) noexcept nogil:
    return _run(_dot, Operands(a, b, NULL, 0), n, n_threads)


cdef inline double _total(const double* v, Py_ssize_t n) noexcept nogil:
    cdef double moments[2]
    simd_moments(v, FLOAT64, 0, NULL, NULL, moments, n)
    return moments[0]


cdef void _sum(const void* job, Py_ssize_t first, Py_ssize_t last, double* sums) noexcept nogil:
    sums[0] = _total((<const Operands*>job).a + first, last - first)


cdef double long_sum(const double* v, Py_ssize_t n, int n_threads) noexcept nogil:
    return _run(_sum, Operands(v, NULL, NULL, 0), n, n_threads)


cdef void _sums(const void* job, Py_ssize_t first, Py_ssize_t last, double* sums) noexcept nogil:
    cdef const double* v = (<const Operands*>job).a
    cdef double sizes[CHUNK]
    cdef Py_ssize_t i, count
    while first < last:
        count = min(<Py_ssize_t>CHUNK, last - first)
        for i in range(count):
            sizes[i] = fabs(v[first + i])
        sums[0], sums[1] = sums[0] + _total(v + first, count), sums[1] + _total(sizes, count)
        first += count


cdef (double, double) long_sums(const double* v, Py_ssize_t n, int n_threads) noexcept nogil:
    """sum(v) and sum(|v|)"""
    cdef double sums[MOST_SUMS]
    _run(_sums, Operands(v, NULL, NULL, 0), n, n_threads, sums)
    return sums[0], sums[1]


cdef void _distance(const void* job, Py_ssize_t first, Py_ssize_t last,
                    double* sums) noexcept nogil:
    cdef const Operands* on = <const Operands*>job
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(first, last):
        total += fabs(on.a[i] - on.b[i])
    sums[0] = total


cdef double long_distance(const double* a, const double* b, Py_ssize_t n,
                          int n_threads) noexcept nogil:
    """sum(|a - b|)"""
    return _run(_distance, Operands(a, b, NULL, 0), n, n_threads)


cdef void _axpy(const void* job, Py_ssize_t first, Py_ssize_t last, double* sums) noexcept nogil:
    cdef const Operands* on = <const Operands*>job
    plain_axpy(on.a + first, on.scale, on.out + first, last - first)


cdef void long_axpy(const double* a, double scale, double* out, Py_ssize_t n,
                    int n_threads) noexcept nogil:
    """out += scale * a"""
    _run(_axpy, Operands(a, NULL, out, scale), n, n_threads)


cdef void _multiply(const void* job, Py_ssize_t first, Py_ssize_t last,
                    double* sums) noexcept nogil:
    cdef Operands on = (<const Operands*>job)[0]
    cdef Py_ssize_t i
    for i in range(first, last):
        on.out[i] = on.a[i] * on.b[i]


cdef void long_multiply(const double* a, const double* b, double* out, Py_ssize_t n,
                        int n_threads) noexcept nogil:
    """out = a * b, where out may be either."""
    _run(_multiply, Operands(a, b, out, 0), n, n_threads)


cdef void _copy(const void* job, Py_ssize_t first, Py_ssize_t last, double* sums) noexcept nogil:
    cdef const Operands* on = <const Operands*>job
    memcpy(on.out + first, on.a + first, (last - first) * sizeof(double))


cdef void long_copy(const double* a, double* out, Py_ssize_t n, int n_threads) noexcept nogil:
    _run(_copy, Operands(a, NULL, out, 0), n, n_threads)


cdef void _fill(const void* job, Py_ssize_t first, Py_ssize_t last, double* sums) noexcept nogil:
    cdef Operands on = (<const Operands*>job)[0]
    cdef Py_ssize_t i
    for i in range(first, last):
        on.out[i] = on.scale


cdef void long_fill(double value, double* out, Py_ssize_t n, int n_threads) noexcept nogil:
    _run(_fill, Operands(NULL, NULL, out, value), n, n_threads)


cdef void _shift(const void* job, Py_ssize_t first, Py_ssize_t last, double* sums) noexcept nogil:
    cdef Operands on = (<const Operands*>job)[0]
    cdef Py_ssize_t i
    for i in range(first, last):
        on.out[i] += on.scale


cdef void long_shift(double value, double* out, Py_ssize_t n, int n_threads) noexcept nogil:
    """out += value"""
    _run(_shift, Operands(NULL, NULL, out, value), n, n_threads)
