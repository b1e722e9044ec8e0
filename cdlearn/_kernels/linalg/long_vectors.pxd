cdef enum:
    # How many results a loop may have. From FIRST_MAXIMUM on, the largest of the parts' is taken.
    MOST_SUMS = 8
    FIRST_MAXIMUM = 6


# A loop over range(first, last), which adds to `sums`. `job` points to whatever else it needs.
ctypedef void (*Loop)(const void* job, Py_ssize_t first, Py_ssize_t last,
                      double* sums) noexcept nogil


cdef double run_in_parts(Loop loop, const void* job, Py_ssize_t n, Py_ssize_t work, int n_threads,
                         double* sums=*) noexcept nogil
cdef double long_dot(const double* a, const double* b, Py_ssize_t n, int n_threads) noexcept nogil
cdef double long_sum(const double* v, Py_ssize_t n, int n_threads) noexcept nogil
cdef (double, double) long_sums(const double* v, Py_ssize_t n, int n_threads) noexcept nogil
cdef double long_distance(const double* a, const double* b, Py_ssize_t n,
                          int n_threads) noexcept nogil
cdef void long_axpy(const double* a, double scale, double* out, Py_ssize_t n,
                    int n_threads) noexcept nogil
cdef void long_multiply(const double* a, const double* b, double* out, Py_ssize_t n,
                        int n_threads) noexcept nogil
cdef void long_copy(const double* a, double* out, Py_ssize_t n, int n_threads) noexcept nogil
cdef void long_fill(double value, double* out, Py_ssize_t n, int n_threads) noexcept nogil
cdef void long_shift(double value, double* out, Py_ssize_t n, int n_threads) noexcept nogil
