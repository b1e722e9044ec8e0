cimport cython

from ..losses.predictor cimport Hessian
from ..penalties.penalty cimport Penalty
from ..simd cimport plain_axpy
from .design cimport DesignView, column_axpy, column_dot, output_of
from .growing_gram cimport GrowingGram, gram_row
from .problem cimport CompiledProblem
from .row_samples cimport CurvedRows
from .working_set cimport WorkingSet
from .workspace cimport Workspace


@cython.final
cdef class Model:
    cdef CompiledProblem problem
    cdef DesignView design
    cdef Penalty penalty
    cdef Workspace workspace
    cdef WorkingSet working_set
    cdef Hessian hessian
    cdef GrowingGram gram
    cdef Py_ssize_t size, n_measured
    cdef double* x
    cdef double* start
    cdef double* diagonal
    cdef double* sums
    cdef double* change
    cdef double* response
    # In the Gram form, the model's gradient at x.
    cdef bint has_gram
    cdef double* slopes
    # On the data: its gradient in eta, and then for each output the intercept's pending fall.
    cdef double* residual
    cdef double* scores
    cdef double* image
    cdef const double* weights
    # Whether X is read by its stored rows, which serves products and, if dense, Gram matrices.
    cdef bint is_by_rows
    # Nanoseconds: a pass over the working set, and those lost to an old Hessian since its renewal.
    cdef double pass_cost, regret
    # A new Hessian may leave out the rows below this share of the mean curvature.
    cdef double flat_share
    # Whether it has done so. The `residual` then lacks the loss's gradient, and `left_out` has
    # those rows' part of the diagonal.
    cdef bint is_thin
    cdef CurvedRows curved
    cdef double* left_out

    cdef int load(self, bint may_be_stale) except -1 nogil
    cdef int renew_hessian(self) except -1 nogil
    cdef int thin(self) except -1 nogil
    cdef int use_columns(self) except -1 nogil
    cdef int measure_columns(self) except -1 nogil
    cdef int correlate(self, const double* v, double* out) except -1 nogil
    cdef bint is_too_stale(self) noexcept nogil
    cdef void measure(self, Py_ssize_t i) noexcept nogil
    cdef int measure_by_rows(self) except -1
    cdef void set_moments(self, Py_ssize_t i, const double* moments) noexcept nogil
    cdef int use_gram(self, Py_ssize_t n_rows) except -1 nogil
    cdef int use_data(self) except -1 nogil
    cdef int update_slopes(self) except -1 nogil
    cdef int form_image(self, const double* change, bint on_all_rows=*) except -1 nogil
    cdef double penalty_change(self, const double* old, const double* new) noexcept nogil
    cdef double negligible_movement(self) noexcept nogil
    cdef double gram_rounding(self) noexcept nogil
    cdef int accepts(self, double* proposal) except -1 nogil


cdef inline double outside_slope(Model model, Py_ssize_t i) noexcept nogil:
    """The part of a thin model's slope that its residual does not give."""
    return (model.problem.gradient[model.working_set.coordinates[i]]
            + model.left_out[i] * (model.x[i] - model.start[i]))


cdef inline double slope(Model model, Py_ssize_t i, const double* residual) noexcept nogil:
    """The model's partial derivative in coordinate i of the working set."""
    if model.has_gram:
        return model.slopes[i]
    cdef const Py_ssize_t* coordinates = model.working_set.coordinates
    cdef double drift = residual[model.hessian.length + output_of(model.design, coordinates[i])]
    cdef Py_ssize_t upcoming = coordinates[min(i + 1, model.size - 1)]
    if model.is_thin:
        return (column_dot(model.curved, coordinates[i], upcoming, residual)
                - model.sums[i] * drift + outside_slope(model, i))
    return column_dot(model.design, coordinates[i], upcoming, residual) - model.sums[i] * drift


cdef inline void move(Model model, Py_ssize_t i, double new, double* residual,
                      double gain) noexcept nogil:
    """Set x[i], and move the slopes by `gain` times its effect: on the data, in this `residual`."""
    cdef double change = gain * (new - model.x[i])
    cdef Py_ssize_t c = model.working_set.coordinates[i], k = output_of(model.design, c)
    cdef double* drifts = residual + model.hessian.length
    model.x[i] = new
    if model.has_gram:
        plain_axpy(gram_row(model.gram, i), change, model.slopes, model.size)
        return
    if model.is_thin:
        column_axpy(model.curved, c, change, model.weights, residual)
    else:
        column_axpy(model.design, c, change, model.weights, residual)
    drifts[k] += change * model.sums[i] / model.hessian.totals[k]


cdef inline double curvature_of(Model model, Py_ssize_t i) noexcept nogil:
    return gram_row(model.gram, i)[i] if model.has_gram else model.diagonal[i]
