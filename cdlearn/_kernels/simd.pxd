cdef extern from "simd.h" nogil:
    enum: STRIP, FLOAT64, FLOAT32, INT8, UINT8
    double value_at(const void* x, int type, Py_ssize_t k)

    void simd_prefetch(const void* address)
    void simd_add_atomically(double* total, double term)
    double simd_dot(const void* x, int type, double shift, const double* shifts,
                    const double* v, Py_ssize_t n)
    void simd_axpy(const void* x, int type, double shift, const double* shifts,
                   double scale, const double* weights, double* v, Py_ssize_t n)
    void simd_moments(const void* x, int type, double shift, const double* shifts,
                      const double* weights, double* out, Py_ssize_t n)
    void simd_exp(double* v, Py_ssize_t n)
    void simd_log1p(const double* v, double* out, Py_ssize_t n)
    void simd_rotate(double* a, double* b, double cosine, double sine, Py_ssize_t n)
    void simd_strip_product(const double* a, const double* b, double* out, Py_ssize_t n)


cdef inline double plain_dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    return simd_dot(a, FLOAT64, 0, NULL, b, n)


cdef inline void plain_axpy(
    const double* a, double scale, double* b, Py_ssize_t n
) noexcept nogil:
    simd_axpy(a, FLOAT64, 0, NULL, scale, NULL, b, n)
