cdef void shrink_group(double* z, const double* step, Py_ssize_t size, double strength,
                       double ridge) noexcept nogil
