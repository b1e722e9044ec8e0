"""The driver's view of each kind of storage: its costs, its Gram kernel and its traits."""

from libc.string cimport memset

from ..costs cimport (
    DENSE_ENTRY, GRAM_ENTRY, LINE, NEAR_CACHE, PRODUCT, SPARSE_ENTRY, WORTH_KEEPING,
)
from ..data.categories.codes cimport Codes
from ..data.categories.cross_tables cimport fill_coded_gram, row_cost
from ..data.gram cimport GramTask, fill_dense_gram
from ..data.gram_budget cimport dense_gram_threads, threads_with_copies
from ..data.outer_products cimport Entry, PositionLists, fill_sparse_gram
from ..linalg.long_vectors cimport long_fill
from ..work cimport VISIT
from .design cimport DesignView, column_of

from ..data.categories.codes import across_codes
from ..data.scans import Term


cdef class DenseView(DesignView):
    def __init__(self, *args):
        super().__init__(*args)
        self.has_matrix_products = self.forms_gram_by_rows = True
        self.entry_cost = DENSE_ENTRY
        # A matrix product must first pack the old columns, which costs as much as so many passes.
        # Short new columns share their passes, so more of them are then worth it.
        self.fewest_new_columns = max(<Py_ssize_t>(GRAM_ENTRY / DENSE_ENTRY), min(
            <Py_ssize_t>(GRAM_ENTRY / PRODUCT), <Py_ssize_t>NEAR_CACHE // self.n_rows))
        # Fetching a value from a row reads a whole line of the cache, and then writes it.
        self.most_to_fetch = self.size * self.stored.value_size // <Py_ssize_t>(2 * LINE)

    cdef Py_ssize_t n_entries(self, const Py_ssize_t* coordinates, Py_ssize_t count) noexcept nogil:
        return count * self.n_rows

    cdef bint are_rows_quick(self, Py_ssize_t count) noexcept nogil:
        # Short rows are slow to read, and a matrix that stays in the cache is quick to transpose.
        return (8 * count >= 7 * self.stored.length and VISIT < count < self.n_rows
                and self.stored.n_stored >= NEAR_CACHE)

    cdef double gram_cost(self, Py_ssize_t size, Py_ssize_t known, Py_ssize_t n_rows,
                          double pass_cost, bint is_sketch) noexcept nogil:
        cdef double n_pairs = (size * size - known * known) / 2.0, n = self.n_rows
        return n_rows / n * (PRODUCT * n_pairs * n / (1 + (n_rows < n)) + 2 * pass_cost)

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
        self.entry_cost = SPARSE_ENTRY

    cdef Py_ssize_t n_entries(self, const Py_ssize_t* coordinates, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t k, j, n_stored = 0
        for k in range(count):
            j = column_of(self, coordinates[k])
            n_stored += self.columns.stop[j] - self.columns.start[j]
        return n_stored

    cdef bint are_rows_quick(self, Py_ssize_t count) noexcept nogil:
        return count == self.size and <double>count * count > self.stored.n_stored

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
            1.5 * misses * SPARSE_ENTRY * n_pairs * n_rows * density * density)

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
            self.entry_cost * capacity * capacity)


cdef class CodedView(CompressedView):
    """Products and Gram matrices read the codes. Columns, once fetched, are compressed."""

    cdef Codes codes

    def __init__(self, *args):
        super().__init__(*args)
        self.codes, self.forms_gram_by_rows, self.measures_by_rows = self.stored, True, True

    cdef bint are_rows_quick(self, Py_ssize_t count) noexcept nogil:
        return True

    cdef double rows_cost(self) noexcept nogil:
        return DENSE_ENTRY * self.codes.n_stored

    cdef int begin_grams(self, mask) except -1:
        return 0

    cdef double gram_cost(self, Py_ssize_t size, Py_ssize_t known, Py_ssize_t n_rows,
                          double pass_cost, bint is_sketch) noexcept nogil:
        # A sample takes a pass for its leverages, one for its sums, and about two to be drawn.
        return n_rows * row_cost(self.codes, size) + 4 * (n_rows < self.n_rows) * self.rows_cost()

    cdef int fill_gram(self, const GramTask* task, const double* weights, double pass_cost,
                       bint is_sketch) except -1 nogil:
        return fill_coded_gram(self.codes, task.chosen, task.size, task.known, weights, task.out,
                               task.stride, self.workspace.gram_capacity, self.workspace.n_threads)

    cdef object sparse_rows(self):
        return self.codes.shared_rows()

    cdef object moments_by_rows(self, weights):
        return across_codes(self.codes, weights, self.workspace.n_threads, Term.MOMENTS)

    cdef int correlate_by_rows(self, const Py_ssize_t* coordinates, Py_ssize_t count,
                               const double* v, double* out) except -1 nogil:
        cdef Py_ssize_t k, i, c
        for k in range(self.n_outputs):
            self.codes.add_rows(v + k * self.n_rows, 1, self.partial_sums, self.workspace.n_threads)
            for i in range(count // self.n_outputs):
                c = i * self.n_outputs + k
                out[c] = self.partial_sums[column_of(self, coordinates[c] if coordinates else c)]
        return 0

    cdef int combine_by_rows(self, const Py_ssize_t* coordinates, Py_ssize_t count,
                             const double* x, double* out) except -1 nogil:
        long_fill(0, out, self.n_rows, self.workspace.n_threads)
        return self.add_columns(coordinates, count, x, 1, out)

    cdef int add_squares_by_rows(self, const Py_ssize_t* coordinates, Py_ssize_t count,
                                 const double* x, double* out) except -1 nogil:
        return self.add_columns(coordinates, count, x, 2, out)

    cdef int add_columns(self, const Py_ssize_t* coordinates, Py_ssize_t count, const double* x,
                         int power, double* out) except -1 nogil:
        cdef Py_ssize_t k
        memset(self.partial_sums, 0, self.codes.length * sizeof(double))
        for k in range(count):
            self.partial_sums[column_of(self, coordinates[k])] += x[k]
        return self.codes.add_columns(self.partial_sums, power, out, self.workspace.n_threads)
