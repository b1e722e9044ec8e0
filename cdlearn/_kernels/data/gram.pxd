from .storage cimport Vectors


cdef struct GramTask:
    # Products of the chosen vectors, or of the chosen positions if `transposed`, of which the
    # first `known` are done already.
    const Py_ssize_t* chosen
    Py_ssize_t size, known
    # The entries that the sums run over, each times scale[entry]. A NULL scale means ones.
    const Py_ssize_t* sample
    Py_ssize_t length
    const double* scale
    double* out
    Py_ssize_t stride
    bint transposed
    # Whether to multiply in float32, which is good to about seven digits.
    bint is_rough


cdef int fill_dense_gram(Vectors A, const GramTask* task, int n_threads) except -1 nogil
cdef void mirror(double* out, Py_ssize_t stride, Py_ssize_t known, Py_ssize_t size) noexcept nogil
