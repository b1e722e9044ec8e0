cdef enum:
    # The sweeps between two extrapolations.
    N_MIXED = 5


cdef int mix_iterates(double* iterates, Py_ssize_t length, const double* weights, Py_ssize_t size,
                      double* scratch) except -1 nogil
