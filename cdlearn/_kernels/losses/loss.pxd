cdef double LEAST_CURVATURE, LEAST_EXPECTED


cdef struct Row:
    # One row's loss, and its first two derivatives in the predictor.
    double value, slope, curvature


cdef struct Scaled:
    # What a loop over the rows needs for `gap`. `loss` points to the Loss.
    void* loss
    const double* gradient
    double scale


cdef class Loss:
    # The predictor holds n_outputs vectors of n_rows entries, one after the other.
    cdef readonly Py_ssize_t n_rows, n_outputs
    # Whether the Hessian is constant, and whether it is diagonal. If it is not diagonal, a
    # curvature array holds a diagonal to sweep with, and then as much again for `hessian_times`.
    cdef readonly bint is_quadratic, is_diagonal, is_weighted
    # Whether a row's loss can fall for ever, so that unpenalised features may have no minimum.
    cdef readonly bint has_flat_tail
    cdef readonly double lower_bound
    # The threads that a loop over the rows may use. No result may depend on it.
    cdef int n_threads
    cdef readonly object weights
    cdef const double[::1] y, weight

    cdef Row row(self, double y, double eta) noexcept nogil
    # `count` is at most CHUNK.
    cdef void rows(self, const double* y, const double* eta, Py_ssize_t count, double* value,
                   double* slope, double* curvature) noexcept nogil
    cdef double evaluate(self, const double* eta, double* gradient,
                         double* curvature) noexcept nogil
    # The same for a range of a diagonal loss's entries. The arrays are whole.
    cdef double evaluate_range(self, Py_ssize_t first, Py_ssize_t last, const double* eta,
                               double* gradient, double* curvature) noexcept nogil
    cdef double gap(self, const double* gradient, double value, double scale) noexcept nogil
    cdef void hessian_times(self, const double* curvature, const double* v,
                            double* out) noexcept nogil
