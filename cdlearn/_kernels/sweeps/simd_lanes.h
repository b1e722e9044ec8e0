/* A step of dual coordinate descent on one row, for several SVMs in the lanes of a vector.
 *
 * A feature's N_LANES coefficients fill a cache line, so a sparse row costs little more for all the
 * models than for one. The notation is that of svm/problem.py. The file includes itself once for
 * each instruction set of simd.h.
 */
#ifndef CDLEARN_SIMD_LANES_H
#define CDLEARN_SIMD_LANES_H
#include "simd.h"

#define N_LANES 8
#define BOUNDLESS 1e300

/* A row's state is these fields, each with a value for every lane. */
enum { DUAL_COEF, LAST_CHANGE, TARGET_VALUE, COST, N_FIELDS };
/* The flags that a step returns. */
enum { IS_KEPT = 1, HAS_MOVED = 2 };

typedef double PerLane[N_LANES];
typedef struct {
    /* `total` is sum(u), and `dual` is D but for the term of the constant feature. */
    PerLane b, total, dual, momentum;
    /* A row is kept if a violation exceeds `least`. A lane moves if its `live` is 1, and not 0. */
    PerLane least, live;
    /* Sums over a pass. A violation is a slope that the row's bounds would let it follow. */
    PerLane loss, gap, squares, n_violated, steepest;
    /* A step moves b by rho times the change in u, and by gain * (total - ridge * b). */
    double rho, gain, ridge;
    int is_squared, is_single;
} Lanes;

/* WHERE(comparison, x) is x in the lanes in which it holds, and zero in the others. */
#if defined(__GNUC__) && !defined(CDLEARN_SCALAR)
#define FEWEST_LANES 2
#define WHERE(holds, x) ((PACK)((holds) & (__typeof__(holds))(x)))
#else
#define FEWEST_LANES 1
#define WHERE(holds, x) ((holds) ? (x) : 0)
#endif
#define FOR_EACH_PACK for (int t = 0; t < N_LANES; t += LANES)
#define AT(values) (*(PACK *)((values) + t))

/* A row has n values x. Its indices have index_size bytes, which is 0 if it is dense.
 * The next row to be visited begins `ahead` by so many entries. */
#define ROW_PARAMETERS const void *indices, ptrdiff_t n, ptrdiff_t ahead, double *w
#define BY_INDEX(loop, ...)                                            \
    (index_size == 4 ? BY_TYPE(loop, 4, indices, n, ahead, __VA_ARGS__) \
     : index_size    ? BY_TYPE(loop, 8, indices, n, ahead, __VA_ARGS__) \
                     : BY_TYPE(loop, 0, indices, n, ahead, __VA_ARGS__))
#define WITH_ENTRY(statement)                                                        \
    {                                                                                \
        double value = value_at(x, type, k + e);                                     \
        ptrdiff_t j = index_size == 4 ? ((const int *)indices)[k + e]                \
                      : index_size    ? ((const long long *)indices)[k + e] : k + e; \
        statement;                                                                   \
    }
/* The statement sees each `value` and its position j. With `fetches`, the next row is requested. */
#define FOR_EACH_ENTRY(fetches, statement)                                                    \
    do {                                                                                      \
        ptrdiff_t k = 0, size = type == FLOAT64 ? 8 : type == FLOAT32 ? 4 : 1;                \
        for (; k + 4 <= n; k += 4) {                                                          \
            if (fetches) simd_prefetch((const char *)x + (ahead + 2 * k) * size);             \
            if (fetches) simd_prefetch((const char *)indices + (ahead + 2 * k) * index_size); \
            for (int e = 0; e < 4; e++) WITH_ENTRY(statement)                                 \
        }                                                                                     \
        for (int e = 0; k < n; k++) WITH_ENTRY(statement)                                     \
    } while (0)

#ifdef HAS_AVX_LOOPS
#include <immintrin.h>

#define LARGER _mm_max_pd
#define SMALLER _mm_min_pd
#define ANY_ABOVE(a, b) _mm_movemask_pd((PACK)((a) > (b)))
#else
#define LARGER(a, b) (WHERE((a) > (b), a) + WHERE((a) <= (b), b))
#define SMALLER(a, b) (WHERE((a) < (b), a) + WHERE((a) >= (b), b))
#if FEWEST_LANES > 1
#define ANY_ABOVE(a, b) (((a) > (b))[0] | ((a) > (b))[1])
#else
#define ANY_ABOVE(a, b) ((a) > (b))
#endif
#endif
#define LANES FEWEST_LANES
#define VARIANT(name) name##_portable
#define TARGET
#include "simd_lanes.h"

#ifdef HAS_AVX_LOOPS
#define LANES 4
#define VARIANT(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LARGER _mm256_max_pd
#define SMALLER _mm256_min_pd
#define ANY_ABOVE(a, b) _mm256_movemask_pd((PACK)((a) > (b)))
#include "simd_lanes.h"

#define LANES 8
#define VARIANT(name) name##_avx512
#define TARGET __attribute__((target("avx512f,fma")))
#define LARGER _mm512_max_pd
#define SMALLER _mm512_min_pd
#define ANY_ABOVE(a, b) _mm512_cmp_pd_mask(a, b, _CMP_GT_OQ)
#include "simd_lanes.h"
#endif

#define simd_visit FASTEST(visit)

#else
#define PACK VARIANT(lane_pack)
#if LANES > 1
typedef double PACK __attribute__((vector_size(8 * LANES), aligned(8)));
#else
typedef double PACK;
#endif

