from .storage cimport Vectors


cdef void panel_dots(Vectors A, const Py_ssize_t* chosen, Py_ssize_t width, const double* v,
                     Py_ssize_t stride, Py_ssize_t n_outputs, double* out) noexcept nogil
cdef void panel_sums(Vectors A, const Py_ssize_t* chosen, Py_ssize_t width, const double* factors,
                     Py_ssize_t n_outputs, const double* weights, double* out, Py_ssize_t stride,
                     Py_ssize_t first, Py_ssize_t last) noexcept nogil
cdef int fill_dots(Vectors A, const Py_ssize_t* chosen, Py_ssize_t count, const double* v,
                   Py_ssize_t n_outputs, double* out, int n_threads) except -1 nogil
cdef int add_sums(Vectors A, const Py_ssize_t* chosen, Py_ssize_t count, const double* factors,
                  Py_ssize_t n_outputs, double* out, int n_threads) except -1 nogil
