cimport cython

from ..storage cimport Vectors


cdef struct Column:
    # Doubles if `code_size` is zero, and otherwise signed integers of so many bytes.
    const void* data
    int code_size
    # The code of its first level.
    int first_code
    # Its features are `first` and those that follow.
    Py_ssize_t first, width
    # Where its part of a table begins, and how far apart the copies of that part lie.
    Py_ssize_t place, lane


@cython.final
cdef class Codes(Vectors):
    cdef Column* columns
    cdef readonly Py_ssize_t n_columns
    cdef Py_ssize_t table_size

    cdef int add_rows(self, const double* weights, int power, double* out,
                      int n_threads) except -1 nogil
    cdef int add_columns(self, const double* x, int power, double* out,
                         int n_threads) except -1 nogil


# Does one thread's part of a job, on the rows from `first` to `last`.
ctypedef void (*RowWork)(const void* job, int part, Py_ssize_t first,
                         Py_ssize_t last) noexcept nogil

cdef int share_rows(RowWork function, const void* job, Py_ssize_t n_rows, Py_ssize_t work,
                    int team) except -1 nogil


cdef inline Py_ssize_t code_at(const Column* column, Py_ssize_t i) noexcept nogil:
    """Row i's feature among the column's, or -1."""
    if column.code_size == 1:
        return (<const signed char*>column.data)[i] - column.first_code
    if column.code_size == 2:
        return (<const short*>column.data)[i] - column.first_code
    return (<const int*>column.data)[i] - column.first_code if column.code_size else 0


cdef inline double value_in(const Column* column, Py_ssize_t i) noexcept nogil:
    return 1 if column.code_size else (<const double*>column.data)[i]


cdef inline double shift_at(Codes A, Py_ssize_t j) noexcept nogil:
    return A.position_shift[j] if A.position_shift else 0
