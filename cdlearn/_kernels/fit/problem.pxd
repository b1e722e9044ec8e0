cimport cython

from ..certificate cimport Certificate
from ..losses.loss cimport Loss
from ..losses.predictor cimport Predictor
from ..penalties.penalty cimport Penalty
from .design cimport DesignView
from .optimality cimport Optimality
from .workspace cimport Workspace


@cython.final
cdef class CompiledProblem:
    cdef readonly DesignView design
    cdef readonly Loss loss
    cdef readonly Penalty penalty
    cdef readonly Workspace workspace
    cdef Predictor predictor
    cdef Optimality optimality
    cdef double[::1] w, gradient
    cdef const double[::1] offset, inverse_weights, block_norms, first_gradient, first_intercept
    cdef const double[:, ::1] gram
    # Those named first are at zero coefficients. The residual is the loss's gradient in eta.
    cdef double first_penalty, first_value, first_residual_norm, mean_curvature, residual_norm
    # The first norm, were all rows typical ones; or zero until it is needed.
    cdef double typical_residual_norm
    # A bound on the residual's rounding error is noise + noise_growth * (the size of eta's terms).
    # Those include the steps that have been added to eta since it was formed afresh.
    cdef double noise, noise_growth, update_size
    # From the last certificate: the residual's norm in the units of eta, and, with no penalty,
    # the share of the first residual that is left.
    cdef double working_residual_norm, decay
    # Set where rounding would swamp the gap, so that stationarity is to serve instead.
    cdef bint forgoes_gap
    cdef bint is_measured, is_scanned, is_by_gram, may_use_gram
    # Screening: a bound on the norm of each block's gradient, when that in eta was `reference`.
    cdef double* bounds
    cdef double* reference
    cdef double reference_square, overlap, cutoff
    cdef Py_ssize_t* listed
    cdef unsigned char* is_fresh
    cdef Py_ssize_t n_listed
    # Scratch for some coordinates and their values. Each has `room` entries: see `reserve`.
    cdef Py_ssize_t* pending
    cdef double* values
    cdef Py_ssize_t room

    cdef double curvature_share(self) except -1 nogil
    cdef int form_predictor(self) except -1 nogil
    cdef bint is_unpenalised(self) noexcept nogil
    cdef bint has_gap(self) noexcept nogil
    cdef void invalidate(self, const Py_ssize_t* blocks, Py_ssize_t count) noexcept nogil
    cdef int reserve(self, Py_ssize_t size) except -1 nogil
    cdef Py_ssize_t list_support(self) except -1 nogil
    cdef int evaluate(self) except -1 nogil
    cdef int evaluate_by_gram(self) except -1 nogil
    cdef void measure_gradient(self) noexcept nogil
    cdef int read(self, const Py_ssize_t* blocks, Py_ssize_t count) except -1 nogil
    cdef int read_all(self) except -1 nogil
    cdef int scan(self, double cutoff) except -1 nogil
    cdef int certify(self, double cutoff, Certificate* certificate) except -1 nogil
    cdef int certify_on(self, const Py_ssize_t* blocks, Py_ssize_t count,
                        Certificate* certificate) except -1 nogil
    cdef Certificate conclude(self) noexcept nogil
