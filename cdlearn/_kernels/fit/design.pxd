from ..data.any_storage cimport any_axpy, any_dot
from ..data.gram cimport GramTask
from ..data.storage cimport Vectors
from ..data.transpose cimport Transpose
from .workspace cimport Workspace


cdef class DesignView:
    cdef Workspace workspace
    cdef Vectors stored, columns
    cdef Transpose copy
    cdef readonly Py_ssize_t n_rows, n_outputs, size
    cdef const Py_ssize_t[::1] ids
    cdef bint has_ids
    cdef const double[::1] squared_norms, norms, means
    cdef unsigned char[::1] is_fetched
    cdef double* partial_sums

    # Each kind of storage sets these, and overrides the next five methods: see `design_kinds.pyx`.
    # The nanoseconds to read an entry.
    cdef double entry_cost
    # Fetching more columns than this costs more than reading all the rows.
    cdef Py_ssize_t most_to_fetch
    # Fewer new columns than this extend a Gram matrix by a pass each, and not by `fill_gram`.
    cdef Py_ssize_t fewest_new_columns
    # Whether blocked matrix products can read it: for many outputs, or the Gram matrix of its rows.
    cdef bint has_matrix_products
    # Whether `fill_gram` reads stored rows. If not, they serve only for conjugate gradients.
    cdef bint forms_gram_by_rows
    # Whether the stored rows give exact moments so quickly that only sweeps need fetched columns.
    cdef bint measures_by_rows
    # Whether a column may lie in so few rows that it is cheap to read, and a sample can miss it.
    cdef bint has_rare_features
    # Whether a row touches few of the columns.
    cdef bint has_short_rows
    # Whether the columns usually overlap so little that a few sweeps converge.
    cdef bint is_weakly_correlated

    cdef Py_ssize_t n_entries(self, const Py_ssize_t* coordinates, Py_ssize_t count) noexcept nogil
    cdef bint are_rows_quick(self, Py_ssize_t count) noexcept nogil
    cdef int begin_grams(self, mask) except -1
    cdef double gram_cost(self, Py_ssize_t size, Py_ssize_t known, Py_ssize_t n_rows,
                          double pass_cost, bint is_sketch) noexcept nogil
    cdef int fill_gram(self, const GramTask* task, const double* weights, double pass_cost,
                       bint is_sketch) except -1 nogil

    cdef object sparse_rows(self)
    cdef object moments_by_rows(self, weights)
    cdef int add_squares_by_rows(self, const Py_ssize_t* coordinates, Py_ssize_t count,
                                 const double* x, double* out) except -1 nogil

    cdef int fetch(self, const Py_ssize_t* coordinates, Py_ssize_t count) except -1 nogil
    cdef bint prefers_rows(self, const Py_ssize_t* coordinates, Py_ssize_t count) noexcept nogil
    cdef bint suits_rows(self, const Py_ssize_t* coordinates, Py_ssize_t count) noexcept nogil
    cdef double rows_cost(self) noexcept nogil
    cdef double pass_cost(self, const Py_ssize_t* coordinates, Py_ssize_t count) noexcept nogil
    cdef int correlate(self, const Py_ssize_t* coordinates, Py_ssize_t count, const double* v,
                       double* out, bint scatters) except -1 nogil
    cdef int correlate_by_rows(self, const Py_ssize_t* coordinates, Py_ssize_t count,
                               const double* v, double* out) except -1 nogil
    cdef int combine_by_rows(self, const Py_ssize_t* coordinates, Py_ssize_t count,
                             const double* x, double* out) except -1 nogil
    cdef int combine(self, const Py_ssize_t* coordinates, Py_ssize_t count, const double* x,
                     double* out) except -1 nogil


cdef inline Py_ssize_t column_of(DesignView X, Py_ssize_t c) noexcept nogil:
    """The stored column of coordinate c."""
    cdef Py_ssize_t feature = c if X.n_outputs == 1 else c // X.n_outputs
    return X.ids[feature] if X.has_ids else feature


cdef inline Py_ssize_t output_of(DesignView X, Py_ssize_t c) noexcept nogil:
    return 0 if X.n_outputs == 1 else c % X.n_outputs


cdef inline double column_dot(DesignView X, Py_ssize_t c, Py_ssize_t upcoming,
                              const double* v) noexcept nogil:
    """Column c times v, while the upcoming one is fetched from memory."""
    cdef Py_ssize_t j = column_of(X, c), following = column_of(X, upcoming)
    return any_dot(X.columns, j, -1 if following == j + 1 else following,
                   v + output_of(X, c) * X.n_rows)


cdef inline void column_axpy(DesignView X, Py_ssize_t c, double scale, const double* weights,
                             double* v) noexcept nogil:
    """v += scale * weights * column c. NULL weights are ones."""
    cdef Py_ssize_t start = output_of(X, c) * X.n_rows
    any_axpy(X.columns, column_of(X, c), scale, weights + start if weights else NULL, v + start,
             0, X.n_rows)
