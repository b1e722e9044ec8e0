/* The multinomial loss on a float32 block, whose padded rows fill whole registers.
 *
 * The file includes itself once for each instruction set of simd.h.
 */
#ifndef VARIANT
#ifndef CDLEARN_SIMD_SOFTMAX_H
#define CDLEARN_SIMD_SOFTMAX_H
#include "data/simd_blocks.h"

#define SIMD_LOOPS "losses/simd_softmax.h"
#include "simd_variants.h"

#define simd_softmax FASTEST(softmax)
#endif
#else

#define PACK VARIANT(block_pack_single)

#if defined(__GNUC__) && !defined(CDLEARN_SCALAR)
TARGET INLINE PACK VARIANT(larger)(PACK a, PACK b) {
    __typeof__(a > b) mask = a > b;
    return (PACK)((mask & (__typeof__(mask))a) | (~mask & (__typeof__(mask))b));
}

/* The largest of a pack's entries, or their sum. */
TARGET INLINE float VARIANT(reduce)(PACK pack, int is_maximum) {
    block_pack_single_portable fours[sizeof pack / 16];
    memcpy(fours, &pack, sizeof pack);
    block_pack_single_portable a = fours[0];
    for (size_t k = 1; k < sizeof pack / 16; k++)
        if (is_maximum) a = larger_portable(a, fours[k]);
        else a += fours[k];
    if (!is_maximum) return (a[0] + a[2]) + (a[1] + a[3]);
    a = larger_portable(a, (block_pack_single_portable){a[2], a[3], a[0], a[1]});
    return a[0] > a[1] ? a[0] : a[1];
}
#else
INLINE float VARIANT(larger)(float a, float b) { return a > b ? a : b; }
INLINE float VARIANT(reduce)(float pack, int is_maximum) { return pack; }
#endif

/* v = exp(v), for v in [-80, 0], by the method of `simd_exp` */
TARGET INLINE void VARIANT(exp_single)(float *v, ptrdiff_t n) {
    const float rounder = 12582912.0f;
    for (ptrdiff_t i = 0; i < n; i++) {
        float rounded = v[i] * 1.44269504f + rounder, k = rounded - rounder, power;
        float r = v[i] - k * 0.693359375f + k * 2.12194440e-4f;
        float factorial = 5040, sum = 1 / factorial;
        for (int term = 7; term; term--) sum = 1 / (factorial /= term) + sum * r;
        unsigned int bits;
        memcpy(&bits, &rounded, sizeof bits);
        bits = (bits + 127) << 23;
        memcpy(&power, &bits, sizeof bits);
        v[i] = sum * power;
    }
}

/* Rows of float32 scores + levels become weights * (p - y), whose columns sum to `sums`.
 *
 * Their loss is the value returned plus weights @ log1p(odds). The levels of the padding must be
 * far below the rest. Each stage has a loop of its own, so that no row waits for the one before.
 */
TARGET static inline double VARIANT(softmax)(float *__restrict block, ptrdiff_t count,
                                             ptrdiff_t width, const float *levels,
                                             const ptrdiff_t *labels, const double *weights,
                                             double *odds, float *__restrict sums) {
    const ptrdiff_t n_packs = width * sizeof(float) / sizeof(PACK);
    const PACK zero = {0};
    double value = 0;
    for (ptrdiff_t i = 0; i < count; i++) {
        PACK *row = (PACK *)(block + i * width), tops = row[0] + *(const PACK *)levels;
        float own = block[i * width + labels[i]] + levels[labels[i]];
        for (ptrdiff_t k = 0; k < n_packs; k++)
            tops = VARIANT(larger)(tops, row[k] += ((const PACK *)levels)[k]);
        float top = VARIANT(reduce)(tops, 1);
        value += weights[i] * (top - own);
        /* Smaller probabilities would make subnormal products, which are slow. */
        for (ptrdiff_t k = 0; k < n_packs; k++)
            row[k] = VARIANT(larger)(row[k] - top, zero - 40);
    }
    VARIANT(exp_single)(block, count * width);
    /* The sum over the wrong classes is kept apart, so that a well fitted row keeps its digits. */
    for (ptrdiff_t i = 0; i < count; i++) {
        odds[i] = block[i * width + labels[i]];
        block[i * width + labels[i]] = 0;
    }
    for (ptrdiff_t i = 0; i < count; i++) {
        PACK *row = (PACK *)(block + i * width), total = row[0];
        for (ptrdiff_t k = 1; k < n_packs; k++) total += row[k];
        float wrong = VARIANT(reduce)(total, 0);
        float factor = (float)weights[i] / ((float)odds[i] + wrong);
        odds[i] = wrong - (1 - odds[i]);
        for (ptrdiff_t k = 0; k < n_packs; k++) row[k] *= factor;
        block[i * width + labels[i]] = -wrong * factor;
    }
    for (ptrdiff_t k = 0; k < n_packs; k++) {
        PACK total = zero;
        for (ptrdiff_t i = 0; i < count; i++) total += ((PACK *)(block + i * width))[k];
        ((PACK *)sums)[k] = total;
    }
    return value;
}

#undef PACK
#undef VARIANT
#undef TARGET
#endif
