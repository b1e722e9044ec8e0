"""The Gram matrix of a one-hot matrix's columns, as tables of weighted counts.

Each chosen feature has a slot: first the numeric ones, and then each categorical column's, after
a spare slot for all its other levels. A level's row of the table holds its products with the slots
of the columns before its own, and then its square. Two levels of one column never meet, so a column
with very many levels takes little room.
"""

import numpy as np

from libc.string cimport memset

from ...costs cimport CHUNK, DENSE_ENTRY, PRODUCT, padded
from ...memory cimport allocate, release
from ...simd cimport plain_axpy, plain_dot
from ...work cimport team_size
from .codes cimport Column, code_at, share_rows, shift_at
from ..gram cimport mirror
from ..storage cimport address


cdef enum:
    # The columns whose rows of the table are held in registers.
    GROUP = 5


cdef struct Slot:
    # Where its row begins, and the first slot of its column. A numeric one stands for itself.
    Py_ssize_t row, first
    # A level's stored value.
    double value


cdef struct Tables:
    void* codes
    const double* weights
    # The columns that have chosen features: first the numeric ones.
    Py_ssize_t* used
    Py_ssize_t n_numeric, n_coded
    # The slot of each feature; and for each column, that of its spare or its number.
    Py_ssize_t* slot_of
    Py_ssize_t* first_of
    Slot* slots
    Py_ssize_t n_slots
    # Each thread's `room` holds a table of `size` entries, and then a chunk of the rows.
    double* memory
    Py_ssize_t size, room


cdef double row_cost(Codes A, Py_ssize_t size) noexcept nogil:
    """The nanoseconds that a row adds to the Gram matrix of so many features, at most."""
    cdef Py_ssize_t k, n_coded = 0
    for k in range(A.n_columns):
        n_coded += A.columns[k].code_size > 0
    cdef double coded = min(n_coded, size), numeric = min(A.n_columns - n_coded, size)
    return (DENSE_ENTRY * (coded * (coded + numeric) / 2 + 2 * (coded + numeric))
            + PRODUCT * numeric * numeric)


def coded_gram_cost(Codes A) -> float:
    """The nanoseconds of the whole Gram matrix."""
    return A.n_vectors * row_cost(A, A.length)


