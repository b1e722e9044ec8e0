cdef struct Quadratic:
    # `gram` has n rows, `scratch` has room for three, and the others have n entries.
    Py_ssize_t n
    const double* gram
    const double* lower
    const double* upper
    double* u
    double* residuals
    double* scratch


cdef Py_ssize_t step_by_pairs(Quadratic q, double enough, Py_ssize_t most_steps,
                              double least_curvature) noexcept nogil