/* Measure a row in the lanes from t, and if `moves`, step. `square` is its squared norm. */
TARGET INLINE int VARIANT(step)(Lanes *m, double *row, int width, int t, double square, PACK side,
                                PACK score, int moves) {
    PACK zero = {0}, huge = zero + BOUNDLESS, b = AT(m->b), u = AT(row + DUAL_COEF * width);
    PACK cost = AT(row + COST * width), residual = AT(row + TARGET_VALUE * width) - b - score;
    PACK limit = m->is_squared ? WHERE(cost > 0, huge) : cost;
    PACK lower = WHERE(side <= 0, -limit), upper = WHERE(side >= 0, limit), curvature = zero, loss;
    if (m->is_squared) {
        PACK error = SMALLER(LARGER(residual, lower), upper);
        loss = cost * error * error;
        curvature = 0.5 / LARGER(cost, 1 / huge);
    } else {
        loss = LARGER(lower * residual, upper * residual);
    }
    /* The violation is negative for a row that its slope presses against a bound. */
    PACK slope = curvature * u - residual;
    PACK violation = LARGER(slope - WHERE(u <= lower, huge), -slope - WHERE(u >= upper, huge));
    PACK excess = LARGER(violation, zero);
    int flags = ANY_ABOVE(violation, AT(m->least)) ? IS_KEPT : 0;
    AT(m->gap) += loss + u * (curvature * u / 2 - residual);
    AT(m->steepest) = LARGER(AT(m->steepest), excess);
    if (!moves) {
        AT(m->loss) += loss;
        return flags;
    }
    PACK live = AT(m->live), diagonal = curvature + square;
    AT(m->squares) += excess * excess;
    AT(m->n_violated) += WHERE(excess > 0, live);

    /* Terms are grouped so that few operations follow the residual, as the next row waits. */
    PACK length = live / (diagonal + (m->rho + 1 / BOUNDLESS)), gain = live * m->gain;
    PACK coasted = u + AT(m->momentum) * AT(row + LAST_CHANGE * width) - length * (curvature * u);
    PACK moved = SMALLER(LARGER(coasted + length * residual, lower), upper), change = moved - u;
    AT(row + DUAL_COEF * width) = moved;
    AT(row + LAST_CHANGE * width) = change;
    AT(m->dual) += change * (b - slope - diagonal * change / 2);
    AT(m->b) = b + gain * (AT(m->total) - m->ridge * b) +
               (m->rho + gain * (1 - m->ridge * m->rho)) * change;
    AT(m->total) += change;
    return flags | (ANY_ABOVE(LARGER(change, -change), zero) ? HAS_MOVED : 0);
}

/* Several models must be classifiers, whose sides are their targets. */
TARGET INLINE int VARIANT(visit_lanes)(const void *x, int type, int index_size, ROW_PARAMETERS,
                                       Lanes *m, double *row, double square, int moves) {
    /* Two sums take turns, so that an addition need not wait for the one before. */
    PACK sums[2][N_LANES / LANES] = {0}, changes[N_LANES / LANES];
    int flags = 0;
    FOR_EACH_ENTRY(1, FOR_EACH_PACK sums[e % 2][t / LANES] += value * AT(w + N_LANES * j));
    FOR_EACH_PACK {
        PACK scores = sums[0][t / LANES] + sums[1][t / LANES];
        PACK sides = AT(row + TARGET_VALUE * N_LANES);
        flags |= VARIANT(step)(m, row, N_LANES, t, square, sides, scores, moves);
        changes[t / LANES] = AT(row + LAST_CHANGE * N_LANES);
    }
    if (flags & HAS_MOVED)
        FOR_EACH_ENTRY(0, FOR_EACH_PACK AT(w + N_LANES * j) += value * changes[t / LANES]);
    return flags;
}

/* A single model steps in the narrowest vector, which spares it unpredictable branches. */
TARGET INLINE int VARIANT(visit_one)(const void *x, int type, int index_size, ROW_PARAMETERS,
                                     Lanes *m, double *row, double square, double side, int moves) {
    double sums[2] = {0};
    if (index_size) FOR_EACH_ENTRY(1, sums[e % 2] += value * w[j]);
    else sums[0] = VARIANT(dot_loop)(x, type, 0, NULL, w, n);
    lane_pack_portable zero = {0}, score = zero + (sums[0] + sums[1]);
    int flags = step_portable(m, row, FEWEST_LANES, 0, square, zero + side, score, moves);
    double change = row[LAST_CHANGE * FEWEST_LANES];
    if (!(flags & HAS_MOVED)) return flags;
    if (index_size) FOR_EACH_ENTRY(0, w[j] += value * change);
    else VARIANT(axpy)(x, type, 0, NULL, change, NULL, w, n);
    return flags;
}

/* A row's scores, its step, and the effect of that on w, which has N_LANES columns or one. */
TARGET static inline int VARIANT(visit)(const void *x, int type, int index_size, ROW_PARAMETERS,
                                        Lanes *m, double *row, double square, double side,
                                        int moves) {
    return m->is_single ? BY_INDEX(VARIANT(visit_one), w, m, row, square, side, moves)
                        : BY_INDEX(VARIANT(visit_lanes), w, m, row, square, moves);
}

#undef PACK
#undef LANES
#undef VARIANT
#undef TARGET
#undef LARGER
#undef SMALLER
#undef ANY_ABOVE
#endif
