/* Products of a panel of stored vectors with several others, in tiles of twelve registers.
 *
 * The file includes itself once for each instruction set of simd.h.
 */
#ifndef VARIANT
#ifndef CDLEARN_SIMD_PANELS_H
#define CDLEARN_SIMD_PANELS_H
#include "simd.h"

#define PANEL_WIDTH 12

/* Vectors of one type, which are read in place and shifted as in simd_loops.h. */
typedef struct {
    const char *x[PANEL_WIDTH];
    double shift[PANEL_WIDTH];
    const double *shifts;
    ptrdiff_t width, length;
    int type;
} Panel;

/* A vector's last pack overlaps the one before. Part of this array masks what they share. */
static const double panel_mask[16] = {0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1};

#define SIMD_LOOPS "simd_panels.h"
#include "simd_variants.h"

#define simd_panel_dots FASTEST(panel_dots)
#define simd_panel_sums FASTEST(panel_sums)
#define simd_strip_sums FASTEST(strip_sums)
#endif
#else

#define PACK VARIANT(pack)
#define LANES ((ptrdiff_t)(sizeof(PACK) / sizeof(double)))
#define LOAD VARIANT(load)
#define ENTRIES(j, i) VARIANT(entries)(x->x[j], type, x->shift[j], x->shifts, i)
#define ENTRY(j, i) (value_at(x->x[j], x->type, i) - (x->shifts ? x->shifts[i] : x->shift[j]))
/* A tile for outputs k onwards, with a constant height so that it stays in registers. */
#define BY_HEIGHT(tile, ...)                     \
    (n_outputs - k >= 4   ? tile(4, __VA_ARGS__) \
     : n_outputs - k == 3 ? tile(3, __VA_ARGS__) \
     : n_outputs - k == 2 ? tile(2, __VA_ARGS__) \
                          : tile(1, __VA_ARGS__))

TARGET INLINE void VARIANT(dots_tile)(int height, const Panel *x, int type, ptrdiff_t first,
                                     const double *v, ptrdiff_t stride, double *out,
                                     ptrdiff_t n_outputs) {
    /* A narrow panel repeats a vector. */
    ptrdiff_t width = x->width - first, n = x->length, i = 0;
    ptrdiff_t at[3] = {first, first + (width > 1), first + 2 * (width > 2)};
    PACK tile[4][3], zero = {0};
    for (int k = 0; k < height; k++)
        for (int j = 0; j < 3; j++) tile[k][j] = zero;
    for (; i + LANES <= n; i += LANES)
        for (int j = 0; j < 3; j++) {
            PACK entries = ENTRIES(at[j], i);
            for (int k = 0; k < height; k++) tile[k][j] += LOAD(v + k * stride + i) * entries;
        }
    if (i < n)
        for (int j = 0; j < 3; j++) {
            PACK entries = ENTRIES(at[j], n - LANES) * LOAD(panel_mask + 8 - LANES + n - i);
            for (int k = 0; k < height; k++)
                tile[k][j] += LOAD(v + k * stride + n - LANES) * entries;
        }
    for (int j = 0; j < 3; j++)
        for (int k = 0; k < height; k++)
            if (j < width) out[(first + j) * n_outputs + k] += VARIANT(total)(tile[k][j]);
}

TARGET INLINE void VARIANT(dots_loop)(const Panel *x, int type, const double *v, ptrdiff_t stride,
                                     ptrdiff_t n_outputs, double *out) {
    for (ptrdiff_t k = 0; k < n_outputs; k += 4)
        for (ptrdiff_t j = 0; j < x->width; j += 3)
            BY_HEIGHT(VARIANT(dots_tile), x, type, j, v + k * stride, stride, out + k, n_outputs);
}

/* out[j, k] += x[j] @ v[k], for rows of v that are `stride` apart */
TARGET static inline void VARIANT(panel_dots)(const Panel *x, const double *v, ptrdiff_t stride,
                                              ptrdiff_t n_outputs, double *out) {
    int type = x->type;
    if (x->length >= LANES)
        BY_TYPE(VARIANT(dots_loop), v, stride, n_outputs, out);
    else
        for (ptrdiff_t j = 0; j < x->width; j++)
            for (ptrdiff_t i = 0; i < x->length; i++)
                for (ptrdiff_t k = 0; k < n_outputs; k++)
                    out[j * n_outputs + k] += ENTRY(j, i) * v[k * stride + i];
}

