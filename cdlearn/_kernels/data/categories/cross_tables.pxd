from .codes cimport Codes


cdef double row_cost(Codes A, Py_ssize_t size) noexcept nogil
cdef int fill_coded_gram(Codes A, const Py_ssize_t* chosen, Py_ssize_t size, Py_ssize_t known,
                         const double* weights, double* out, Py_ssize_t stride,
                         Py_ssize_t capacity, int n_threads) except -1 nogil
