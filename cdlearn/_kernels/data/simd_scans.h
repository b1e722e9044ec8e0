/* Passes over dense vectors, several at a time, so that short ones keep the processor busy.
 *
 * Vector i begins at entry start[i] of x, and has n entries. They are read less the `shifts` of
 * their positions, or else less the vector's `own` shift. Either array may be NULL.
 *
 * The file includes itself once for each instruction set of simd.h.
 */
#ifndef VARIANT
#ifndef CDLEARN_SIMD_SCANS_H
#define CDLEARN_SIMD_SCANS_H
#include "simd.h"

/* The vectors that are read together. */
#define TOGETHER 4

#define SIMD_LOOPS "data/simd_scans.h"
#include "simd_variants.h"

/* Vectors shorter than a register take the loops for a narrower one. */
#ifdef HAS_AVX_LOOPS
#define FITTING(name, n) (n >= 8 ? FASTEST(name) : name##_portable)
#else
#define FITTING(name, n) name##_portable
#endif
#define simd_dots(n, ...) FITTING(dots, n)(n, __VA_ARGS__)
#define simd_sums(n, ...) FITTING(sums, n)(n, __VA_ARGS__)
#endif
#else

#define PACK VARIANT(pack)
#define LANES ((ptrdiff_t)(sizeof(PACK) / sizeof(double)))
#define LOAD VARIANT(load)
#define EACH for (int i = 0; i < TOGETHER; i++)
#define ENTRIES(i, k) VARIANT(entries)(vectors[i], type, shift[i], shifts, k)
#define SIZE (type == FLOAT64 ? 8 : type == FLOAT32 ? 4 : 1)
/* Reading adjacent vectors together defeats the processor's own guesses at what comes next. */
#define BYTES_AHEAD (count > 1 && start[1] - start[0] == n ? 8192 : 0)
#define FETCH(i, k) simd_prefetch((const char *)vectors[i] + k * SIZE + ahead)
/* A loop in which the type, and whether there are `shifts`, are constants. */
#define BY_KIND(loop, ...) \
    (shifts ? BY_TYPE(loop, shifts, NULL, __VA_ARGS__) : BY_TYPE(loop, NULL, own, __VA_ARGS__))

TARGET INLINE void VARIANT(dots_loop)(const void *x, int type, const double *shifts,
                                      const double *own, const ptrdiff_t *start, ptrdiff_t count,
                                      ptrdiff_t n, const double *v, double *out) {
    /* The last pack overlaps the one before, and its entries of v are zero there. */
    const ptrdiff_t last = n - LANES, whole = (n - 1) / LANES * LANES, ahead = BYTES_AHEAD;
    double ends[LANES];
    for (ptrdiff_t k = last; k < n; k++) ends[k - last] = k < whole ? 0 : v[k];
    for (ptrdiff_t first = 0; first < count; first += TOGETHER) {
        const void *vectors[TOGETHER];
        double shift[TOGETHER];
        ptrdiff_t at[TOGETHER];
        PACK sums[TOGETHER], zero = {0};
        EACH {
            at[i] = first + i < count ? first + i : first;
            vectors[i] = (const char *)x + start[at[i]] * SIZE;
            shift[i] = own ? own[at[i]] : 0;
            sums[i] = zero;
        }
        for (ptrdiff_t k = 0; k < whole; k += LANES) EACH {
            FETCH(i, k);
            sums[i] += ENTRIES(i, k) * LOAD(v + k);
        }
        EACH {
            FETCH(i, last);
            out[at[i]] = VARIANT(total)(sums[i] + ENTRIES(i, last) * LOAD(ends));
        }
    }
}

TARGET INLINE void VARIANT(sums_loop)(const void *x, int type, const double *shifts,
                                      const double *own, const ptrdiff_t *start, ptrdiff_t count,
                                      ptrdiff_t n, const double *weights, double *out,
                                      double *squares) {
    /* The last pack overlaps the one before, so its sums are kept apart until the end. */
    const ptrdiff_t last = n - LANES, whole = (n - 1) / LANES * LANES, ahead = BYTES_AHEAD;
    PACK zero = {0}, end = zero, end_squares = zero;
    for (ptrdiff_t next = 0; next < count;) {
        const void *vectors[TOGETHER];
        double shift[TOGETHER], weight[TOGETHER];
        for (int i = 0; i < TOGETHER; i++, next++) {
            while (!squares && weights && next < count && weights[next] == 0) next++;
            ptrdiff_t at = next < count ? next : count - 1;
            vectors[i] = (const char *)x + start[at] * SIZE;
            shift[i] = own ? own[at] : 0;
            weight[i] = next >= count ? 0 : weights ? weights[at] : 1;
        }
        for (ptrdiff_t k = 0; k < whole; k += LANES) {
            PACK sum = LOAD(out + k), square = squares ? LOAD(squares + k) : zero;
            EACH {
                FETCH(i, k);
                sum += weight[i] * ENTRIES(i, k);
                square += weight[i] * ENTRIES(i, k) * ENTRIES(i, k);
            }
            memcpy(out + k, &sum, sizeof sum);
            if (squares) memcpy(squares + k, &square, sizeof square);
        }
        EACH {
            FETCH(i, last);
            end += weight[i] * ENTRIES(i, last);
            end_squares += weight[i] * ENTRIES(i, last) * ENTRIES(i, last);
        }
    }
    double ends[2][LANES];
    memcpy(ends[0], &end, sizeof end);
    for (ptrdiff_t k = whole; k < n; k++) out[k] += ends[0][k - last];
    if (!squares) return;
    memcpy(ends[1], &end_squares, sizeof end);
    for (ptrdiff_t k = whole; k < n; k++) squares[k] += ends[1][k - last];
}

/* out[i] = x_i @ v, for n of at least 2 */
TARGET static inline void VARIANT(dots)(ptrdiff_t n, const void *x, int type, const double *shifts,
                                        const double *own, const ptrdiff_t *start, ptrdiff_t count,
                                        const double *v, double *out) {
    BY_KIND(VARIANT(dots_loop), start, count, n, v, out);
}

/* out += weights @ x, and squares += weights @ x**2 unless that is NULL, for n of at least 2 */
TARGET static inline void VARIANT(sums)(ptrdiff_t n, const void *x, int type, const double *shifts,
                                        const double *own, const ptrdiff_t *start, ptrdiff_t count,
                                        const double *weights, double *out, double *squares) {
    if (squares) BY_KIND(VARIANT(sums_loop), start, count, n, weights, out, squares);
    else BY_KIND(VARIANT(sums_loop), start, count, n, weights, out, NULL);
}

#undef PACK
#undef LANES
#undef LOAD
#undef EACH
#undef ENTRIES
#undef SIZE
#undef BYTES_AHEAD
#undef FETCH
#undef BY_KIND
#undef VARIANT
#undef TARGET
#endif
