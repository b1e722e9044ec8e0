from libc.stddef cimport ptrdiff_t


cdef extern from "data/simd_blocks.h" nogil:
    void simd_convert(bint is_single, const void* x, int type, double shift, const double* shifts,
                      void* out, Py_ssize_t n)
    void simd_add_product(bint is_single, const void* a, Py_ssize_t down, Py_ssize_t across,
                          Py_ssize_t n_rows, Py_ssize_t depth, const void* b, void* out,
                          Py_ssize_t width)
    void simd_add_rows(bint is_single, const double* factors, const ptrdiff_t* rows,
                       Py_ssize_t count, const void* b, void* out, Py_ssize_t width)
