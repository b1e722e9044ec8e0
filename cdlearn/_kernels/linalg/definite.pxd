cdef int factorise(double* matrix, Py_ssize_t n, Py_ssize_t stride, int n_threads) except -1 nogil
cdef void solve_lower(const double* upper, Py_ssize_t n, Py_ssize_t stride,
                      double* v) noexcept nogil
cdef void solve_upper(const double* upper, Py_ssize_t n, Py_ssize_t stride,
                      double* v) noexcept nogil
cdef void solve_factored(const double* upper, Py_ssize_t n, Py_ssize_t stride,
                         double* v) noexcept nogil
