/* Products of a panel of float64 vectors with several others, in tiles of twelve registers.
 *
 * The file includes itself once for each instruction set of simd.h.
 */
#ifndef VARIANT
#ifndef CDLEARN_SIMD_PANELS_H
#define CDLEARN_SIMD_PANELS_H
#include "simd.h"

#define VARIANT(name) name##_portable
#define TARGET
#include "simd_panels.h"
#ifdef HAS_AVX_LOOPS
#define VARIANT(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#include "simd_panels.h"
#define VARIANT(name) name##_avx512
#define TARGET __attribute__((target("avx512f,fma")))
#include "simd_panels.h"
#endif

#define simd_panel_dots FASTEST(panel_dots)
#define simd_panel_sums FASTEST(panel_sums)
#endif
#else

#define PACK VARIANT(pack)
#define LANES ((ptrdiff_t)(sizeof(PACK) / sizeof(double)))
/* A tile for outputs k onwards, with a constant height so that it stays in registers. */
#define BY_HEIGHT(tile, ...)                     \
    (n_outputs - k >= 4   ? tile(4, __VA_ARGS__) \
     : n_outputs - k == 3 ? tile(3, __VA_ARGS__) \
     : n_outputs - k == 2 ? tile(2, __VA_ARGS__) \
                          : tile(1, __VA_ARGS__))

TARGET INLINE void VARIANT(dots_tile)(int height, const double *panel, ptrdiff_t width, ptrdiff_t n,
                                     const double *v, ptrdiff_t stride, double *out,
                                     ptrdiff_t n_outputs) {
    /* A narrow panel repeats its first vector. */
    const double *x[3] = {panel, panel + (width > 1) * n, panel + (width > 2) * 2 * n};
    PACK tile[4][3], zero = {0};
    ptrdiff_t i = 0;
    for (int k = 0; k < height; k++)
        for (int j = 0; j < 3; j++) tile[k][j] = zero;
    for (; i + LANES <= n; i += LANES)
        for (int k = 0; k < height; k++)
            for (int j = 0; j < 3; j++)
                tile[k][j] += VARIANT(load)(v + k * stride + i) * VARIANT(load)(x[j] + i);
    double sums[4][3];
    for (int k = 0; k < height; k++)
        for (int j = 0; j < 3; j++) sums[k][j] = VARIANT(total)(tile[k][j]);
    for (int k = 0; k < height; k++)
        for (int j = 0; j < 3 && j < width; j++) {
            for (ptrdiff_t rest = i; rest < n; rest++)
                sums[k][j] += v[k * stride + rest] * x[j][rest];
            out[j * n_outputs + k] += sums[k][j];
        }
}

/* out[j, k] += panel[j] @ v[k], for a (width, n) panel and rows of v that are `stride` apart */
TARGET static inline void VARIANT(panel_dots)(const double *panel, ptrdiff_t width, ptrdiff_t n,
                                              const double *v, ptrdiff_t stride,
                                              ptrdiff_t n_outputs, double *out) {
    for (ptrdiff_t k = 0; k < n_outputs; k += 4)
        for (ptrdiff_t j = 0; j < width; j += 3)
            BY_HEIGHT(VARIANT(dots_tile), panel + j * n, width - j, n, v + k * stride, stride,
                      out + j * n_outputs + k, n_outputs);
}

TARGET INLINE void VARIANT(sums_tile)(int height, const double *panel, ptrdiff_t width, ptrdiff_t n,
                                     const double *factors, ptrdiff_t n_outputs, double *out,
                                     ptrdiff_t stride) {
    ptrdiff_t i = 0;
    for (; i + 3 * LANES <= n; i += 3 * LANES) {
        PACK tile[4][3];
        for (int k = 0; k < height; k++)
            for (int part = 0; part < 3; part++)
                tile[k][part] = VARIANT(load)(out + k * stride + i + part * LANES);
        for (ptrdiff_t j = 0; j < width; j++)
            for (int k = 0; k < height; k++)
                for (int part = 0; part < 3; part++)
                    tile[k][part] += factors[j * n_outputs + k] *
                                     VARIANT(load)(panel + j * n + i + part * LANES);
        for (int k = 0; k < height; k++)
            for (int part = 0; part < 3; part++) {
                PACK sum = tile[k][part];
                memcpy(out + k * stride + i + part * LANES, &sum, sizeof sum);
            }
    }
    for (int k = 0; k < height; k++)
        for (ptrdiff_t j = 0; j < width; j++)
            for (ptrdiff_t rest = i; rest < n; rest++)
                out[k * stride + rest] += factors[j * n_outputs + k] * panel[j * n + rest];
}

/* out[k] += factors[:, k] @ panel, for rows of out that are `stride` apart */
TARGET static inline void VARIANT(panel_sums)(const double *panel, ptrdiff_t width, ptrdiff_t n,
                                              const double *factors, ptrdiff_t n_outputs,
                                              double *out, ptrdiff_t stride) {
    for (ptrdiff_t k = 0; k < n_outputs; k += 4)
        BY_HEIGHT(VARIANT(sums_tile), panel, width, n, factors + k, n_outputs, out + k * stride,
                  stride);
}

#undef PACK
#undef LANES
#undef BY_HEIGHT
#undef VARIANT
#undef TARGET
#endif
