from .storage cimport Vectors


cdef int fill_dots(Vectors A, const Py_ssize_t* chosen, Py_ssize_t count, const double* v,
                   Py_ssize_t n_outputs, double* out, int n_threads) except -1 nogil
cdef int add_sums(Vectors A, const Py_ssize_t* chosen, Py_ssize_t count, const double* factors,
                  Py_ssize_t n_outputs, double* out, int n_threads) except -1 nogil
