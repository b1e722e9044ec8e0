/* Loops over a tile of a kernel matrix: rows of floats or doubles, whose width is a multiple of RUN.
 *
 * They are plain C for the compiler to vectorise. The file includes itself as simd_blocks.h does.
 */
#if !defined(CDLEARN_SIMD_TILES_H)
#define CDLEARN_SIMD_TILES_H
#include <stdint.h>

#include "simd.h"

/* Entries that are handled together: a cache line of floats. */
#define RUN 16
/* Unless it is told, gcc unrolls such a loop first, and then fails to vectorise it. */
#if defined(__GNUC__) && !defined(__clang__)
#define EACH_OF_RUN(k) _Pragma("GCC unroll 4") for (int k = 0; k < RUN; k++)
#else
#define EACH_OF_RUN(k) for (int k = 0; k < RUN; k++)
#endif

#define SIMD_LOOPS "data/simd_tiles.h"
#include "simd_variants.h"

#define ON_TILE(name, is_single) (is_single ? FASTEST(name##_single) : FASTEST(name##_double))
#define simd_overlaps(is_single, ...) ON_TILE(overlaps, is_single)(__VA_ARGS__)
#define simd_distances(is_single, ...) ON_TILE(distances, is_single)(__VA_ARGS__)
#define simd_decay(is_single, ...) ON_TILE(decay, is_single)(__VA_ARGS__)
#define simd_power(is_single, ...) ON_TILE(power, is_single)(__VA_ARGS__)
#define simd_sum_across(is_single, ...) ON_TILE(sum_across, is_single)(__VA_ARGS__)
#define simd_sum_down(is_single, ...) ON_TILE(sum_down, is_single)(__VA_ARGS__)

#elif !defined(REAL)
#define REAL float
#define BITS int32_t
#define ABS fabsf
#define NAME(name) VARIANT(name##_single)
#include "simd_tiles.h"
#define REAL double
#define BITS int64_t
#define ABS fabs
#define NAME(name) VARIANT(name##_double)
#include "simd_tiles.h"
#undef TARGET
#undef VARIANT

#else
#define IS_SINGLE (sizeof(REAL) == 4)

