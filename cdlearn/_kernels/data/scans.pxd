from .storage cimport Storage


cdef extern from "data/simd_scans.h" nogil:
    enum: TOGETHER
    void simd_dots(Py_ssize_t n, const void* x, int type, const double* shifts, const double* own,
                   const Py_ssize_t* start, Py_ssize_t count, const double* v, double* out)
    void simd_sums(Py_ssize_t n, const void* x, int type, const double* shifts, const double* own,
                   const Py_ssize_t* start, Py_ssize_t count, const double* weights, double* out,
                   double* squares)


cpdef enum Term:
    VALUES  # weight * S
    MOMENTS  # weight * S and weight * S**2, as two columns
    PATTERN  # weight * (S != 0)


# The parts of `along` and of `across` that come from a range of the vectors.
cdef void sum_vectors(Storage A, Py_ssize_t first, Py_ssize_t last, Term term,
                      const double* weights, double* out) noexcept nogil
cdef void add_vectors(Storage A, Py_ssize_t first, Py_ssize_t last, Term term,
                      const double* weights, double* out) noexcept nogil
