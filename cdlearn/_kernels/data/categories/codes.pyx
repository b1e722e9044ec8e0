"""The rows of a one-hot matrix, read from each column's codes or numbers.

A level's feature holds 1 less its shift, in the rows that have that level. Passes look levels up
in a table that has a spare entry before each column's, so that a row with no level needs no branch.
"""

from typing import NamedTuple

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t
from libc.string cimport memset

from ...costs cimport FIRST_CACHE, padded
from ...memory cimport allocate, release
from ...simd cimport FLOAT64, plain_axpy, simd_axpy, simd_dot
from ...work cimport QUANTUM, share, spend, team_size
from ..storage cimport address

from ..scans import Term
from ..storage import from_compressed

ctypedef fused Code:
    int8_t
    int16_t
    int32_t

ctypedef fused Index:
    int32_t
    int64_t

ctypedef fused Value:
    float
    double


cdef enum:
    # The rows that all columns visit in turn, while their sums or weights stay in the cache.
    BAND = FIRST_CACHE // 4
    # Few levels have so many copies of their sums, lest each addition wait for the one before.
    LANES = 4
    FEW_LEVELS = FIRST_CACHE // (4 * LANES)


cdef struct Pass:
    void* codes
    int power
    const double* weights
    double* table
    double* out


class CodedParts(NamedTuple):
    """`values` are the numbers of the `CodedMatrix`."""

    matrix: object
    values: np.ndarray
    position_shift: object = None
    # There is never one, and no index is stored.
    vector_shift: object = None
    indices: object = None