/* Floats are compared by their bits: compilers do not vectorise a comparison that may trap. */
TARGET INLINE BITS NAME(bits)(REAL value) {
    BITS bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

TARGET INLINE REAL NAME(real)(BITS bits) {
    REAL value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* out += (|a| + |b| - |a - b|) / 2, over a in factors and b in block[rows]. This is to the L1
 * distance what the inner product is to the squared one, and it too is zero if a or b is. */
TARGET static inline void NAME(overlaps)(const double *factors, const ptrdiff_t *rows,
                                         ptrdiff_t count, const void *block, void *result,
                                         ptrdiff_t width) {
    REAL *__restrict out = (REAL *)result;
    for (ptrdiff_t j = 0; j < count; j++) {
        const REAL a = (REAL)factors[j], *__restrict b = (const REAL *)block + rows[j] * width;
        for (ptrdiff_t k = 0; k < width; k++)
            out[k] += (REAL)0.5 * ((ABS(a) + ABS(b[k])) - ABS(a - b[k]));
    }
}

/* tile = left[:, None] + right - 2 * tile. A column's entry in `flags` is negative if it has a
 * distance below the sum of the two limits. Returns whether any has. */
TARGET static inline int NAME(distances)(void *__restrict tile, ptrdiff_t height, ptrdiff_t width,
                                         const void *left, const void *left_limits,
                                         const void *right, const void *right_limits,
                                         int64_t *flags) {
    int64_t any = 0;
    for (ptrdiff_t first = 0; first < width; first += RUN) {
        REAL sizes[RUN], limits[RUN];
        BITS signs[RUN] = {0};
        memcpy(sizes, (const REAL *)right + first, sizeof sizes);
        memcpy(limits, (const REAL *)right_limits + first, sizeof limits);
        for (ptrdiff_t i = 0; i < height; i++) {
            REAL *row = (REAL *)tile + i * width + first;
            REAL size = ((const REAL *)left)[i], limit = ((const REAL *)left_limits)[i];
            EACH_OF_RUN(k) {
                row[k] = (size + sizes[k]) - 2 * row[k];
                signs[k] |= NAME(bits)(row[k] - (limit + limits[k]));
            }
        }
        EACH_OF_RUN(k) any |= flags[first + k] = signs[k];
    }
    return any < 0;
}

/* v = exp(-gamma * v) - constant, for v >= 0. With a constant of 1, it is as exact as expm1.
 * What is too small to be squared becomes zero, since subnormal numbers are slow. */
TARGET static inline void NAME(decay)(void *tile, ptrdiff_t n, double gamma, double constant) {
    const int digits = IS_SINGLE ? 23 : 52, bias = IS_SINGLE ? 127 : 1023;
    /* Adding this rounds to a whole number, which then stands in the lowest bits with the bias. */
    const REAL rounder = (REAL)(1.5 * ((BITS)1 << digits) + bias), rate = (REAL)gamma;
    const REAL log_high = (REAL)0.693359375, log_low = (REAL)-2.12194440054690582768e-4;
    const REAL lowered = (REAL)constant;
    const BITS farthest = NAME(bits)(IS_SINGLE ? 40 : 340);
    static const double inverse_factorials[] = {
        1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
        1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
    const int n_terms = IS_SINGLE ? 6 : 13;
    REAL *v = (REAL *)tile;
    for (ptrdiff_t i = 0; i < n; i++) {
        BITS exponent = NAME(bits)(rate * v[i]), is_kept = -(BITS)(exponent < farthest);
        REAL s = NAME(real)(exponent & is_kept);
        REAL rounded = rounder - s * (REAL)1.4426950408889634, k = rounder - rounded;
        REAL r = (k * log_high - s) + k * log_low, sum = (REAL)inverse_factorials[n_terms];
        for (int term = n_terms - 1; term; term--) sum = sum * r + (REAL)inverse_factorials[term];
        REAL power = NAME(real)((BITS)((uint64_t)NAME(bits)(rounded) << digits) & is_kept);
        v[i] = (power - lowered) + power * (sum * r);
    }
}

/* v = (gamma * v + coef0)**degree, by squaring */
TARGET static inline void NAME(power)(void *tile, ptrdiff_t n, double gamma, double coef0,
                                      ptrdiff_t degree) {
    for (REAL *v = (REAL *)tile; v < (REAL *)tile + n; v += RUN) {
        REAL base[RUN];
        EACH_OF_RUN(k) base[k] = (REAL)gamma * v[k] + (REAL)coef0, v[k] = 1;
        for (ptrdiff_t rest = degree; rest; rest /= 2) {
            if (rest % 2) EACH_OF_RUN(k) v[k] *= base[k];
            if (rest > 1) EACH_OF_RUN(k) base[k] *= base[k];
        }
    }
}

/* Add the terms of tile @ x to `sums`, which has RUN partial sums for each row. */
TARGET static inline void NAME(sum_across)(const void *tile, ptrdiff_t height, ptrdiff_t width,
                                           const double *__restrict x, double *__restrict sums) {
    for (ptrdiff_t i = 0; i < height; i++) {
        const REAL *__restrict row = (const REAL *)tile + i * width;
        double lanes[RUN];
        EACH_OF_RUN(k) lanes[k] = sums[i * RUN + k];
        for (ptrdiff_t first = 0; first < width; first += RUN)
            EACH_OF_RUN(k) lanes[k] += row[first + k] * x[first + k];
        EACH_OF_RUN(k) sums[i * RUN + k] = lanes[k];
    }
}

/* sums += x @ tile */
TARGET static inline void NAME(sum_down)(const void *tile, ptrdiff_t height, ptrdiff_t width,
                                         const double *__restrict x, double *__restrict sums) {
    for (ptrdiff_t first = 0; first < width; first += RUN) {
        const REAL *__restrict column = (const REAL *)tile + first;
        double lanes[RUN] = {0};
        for (ptrdiff_t i = 0; i < height; i++)
            EACH_OF_RUN(k) lanes[k] += x[i] * column[i * width + k];
        EACH_OF_RUN(k) sums[first + k] += lanes[k];
    }
}

#undef IS_SINGLE
#undef NAME
#undef ABS
#undef BITS
#undef REAL
#endif
