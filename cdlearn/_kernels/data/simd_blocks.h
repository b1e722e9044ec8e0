/* Products with a block: a row-major matrix of floats or doubles, whose rows fill whole cache lines.
 *
 * The file includes itself once for each instruction set of simd.h, and again for each type.
 */
#if !defined(CDLEARN_SIMD_BLOCKS_H)
#define CDLEARN_SIMD_BLOCKS_H
#include "simd.h"

#define TARGET
#if defined(__GNUC__) && !defined(CDLEARN_SCALAR)
#define BYTES 16
#else
#define BYTES 0
#endif
#define VARIANT(name) name##_portable
#include "simd_blocks.h"
#ifdef HAS_AVX_LOOPS
#define TARGET __attribute__((target("avx2,fma")))
#define BYTES 32
#define VARIANT(name) name##_avx2
#include "simd_blocks.h"
#define TARGET __attribute__((target("avx512f,fma")))
#define BYTES 64
#define VARIANT(name) name##_avx512
#include "simd_blocks.h"
#endif

#define BY_PRECISION(name, is_single) (is_single ? FASTEST(name##_single) : FASTEST(name##_double))
#define simd_convert(is_single, ...) BY_PRECISION(convert, is_single)(__VA_ARGS__)
#define simd_add_product(is_single, ...) BY_PRECISION(add_product, is_single)(__VA_ARGS__)
#define simd_add_rows(is_single, ...) BY_PRECISION(add_rows, is_single)(__VA_ARGS__)

#elif !defined(REAL)
#define REAL float
#define NAME(name) VARIANT(name##_single)
#include "simd_blocks.h"
#define REAL double
#define NAME(name) VARIANT(name##_double)
#include "simd_blocks.h"
#undef TARGET
#undef BYTES
#undef VARIANT

#else
#define PACK NAME(block_pack)
#if BYTES
typedef REAL PACK __attribute__((vector_size(BYTES), aligned(sizeof(REAL)), may_alias));
#else
typedef REAL PACK;
#endif
#define LANES ((ptrdiff_t)(sizeof(PACK) / sizeof(REAL)))

TARGET INLINE void NAME(convert_typed)(const void *x, int type, double shift, const double *shifts,
                                       REAL *out, ptrdiff_t n) {
    if (shifts)
        for (ptrdiff_t k = 0; k < n; k++) out[k] = (REAL)(value_at(x, type, k) - shifts[k]);
    else
        for (ptrdiff_t k = 0; k < n; k++) out[k] = (REAL)(value_at(x, type, k) - shift);
}

/* out = x - shifts, or x - shift if that array is NULL */
TARGET static inline void NAME(convert)(const void *x, int type, double shift, const double *shifts,
                                        void *out, ptrdiff_t n) {
    BY_TYPE(NAME(convert_typed), shift, shifts, (REAL *)out, n);
}

/* The height and the number of packs are constants, so that the tile stays in registers. */
TARGET INLINE void NAME(tile)(int height, int n_packs, const REAL *a, ptrdiff_t down,
                              ptrdiff_t across, ptrdiff_t depth, const REAL *b, REAL *out,
                              ptrdiff_t width) {
    PACK tile[8][4], zero = {0};
    for (int i = 0; i < height; i++)
        for (int k = 0; k < n_packs; k++) tile[i][k] = zero;
    for (ptrdiff_t j = 0; j < depth; j++)
        for (int i = 0; i < height; i++)
            for (int k = 0; k < n_packs; k++)
                tile[i][k] += a[i * down + j * across] * ((const PACK *)(b + j * width))[k];
    for (int i = 0; i < height; i++)
        for (int k = 0; k < n_packs; k++) ((PACK *)(out + i * width))[k] += tile[i][k];
}

#define STRIPE(height, n_packs)                                                                 \
    for (; k + n_packs * LANES <= width; k += n_packs * LANES) {                                \
        ptrdiff_t i = 0;                                                                        \
        for (; i + height <= n_rows; i += height)                                               \
            NAME(tile)(height, n_packs, a + i * down, down, across, depth, b + k,               \
                       out + i * width + k, width);                                             \
        for (; i < n_rows; i++)                                                                 \
            NAME(tile)(1, n_packs, a + i * down, down, across, depth, b + k,                    \
                       out + i * width + k, width);                                             \
    }

/* out += a @ b, where a[i, j] lies at i * down + j * across */
TARGET static inline void NAME(add_product)(const void *left, ptrdiff_t down, ptrdiff_t across,
                                            ptrdiff_t n_rows, ptrdiff_t depth, const void *right,
                                            void *result, ptrdiff_t width) {
    const REAL *a = (const REAL *)left, *b = (const REAL *)right;
    REAL *out = (REAL *)result;
    ptrdiff_t k = 0;
#if BYTES == 64
    STRIPE(6, 4)
    STRIPE(8, 3)
#endif
    STRIPE(6, 2)
    STRIPE(8, 1)
}

#define GATHER(n_packs)                                                                  \
    for (; k + n_packs * LANES <= width; k += n_packs * LANES) {                         \
        PACK sums[n_packs], zero = {0};                                                  \
        for (int part = 0; part < n_packs; part++) sums[part] = zero;                    \
        for (ptrdiff_t j = 0; j < count; j++)                                            \
            for (int part = 0; part < n_packs; part++)                                   \
                sums[part] += (REAL)factors[j] * ((const PACK *)(b + rows[j] * width + k))[part]; \
        for (int part = 0; part < n_packs; part++) ((PACK *)(out + k))[part] += sums[part]; \
    }

/* out += factors @ b[rows] */
TARGET static inline void NAME(add_rows)(const double *factors, const ptrdiff_t *rows,
                                         ptrdiff_t count, const void *right, void *result,
                                         ptrdiff_t width) {
    const REAL *b = (const REAL *)right;
    REAL *out = (REAL *)result;
    ptrdiff_t k = 0;
    GATHER(4)
    GATHER(2)
    GATHER(1)
}

#undef GATHER
#undef STRIPE
#undef LANES
#undef PACK
#undef NAME
#undef REAL
#endif