cdef class Codes(Vectors):
    """It is no member of `Storage`, and has no `start` or `stop`: sweeps read a copy."""

    def __init__(self, parts):
        matrix, self.parts = parts.matrix, parts
        self.n_vectors, self.length = matrix.shape
        self.n_columns, self.is_sorted = len(matrix.widths), True
        self.n_stored = self.n_vectors * self.n_columns
        self.position_shift = address(parts.position_shift)
        self.columns = <Column*>allocate(self.n_columns * sizeof(Column))
        cdef const double[:, ::1] numbers = matrix.numbers
        cdef const unsigned char[::1] raw
        cdef Py_ssize_t k = 0, first = 0, n_numeric = 0, width, lane
        codes = iter(matrix.codes)
        for width, is_coded in zip(matrix.widths.tolist(), matrix.is_coded.tolist()):
            lane = width + 1 if is_coded and width <= FEW_LEVELS else 0
            self.columns[k] = Column(NULL, 0, 0, first, width, self.table_size + 1, lane)
            if is_coded:
                raw = (array := next(codes)).view(np.uint8)
                self.columns[k].data, self.columns[k].code_size = &raw[0], array.itemsize
                self.columns[k].first_code = matrix.first_code
            else:
                self.columns[k].data, n_numeric = &numbers[n_numeric, 0], n_numeric + 1
            self.table_size += width + 1 + (LANES - 1) * lane
            k, first = k + 1, first + width

    def __dealloc__(self):
        release(self.columns)

    def take(self, chosen):
        matrix = self.parts.matrix[chosen]
        return self.replace(matrix=matrix, values=matrix.numbers)

    @property
    def compressed_types(self):
        """The narrowest values and indices that hold it exactly."""
        return (np.dtype(np.float64 if self.parts.values.size else np.float32),
                np.dtype(np.int32 if max(self.n_stored, self.length) < 2**31 else np.int64))

    def shared_rows(self):
        """The same rows in compressed form. All that read one matrix share one copy."""
        return self.parts.matrix.rows.replace(position_shift=self.parts.position_shift)

    def expanded(self):
        """Likewise, in new arrays."""
        values, indices = [np.empty(self.n_stored, dtype) for dtype in self.compressed_types]
        bounds = np.zeros(self.n_vectors + 1, dtype=np.intp)
        end = _expand(self, values, indices, bounds)
        rows = from_compressed(values[:end], indices[:end], bounds, self.length, True)
        return rows.replace(position_shift=self.parts.position_shift)

    cdef int add_rows(self, const double* weights, int power, double* out,
                      int n_threads) except -1 nogil:
        """out = weights @ X**power, in which 0**0 is 0. NULL weights are ones."""
        cdef Py_ssize_t k, j, copy, size = padded(self.table_size)
        cdef int part, team = team_size(min(self.n_stored // 8, self.n_stored * 2000 // size),
                                        n_threads)
        cdef Pass job = Pass(<void*>self, power, weights, <double*>allocate(8 * team * size), NULL)
        cdef const Column* column
        memset(job.table, 0, 8 * team * size)
        try:
            share_rows(_add_rows, &job, self.n_vectors, self.n_stored, team)
            for part in range(1, team):
                plain_axpy(job.table + part * size, 1, job.table, size)
            for k in range(self.n_columns):
                column = self.columns + k
                for j in range(column.width):
                    out[column.first + j] = 0
                    for copy in range(LANES if column.lane else 1):
                        out[column.first + j] += job.table[column.place + copy * column.lane + j]
                    out[column.first + j] *= _level_value(self, column, j, power)
            return 0
        finally:
            release(job.table)

    cdef int add_columns(self, const double* x, int power, double* out,
                         int n_threads) except -1 nogil:
        """out += X**power @ x"""
        cdef Pass job = Pass(<void*>self, power, NULL,
                             <double*>allocate(8 * (self.table_size + self.n_columns)), out)
        cdef Py_ssize_t k, j, work = 0
        cdef const Column* column
        cdef bint is_used
        for k in range(self.n_columns):
            column, is_used = self.columns + k, False
            job.table[column.place - 1] = 0
            for j in range(column.width):
                job.table[column.place + j] = x[column.first + j] * _level_value(
                    self, column, j, power)
                is_used |= x[column.first + j] != 0
            job.table[self.table_size + k], work = is_used, work + is_used * self.n_vectors
        try:
            return share_rows(_add_columns, &job, self.n_vectors, work,
                              team_size(work // 8, n_threads))
        finally:
            release(job.table)


cdef int share_rows(RowWork function, const void* job, Py_ssize_t n_rows, Py_ssize_t work,
                    int team) except -1 nogil:
    """Each thread gets the same rows every time, so that its sums repeat."""
    cdef Py_ssize_t run, spent = 0, n_runs = work // (team * <Py_ssize_t>QUANTUM) + 1
    cdef int part
    for run in range(n_runs):
        for part in prange(team, num_threads=team):
            function(job, part, share(n_rows, run * team + part, n_runs * team),
                     share(n_rows, run * team + part + 1, n_runs * team))
        spend(&spent, work // n_runs)
    return 0


cdef inline double _raised(double value, int power) noexcept nogil:
    return value if power == 1 else value * value if power else value != 0


cdef inline double _level_value(Codes A, const Column* column, Py_ssize_t level,
                                int power) noexcept nogil:
    return _raised(1 - shift_at(A, column.first + level), power) if column.code_size else 1


cdef inline void _tally(const Code* codes, const double* weights, Py_ssize_t count, double* sums,
                        Py_ssize_t lane) noexcept nogil:
    cdef Py_ssize_t i = 0
    while i + LANES <= count:
        sums[codes[i]] += weights[i]
        (sums + lane)[codes[i + 1]] += weights[i + 1]
        (sums + 2 * lane)[codes[i + 2]] += weights[i + 2]
        (sums + 3 * lane)[codes[i + 3]] += weights[i + 3]
        i += LANES
    for i in range(i, count):
        sums[codes[i]] += weights[i]


cdef void _add_rows(const void* job, int part, Py_ssize_t top, Py_ssize_t last) noexcept nogil:
    cdef Pass task = (<const Pass*>job)[0]
    cdef double ones[<int>BAND]
    cdef const double* weights = ones
    cdef const double* numbers
    cdef const Column* column
    cdef double* sums
    cdef double shift, total
    cdef Py_ssize_t k, i, count
    for i in range(0 if task.weights else BAND):
        ones[i] = 1
    while top < last:
        count = min(<Py_ssize_t>BAND, last - top)
        if task.weights:
            weights = task.weights + top
        for k in range((<Codes>task.codes).n_columns):
            column = (<Codes>task.codes).columns + k
            sums = task.table + part * padded((<Codes>task.codes).table_size) + column.place
            sums -= column.first_code
            if column.code_size == 1:
                _tally(<const int8_t*>column.data + top, weights, count, sums, column.lane)
            elif column.code_size == 2:
                _tally(<const int16_t*>column.data + top, weights, count, sums, column.lane)
            elif column.code_size:
                _tally(<const int32_t*>column.data + top, weights, count, sums, column.lane)
            else:
                numbers, total = <const double*>column.data + top, 0
                shift = shift_at(<Codes>task.codes, column.first)
                if task.power == 1:
                    total = simd_dot(numbers, FLOAT64, shift, NULL, weights, count)
                for i in range(0 if task.power == 1 else count):
                    total += weights[i] * _raised(numbers[i] - shift, task.power)
                sums[0] += total
        top += count


cdef inline void _look_up(const Code* codes, const double* table, Py_ssize_t count,
                          double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] += table[codes[i]]


cdef void _add_columns(const void* job, int part, Py_ssize_t top, Py_ssize_t last) noexcept nogil:
    cdef Pass task = (<const Pass*>job)[0]
    cdef const double* is_used = task.table + (<Codes>task.codes).table_size
    cdef const double* numbers
    cdef const double* x
    cdef const Column* column
    cdef double* out
    cdef double shift
    cdef Py_ssize_t k, i, count
    while top < last:
        count, out = min(<Py_ssize_t>BAND, last - top), task.out + top
        for k in range((<Codes>task.codes).n_columns):
            if not is_used[k]:
                continue
            column = (<Codes>task.codes).columns + k
            x = task.table + column.place - column.first_code
            if column.code_size == 1:
                _look_up(<const int8_t*>column.data + top, x, count, out)
            elif column.code_size == 2:
                _look_up(<const int16_t*>column.data + top, x, count, out)
            elif column.code_size:
                _look_up(<const int32_t*>column.data + top, x, count, out)
            else:
                numbers = <const double*>column.data + top
                shift = shift_at(<Codes>task.codes, column.first)
                if task.power == 1:
                    simd_axpy(numbers, FLOAT64, shift, NULL, x[0], NULL, out, count)
                for i in range(0 if task.power == 1 else count):
                    out[i] += x[0] * _raised(numbers[i] - shift, task.power)
        top += count


def _expand(Codes A, Value[::1] values, Index[::1] indices, Py_ssize_t[::1] bounds):
    cdef Py_ssize_t i, k, code, end = 0, spent = 0
    with nogil:
        for i in range(A.n_vectors):
            for k in range(A.n_columns):
                code = code_at(A.columns + k, i)
                values[end] = <Value>value_in(A.columns + k, i)
                indices[end] = <Index>(A.columns[k].first + code)
                end += code >= 0
            bounds[i + 1] = end
            spend(&spent, 4 * A.n_columns)
    return end


def from_coded(matrix):
    """The rows of a `CodedMatrix`."""
    return Codes(CodedParts(matrix, matrix.numbers))


def across_codes(Codes A, const double[::1] weights, int n_threads, term=Term.VALUES):
    """As `scans.across`."""
    powers = {Term.VALUES: (1,), Term.MOMENTS: (1, 2), Term.PATTERN: (0,)}[term]
    result = np.empty((len(powers), A.length))
    cdef double[:, ::1] out = result
    cdef const double* weight = address(weights)
    cdef int k, power
    for k, power in enumerate(powers):
        if k and not A.parts.values.size and not A.position_shift:
            result[k] = result[0]
            continue
        with nogil:
            A.add_rows(weight, power, &out[k, 0], n_threads)
    return result.T.copy() if term == Term.MOMENTS else result[0]


def along_codes(Codes A, const double[::1] weights, int n_threads, term=Term.VALUES):
    """As `scans.along`."""
    powers = {Term.VALUES: (1,), Term.MOMENTS: (1, 2), Term.PATTERN: (0,)}[term]
    result = np.zeros((len(powers), A.n_vectors))
    cdef double[:, ::1] out = result
    cdef const double[::1] x = np.ones(A.length) if weights is None else weights
    cdef int k, power
    for k, power in enumerate(powers):
        with nogil:
            A.add_columns(&x[0], power, &out[k, 0], n_threads)
    return result.T if term == Term.MOMENTS else result[0]
