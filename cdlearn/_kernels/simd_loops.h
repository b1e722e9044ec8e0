/* The loops of simd.h, which defines LANES, VARIANT and TARGET before each inclusion.
 *
 * x holds values of the given `type`; arithmetic on them is in float64. Entry k is
 * read as x[k] - shift, or x[k] - shifts[k] if that array is given. A NULL array of
 * weights means ones. The compiler hoists these choices out of the loops.
 */
#define PACK VARIANT(pack)
#if LANES > 1
typedef double PACK __attribute__((vector_size(8 * LANES)));
#else
typedef double PACK;
#endif

#define ENTRY(k) (value_at(x, type, k) - (shifts ? shifts[k] : shift))
#define LOAD VARIANT(load)
#define ENTRIES(k) VARIANT(entries)(x, type, shift, shifts, k)

TARGET static inline PACK LOAD(const double *from) {
    PACK pack;
    memcpy(&pack, from, sizeof pack);
    return pack;
}

TARGET INLINE PACK VARIANT(entries)(const void *x, int type, double shift, const double *shifts,
                                    ptrdiff_t k) {
    double widened[LANES];
#if LANES > 2
    /* Compilers widen bytes one at a time unless they are shown the instruction. */
    int words[LANES], bytes;
    for (int lane = 0; type >= INT8 && lane < LANES; lane += 4) {
        memcpy(&bytes, (const char *)x + k + lane, 4);
        __m128i four = _mm_cvtsi32_si128(bytes);
        four = type == INT8 ? _mm_cvtepi8_epi32(four) : _mm_cvtepu8_epi32(four);
        memcpy(words + lane, &four, sizeof four);
    }
    for (int lane = 0; lane < LANES; lane++)
        widened[lane] = type >= INT8 ? words[lane] : value_at(x, type, k + lane);
#else
    for (int lane = 0; lane < LANES; lane++) widened[lane] = value_at(x, type, k + lane);
#endif
    PACK raw = LOAD(type == FLOAT64 ? (const double *)x + k : widened);
    return shifts ? raw - LOAD(shifts + k) : raw - shift;
}

TARGET static inline double VARIANT(total)(PACK pack) {
    double lanes[LANES];
    memcpy(lanes, &pack, sizeof pack);
    for (int half = LANES / 2; half; half /= 2)
        for (int lane = 0; lane < half; lane++) lanes[lane] += lanes[lane + half];
    return lanes[0];
}

/* x @ v */
TARGET INLINE double VARIANT(dot_loop)(const void *x, int type, double shift,
                                      const double *shifts, const double *v, ptrdiff_t n) {
    PACK a = {0}, b = {0}, c = {0}, d = {0};
    ptrdiff_t k = 0;
    for (; k + 4 * LANES <= n; k += 4 * LANES) {
        a += ENTRIES(k) * LOAD(v + k);
        b += ENTRIES(k + LANES) * LOAD(v + k + LANES);
        c += ENTRIES(k + 2 * LANES) * LOAD(v + k + 2 * LANES);
        d += ENTRIES(k + 3 * LANES) * LOAD(v + k + 3 * LANES);
    }
    for (; k + LANES <= n; k += LANES) a += ENTRIES(k) * LOAD(v + k);
    double sum = 0;
    for (; k < n; k++) sum += ENTRY(k) * v[k];
    return sum + VARIANT(total)((a + b) + (c + d));
}

/* v += scale * weights * x */
TARGET INLINE void VARIANT(axpy_loop)(const void *x, int type, double shift,
                                     const double *shifts, double scale,
                                     const double *weights, double *v, ptrdiff_t n) {
    ptrdiff_t k = 0;
    for (; k + LANES <= n; k += LANES) {
        PACK term = weights ? LOAD(weights + k) * ENTRIES(k) : ENTRIES(k);
        term = LOAD(v + k) + scale * term;
        memcpy(v + k, &term, sizeof term);
    }
    for (; k < n; k++) v[k] += scale * (weights ? weights[k] * ENTRY(k) : ENTRY(k));
}