cdef int fill_coded_gram(Codes A, const Py_ssize_t* chosen, Py_ssize_t size, Py_ssize_t known,
                         const double* weights, double* out, Py_ssize_t stride,
                         Py_ssize_t capacity, int n_threads) except -1 nogil:
    """The lower triangle of X.T diag(weights) X, from row `known` on. NULL weights are ones.

    The threads' tables together stay within a matrix of `capacity` rows, if one does.
    """
    cdef Tables tables
    cdef Py_ssize_t i, j, width, work
    cdef int part, team
    memset(&tables, 0, sizeof(Tables))
    tables.codes, tables.weights = <void*>A, weights
    try:
        tables.used = <Py_ssize_t*>allocate((2 * A.n_columns + A.length) * sizeof(Py_ssize_t))
        tables.first_of, tables.slot_of = tables.used + A.n_columns, tables.used + 2 * A.n_columns
        tables.slots = <Slot*>allocate((size + A.n_columns) * sizeof(Slot))
        _lay_out(A, chosen, size, &tables)
        width = tables.n_numeric + tables.n_coded
        work = A.n_vectors * width * (width + 3) // 2
        tables.room = padded(tables.size + 2 * CHUNK * width)
        team = team_size(work // 8, <int>min(n_threads, min(capacity * capacity, work)
                                             // tables.room))
        tables.memory = <double*>allocate(8 * team * tables.room)
        memset(tables.memory, 0, 8 * team * tables.room)
        share_rows(_count_rows, &tables, A.n_vectors, 2 * work, team)
        for part in range(1, team):
            plain_axpy(tables.memory + part * tables.room, 1, tables.memory, tables.size)
        _add_squares(&tables)
        for i in range(known, size):
            for j in range(i + 1):
                out[i * stride + j] = _product(&tables, tables.slot_of[chosen[i]],
                                               tables.slot_of[chosen[j]])
        return 0
    finally:
        release(tables.used)
        release(tables.slots)
        release(tables.memory)


cdef void _lay_out(Codes A, const Py_ssize_t* chosen, Py_ssize_t size,
                   Tables* tables) noexcept nogil:
    cdef Py_ssize_t k, j, first, n_chosen
    cdef const Column* column
    cdef int is_coded
    memset(tables.slot_of, 0, A.length * sizeof(Py_ssize_t))
    for j in range(size):
        tables.slot_of[chosen[j]] = True
    for is_coded in range(2):
        for k in range(A.n_columns):
            column, first, n_chosen = A.columns + k, tables.n_slots, 0
            if (column.code_size > 0) != is_coded:
                continue
            for j in range(column.first, column.first + column.width):
                n_chosen += tables.slot_of[j]
            if n_chosen == 0:
                continue
            tables.used[tables.n_numeric + tables.n_coded], tables.first_of[k] = k, first
            tables.n_numeric += not is_coded
            tables.n_coded += is_coded
            if is_coded:
                _add_slot(tables, first, 0)
            for j in range(column.first, column.first + column.width):
                if tables.slot_of[j]:
                    tables.slot_of[j] = _add_slot(tables, first, 1 - is_coded * shift_at(A, j))
                else:
                    tables.slot_of[j] = first


cdef inline Py_ssize_t _add_slot(Tables* tables, Py_ssize_t first, double value) noexcept nogil:
    tables.slots[tables.n_slots] = Slot(tables.size, first, value)
    tables.size, tables.n_slots = tables.size + first + 1, tables.n_slots + 1
    return tables.n_slots - 1


cdef void _count_rows(const void* job, int part, Py_ssize_t top, Py_ssize_t last) noexcept nogil:
    """Rows of no weight are passed over, as most are in a sketch."""
    cdef const Tables* tables = <const Tables*>job
    cdef Py_ssize_t rows[CHUNK]
    cdef double weights[CHUNK]
    cdef Py_ssize_t count
    cdef double* table = tables.memory + part * tables.room
    while top < last:
        count = 0
        while top < last and count < CHUNK:
            rows[count], weights[count] = top, tables.weights[top] if tables.weights else 1
            count, top = count + (weights[count] != 0), top + 1
        _count_numbers(tables, rows, weights, count, table)
        _count_levels(tables, rows, weights, count, table)


cdef void _count_numbers(const Tables* tables, const Py_ssize_t* rows, const double* weights,
                         Py_ssize_t count, double* table) noexcept nogil:
    """Add their products with each other, and leave them weighted, by rows, after the table."""
    cdef Py_ssize_t a, b, i, n_numeric = tables.n_numeric
    cdef double weighted[CHUNK]
    cdef double* by_rows = table + tables.size
    cdef double* by_columns = by_rows + CHUNK * n_numeric
    cdef const Column* column
    cdef double shift
    for a in range(n_numeric):
        column = (<Codes>tables.codes).columns + tables.used[a]
        shift = shift_at(<Codes>tables.codes, column.first)
        for i in range(count):
            by_columns[a * CHUNK + i] = (<const double*>column.data)[rows[i]] - shift
            by_rows[i * n_numeric + a] = weighted[i] = weights[i] * by_columns[a * CHUNK + i]
        for b in range(a + 1):
            table[tables.slots[a].row + b] += plain_dot(weighted, by_columns + b * CHUNK, count)


cdef void _count_levels(const Tables* tables, const Py_ssize_t* rows, const double* weights,
                        Py_ssize_t count, double* table) noexcept nogil:
    """Add each level's products with the columns before its own."""
    cdef Py_ssize_t f, g, i, size, code, spare, n_numeric = tables.n_numeric
    cdef const double* numbers = table + tables.size
    cdef Py_ssize_t* slots = <Py_ssize_t*>(numbers + 2 * CHUNK * n_numeric)
    cdef const Py_ssize_t* slot_of
    cdef const Slot* places = tables.slots
    cdef double* row
    cdef Column column
    for f in range(tables.n_coded):
        column = (<Codes>tables.codes).columns[tables.used[n_numeric + f]]
        slot_of, spare = tables.slot_of + column.first, tables.first_of[tables.used[n_numeric + f]]
        for i in range(count):
            code = code_at(&column, rows[i])
            slots[f * CHUNK + i] = slot_of[code] if code >= 0 else spare
        for i in range(count if n_numeric else 0):
            row = table + places[slots[f * CHUNK + i]].row
            for g in range(n_numeric):
                row[g] += numbers[i * n_numeric + g]
    # With constant sizes the loops are unrolled. Many cells at a time seldom wait for each other.
    f = 0
    while f < tables.n_coded:
        size = min(<Py_ssize_t>GROUP, tables.n_coded - f)
        if size == 1:
            _count_group(slots, f, 1, places, weights, count, table)
        elif size == 2:
            _count_group(slots, f, 2, places, weights, count, table)
        elif size == 3:
            _count_group(slots, f, 3, places, weights, count, table)
        elif size == 4:
            _count_group(slots, f, 4, places, weights, count, table)
        else:
            _count_group(slots, f, GROUP, places, weights, count, table)
        f += size


cdef inline void _count_group(const Py_ssize_t* slots, Py_ssize_t first, int size,
                              const Slot* places, const double* weights, Py_ssize_t count,
                              double* table) noexcept nogil:
    """So many columns' products with each other, and with all the columns before them."""
    cdef double* rows[<int>GROUP]
    cdef Py_ssize_t own[<int>GROUP]
    cdef Py_ssize_t i, g, slot
    cdef int a, b
    cdef double weight
    for i in range(count):
        weight = weights[i]
        for a in range(size):
            own[a] = slots[(first + a) * CHUNK + i]
            rows[a] = table + places[own[a]].row
            for b in range(a):
                rows[a][own[b]] += weight
        if first == 0:
            rows[0][places[own[0]].first] += weight
        for g in range(first):
            slot = slots[g * CHUNK + i]
            for a in range(size):
                rows[a][slot] += weight


cdef void _add_squares(Tables* tables) noexcept nogil:
    """Only the first categorical column's were counted. The others are sums over its slots."""
    cdef Py_ssize_t s, t, end = tables.n_numeric
    cdef double* row
    while end < tables.n_slots and tables.slots[end].first == tables.n_numeric:
        end += 1
    for s in range(end, tables.n_slots):
        row = tables.memory + tables.slots[s].row
        for t in range(tables.n_numeric, end):
            row[tables.slots[s].first] += row[t]


cdef inline double _product(const Tables* tables, Py_ssize_t s, Py_ssize_t t) noexcept nogil:
    s, t = max(s, t), min(s, t)
    cdef Slot slot = tables.slots[s]
    if slot.first <= t < s:
        return 0
    return tables.memory[slot.row + min(t, slot.first)] * slot.value * tables.slots[t].value


def coded_gram(Codes A, const Py_ssize_t[::1] chosen, const double[::1] weights, Py_ssize_t known,
               double[:, ::1] gram, Py_ssize_t capacity, int n_threads):
    """Complete the Gram matrix of the chosen features, of which the first `known` are done."""
    cdef const double* weight = address(weights)
    cdef Py_ssize_t size = chosen.shape[0]
    if known < size:
        with nogil:
            fill_coded_gram(A, &chosen[0], size, known, weight, &gram[0, 0], size, capacity,
                            n_threads)
            mirror(&gram[0, 0], size, known, size)
    return np.asarray(gram)
