from .storage cimport Vectors


cdef int fill_sparse_gram(Vectors A, const Py_ssize_t* chosen, Py_ssize_t size, Py_ssize_t known,
                          const double* weights, double* out, Py_ssize_t stride) except -1 nogil
