"""The driver's view of each kind of storage: its costs, its Gram kernel and its traits."""

from ..data.gram cimport GramTask, fill_dense_gram
from ..data.gram_budget cimport dense_gram_threads, threads_with_copies
from ..data.outer_products cimport Entry, PositionLists, fill_sparse_gram
from .design cimport DesignView, column_of


cdef enum:
    # Rows of a dense combination that are summed at a time: they stay in the first-level cache.
    BAND = 2048
    # The same for a sparse one and the second-level cache, if each column has so many in a band.
    SPARSE_BAND = 65536
    WORTH_SEEKING = 200
    # Fetching a value from a dense row reads a whole line of the cache, and then writes it.
    FETCH_BYTES = 128
    # Dense rows with fewer entries than this are slower to read, again and again, than columns.
    SHORT_ROW = 16
    # So are all the rows of a matrix with fewer than this, whose transposition is quick.
    SMALL_MATRIX = 100_000
    # Fewer new dense columns than this do not repay packing the old ones for a matrix product.
    WORTH_PACKING = 10
    # Sparse columns are also kept by rows while they take no more bytes than this.
    MOST_KEPT_BYTES = 1 << 24
    # Listing them costs several products, so it waits until there have been this many.
    WORTH_KEEPING = 5


cdef class DenseView(DesignView):
    def __init__(self, *args):
        super().__init__(*args)
        self.has_matrix_products = self.forms_gram_by_rows = True
        self.entry_cost, self.fewest_new_columns = self.workspace.costs.dense_entry, WORTH_PACKING
        self.most_to_fetch = self.size * self.stored.value_size // <Py_ssize_t>FETCH_BYTES

    cdef Py_ssize_t n_entries(self, const Py_ssize_t* coordinates, Py_ssize_t count) noexcept nogil:
        return count * self.n_rows

    cdef bint are_rows_quick(self, Py_ssize_t count) noexcept nogil:
        return (8 * count >= 7 * self.stored.length and SHORT_ROW <= count < self.n_rows
                and self.stored.n_stored >= SMALL_MATRIX)

    cdef Py_ssize_t n_bands(self, Py_ssize_t column_cost) noexcept nogil:
        return self.n_rows // BAND

    cdef double gram_cost(self, Py_ssize_t size, Py_ssize_t known, Py_ssize_t n_rows,
                          double pass_cost, bint is_sketch) noexcept nogil:
        cdef double n_pairs = (size * size - known * known) / 2.0, n = self.n_rows
        return n_rows / n * (
            self.workspace.costs.product * n_pairs * n / (1 + (n_rows < n)) + 2 * pass_cost)

    cdef int fill_gram(self, const GramTask* task, const double* weights, double pass_cost,
                       bint is_sketch) except -1 nogil:
        cdef int n_threads = dense_gram_threads(task.size, self.workspace.gram_capacity,
                                                self.workspace.n_threads)
        if task.transposed:
            return fill_dense_gram(self.stored, task, n_threads)
        return fill_dense_gram(self.columns, task, n_threads)


cdef class CompressedView(DesignView):
    cdef PositionLists by_rows
    # How many times an exact Gram matrix has been filled or extended.
    cdef Py_ssize_t n_products

    def __init__(self, *args):
        super().__init__(*args)
        self.has_rare_features = self.is_weakly_correlated = self.has_short_rows = True
        self.entry_cost = self.workspace.costs.sparse_entry

    cdef Py_ssize_t n_entries(self, const Py_ssize_t* coordinates, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t k, j, n_stored = 0
        for k in range(count):
            j = column_of(self, coordinates[k])
            n_stored += self.columns.stop[j] - self.columns.start[j]
        return n_stored

    cdef bint are_rows_quick(self, Py_ssize_t count) noexcept nogil:
        return count == self.size and <double>count * count > self.stored.n_stored

    cdef Py_ssize_t n_bands(self, Py_ssize_t column_cost) noexcept nogil:
        return self.columns.is_sorted * min(self.n_rows // SPARSE_BAND,
                                            column_cost // WORTH_SEEKING)

    cdef int begin_grams(self, mask) except -1:
        self.by_rows, self.n_products = PositionLists(self.columns, mask), 0
        return 0

    cdef double gram_cost(self, Py_ssize_t size, Py_ssize_t known, Py_ssize_t n_rows,
                          double pass_cost, bint is_sketch) noexcept nogil:
        cdef double n_pairs = (size * size - known * known) / 2.0
        # Rows of unequal length have more pairs than the mean row, by about this half.
        cdef double density = pass_cost / (self.entry_cost * size * self.n_rows)
        # Pairs land all over the matrix, and cost up to four times as much once it is large.
        cdef double misses = 1 + min(n_pairs / 1e6, 3)
        cdef double n_passes = 1 if known and self.keeps_rows(pass_cost, is_sketch) else 3
        # A sample of the rows is drawn by their leverages, which take two more.
        return (n_passes + 2 * (n_rows < self.n_rows)) * pass_cost + (
            1.5 * misses * self.workspace.costs.sparse_pair * n_pairs * n_rows * density * density)

    cdef int fill_gram(self, const GramTask* task, const double* weights, double pass_cost,
                       bint is_sketch) except -1 nogil:
        cdef int n_copies = threads_with_copies(task.size, self.workspace.gram_capacity,
                                                self.workspace.n_threads)
        if self.keeps_rows(pass_cost, is_sketch):
            self.by_rows.fill_gram(task.chosen, task.size, task.known, weights, task.out,
                                   task.stride)
        else:
            fill_sparse_gram(self.columns, task.chosen, task.size, task.known, weights, task.out,
                             task.stride, n_copies)
        self.n_products += not is_sketch
        return 0

    cdef bint keeps_rows(self, double pass_cost, bint is_sketch) noexcept nogil:
        """Whether columns that take so long to read are few enough to keep by rows."""
        cdef double capacity = self.workspace.gram_capacity
        return self.n_products >= WORTH_KEEPING and not is_sketch and pass_cost * sizeof(Entry) < (
            self.entry_cost * min(<double>MOST_KEPT_BYTES, capacity * capacity))