/* So many packs from entry i on, of which the first `done` entries are left as they are. */
TARGET INLINE void VARIANT(sums_tile)(int height, int n_packs, const Panel *x, int type,
                                     ptrdiff_t i, ptrdiff_t done, const double *factors,
                                     ptrdiff_t n_outputs, const double *weights, double *out,
                                     ptrdiff_t stride) {
    PACK tile[4][3], zero = {0};
    for (int k = 0; k < height; k++)
        for (int part = 0; part < n_packs; part++) tile[k][part] = zero;
    for (ptrdiff_t j = 0; j < x->width; j++)
        for (int part = 0; part < n_packs; part++) {
            PACK entries = ENTRIES(j, i + part * LANES);
            for (int k = 0; k < height; k++) tile[k][part] += factors[j * n_outputs + k] * entries;
        }
    for (int part = 0; part < n_packs; part++, i += LANES) {
        PACK scale = LOAD(panel_mask + 8 - done);
        if (weights) scale *= LOAD(weights + i);
        for (int k = 0; k < height; k++) {
            PACK sum = LOAD(out + k * stride + i) + scale * tile[k][part];
            memcpy(out + k * stride + i, &sum, sizeof sum);
        }
    }
}

TARGET INLINE void VARIANT(sums_loop)(const Panel *x, int type, const double *factors,
                                     ptrdiff_t n_outputs, const double *weights, double *out,
                                     ptrdiff_t stride) {
    ptrdiff_t n = x->length, i = 0;
    for (; i + 3 * LANES <= n; i += 3 * LANES)
        for (ptrdiff_t k = 0; k < n_outputs; k += 4)
            BY_HEIGHT(VARIANT(sums_tile), 3, x, type, i, 0, factors + k, n_outputs, weights,
                      out + k * stride, stride);
    for (; i < n; i += LANES) {
        ptrdiff_t done = i + LANES > n ? i + LANES - n : 0;
        for (ptrdiff_t k = 0; k < n_outputs; k += 4)
            BY_HEIGHT(VARIANT(sums_tile), 1, x, type, i - done, done, factors + k, n_outputs,
                      weights, out + k * stride, stride);
    }
}

/* out[k] += weights * (factors[:, k] @ x), for rows of out that are `stride` apart */
TARGET static inline void VARIANT(panel_sums)(const Panel *panel, const double *factors,
                                              ptrdiff_t n_outputs, const double *weights,
                                              double *out, ptrdiff_t stride) {
    /* In a copy, which no store to `out` can change. */
    const Panel copy = *panel, *x = &copy;
    int type = x->type;
    if (x->length >= LANES)
        BY_TYPE(VARIANT(sums_loop), factors, n_outputs, weights, out, stride);
    else
        for (ptrdiff_t k = 0; k < n_outputs; k++)
            for (ptrdiff_t i = 0; i < x->length; i++) {
                double sum = 0;
                for (ptrdiff_t j = 0; j < x->width; j++)
                    sum += factors[j * n_outputs + k] * ENTRY(j, i);
                out[k * stride + i] += weights ? weights[i] * sum : sum;
            }
}

TARGET INLINE void VARIANT(strip_tile)(int height, const double *strip, ptrdiff_t depth,
                                      const double *factors, ptrdiff_t n_outputs, double *out) {
    for (ptrdiff_t i = 0; i < STRIP; i += 3 * LANES) {
        PACK tile[4][3];
        for (int k = 0; k < height; k++)
            for (int part = 0; part < 3; part++)
                tile[k][part] = LOAD(out + k * STRIP + i + part * LANES);
        for (ptrdiff_t j = 0; j < depth; j++)
            for (int k = 0; k < height; k++)
                for (int part = 0; part < 3; part++)
                    tile[k][part] +=
                        factors[j * n_outputs + k] * LOAD(strip + j * STRIP + i + part * LANES);
        for (int k = 0; k < height; k++)
            for (int part = 0; part < 3; part++) {
                PACK sum = tile[k][part];
                memcpy(out + k * STRIP + i + part * LANES, &sum, sizeof sum);
            }
    }
}

/* out += factors.T @ strip, for packed matrices with STRIP columns */
TARGET static inline void VARIANT(strip_sums)(const double *strip, ptrdiff_t depth,
                                              const double *factors, ptrdiff_t n_outputs,
                                              double *out) {
    for (ptrdiff_t k = 0; k < n_outputs; k += 4)
        BY_HEIGHT(VARIANT(strip_tile), strip, depth, factors + k, n_outputs, out + k * STRIP);
}

#undef LOAD
#undef ENTRIES
#undef ENTRY
#undef PACK
#undef LANES
#undef BY_HEIGHT
#undef VARIANT
#undef TARGET
#endif