/* out = weights @ x, weights @ x**2 */
TARGET INLINE void VARIANT(moments_loop)(const void *x, int type, double shift,
                                        const double *shifts, const double *weights,
                                        double *out, ptrdiff_t n) {
    PACK sums = {0}, squares = {0};
    ptrdiff_t k = 0;
    for (; k + LANES <= n; k += LANES) {
        PACK value = ENTRIES(k), weighted = weights ? LOAD(weights + k) * value : value;
        sums += weighted;
        squares += weighted * value;
    }
    double sum = VARIANT(total)(sums), square = VARIANT(total)(squares);
    for (; k < n; k++) {
        double value = ENTRY(k), weighted = weights ? weights[k] * value : value;
        sum += weighted;
        square += weighted * value;
    }
    out[0] = sum;
    out[1] = square;
}

TARGET static inline double VARIANT(dot)(const void *x, int type, double shift,
                                         const double *shifts, const double *v, ptrdiff_t n) {
    return BY_TYPE(VARIANT(dot_loop), shift, shifts, v, n);
}

TARGET static inline void VARIANT(axpy)(const void *x, int type, double shift,
                                        const double *shifts, double scale,
                                        const double *weights, double *v, ptrdiff_t n) {
    BY_TYPE(VARIANT(axpy_loop), shift, shifts, scale, weights, v, n);
}

TARGET static inline void VARIANT(moments)(const void *x, int type, double shift,
                                           const double *shifts, const double *weights,
                                           double *out, ptrdiff_t n) {
    BY_TYPE(VARIANT(moments_loop), shift, shifts, weights, out, n);
}

/* v = exp(v), for |v| <= 700: 2**k times Taylor's series of what k * log(2) leaves */
TARGET static inline void VARIANT(exp)(double *v, ptrdiff_t n) {
    /* Adding this rounds to a whole number, which then stands in the lowest bits. */
    const double rounder = 6755399441055744.0;
    for (ptrdiff_t i = 0; i < n; i++) {
        double rounded = v[i] * 1.4426950408889634 + rounder, k = rounded - rounder, power;
        double r = v[i] - k * 0.693147180369123816490 - k * 1.90821492927058770002e-10;
        double factorial = 6227020800.0, sum = 1 / factorial;
        for (int term = 13; term; term--) sum = 1 / (factorial /= term) + sum * r;
        unsigned long long bits;
        memcpy(&bits, &rounded, sizeof bits);
        bits = (bits + 1023) << 52;
        memcpy(&power, &bits, sizeof bits);
        v[i] = sum * power;
    }
}

/* out = log(1 + v), for v in [0, 1], by the series of 2 * atanh(v / (2 + v)) */
TARGET static inline void VARIANT(log1p)(const double *v, double *out, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double z = v[i] / (2 + v[i]), sum = 0;
        for (int term = 31; term > 0; term -= 2) sum = 1.0 / term + sum * (z * z);
        out[i] = 2 * z * sum;
    }
}

/* a, b = cosine * a + sine * b, cosine * b - sine * a */
TARGET static inline void VARIANT(rotate)(double *__restrict a, double *__restrict b,
                                          double cosine, double sine, ptrdiff_t n) {
    for (ptrdiff_t k = 0; k < n; k++) {
        double first = a[k], second = b[k];
        a[k] = cosine * first + sine * second;
        b[k] = cosine * second - sine * first;
    }
}

/* out = a.T @ b, for two (n, STRIP) strips, in tiles of twelve registers */
TARGET static inline void VARIANT(strip_product)(const double *a, const double *b, double *out,
                                                 ptrdiff_t n) {
    for (int j = 0; j < STRIP; j += 3 * LANES)
        for (int i = 0; i < STRIP; i += 4) {
            PACK tile[4][3], zero = {0};
            for (int row = 0; row < 4; row++)
                for (int part = 0; part < 3; part++) tile[row][part] = zero;
            for (ptrdiff_t k = 0; k < n * STRIP; k += STRIP)
                for (int row = 0; row < 4; row++)
                    for (int part = 0; part < 3; part++)
                        tile[row][part] += a[k + i + row] * LOAD(b + k + j + part * LANES);
            for (int row = 0; row < 4; row++)
                for (int part = 0; part < 3; part++) {
                    PACK sum = tile[row][part];
                    memcpy(out + (i + row) * STRIP + j + part * LANES, &sum, sizeof sum);
                }
        }
}

#undef PACK
#undef ENTRY
#undef LOAD
#undef ENTRIES
#undef LANES
#undef VARIANT
#undef TARGET
