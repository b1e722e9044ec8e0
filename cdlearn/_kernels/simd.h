/* Dense loops, compiled once for each instruction set and chosen at run time. */
#ifndef CDLEARN_SIMD_H
#define CDLEARN_SIMD_H

#include <math.h>
#include <stddef.h>
#include <string.h>

/* Vectors side by side in a packed panel: three registers at the widest. */
#define STRIP 24

/* On Windows, Python.h has already declared types of these names. */
#define INT8 CDLEARN_INT8
#define UINT8 CDLEARN_UINT8

/* How the values of a matrix are stored. */
enum { FLOAT64, FLOAT32, INT8, UINT8 };

static inline double value_at(const void *x, int type, ptrdiff_t k) {
    return type == FLOAT64   ? ((const double *)x)[k]
           : type == FLOAT32 ? ((const float *)x)[k]
           : type == INT8    ? ((const signed char *)x)[k]
                             : ((const unsigned char *)x)[k];
}

/* A loop with a constant type, so that the choice is made once and not for each entry. */
#define BY_TYPE(loop, ...)                             \
    (type == FLOAT64   ? loop(x, FLOAT64, __VA_ARGS__) \
     : type == FLOAT32 ? loop(x, FLOAT32, __VA_ARGS__) \
     : type == INT8    ? loop(x, INT8, __VA_ARGS__)    \
                       : loop(x, UINT8, __VA_ARGS__))

/* MSVC has no vector types, so its loops are scalar. CDLEARN_SCALAR tests those elsewhere. */
#if defined(__GNUC__) && !defined(CDLEARN_SCALAR)
#define LANES 2
#define INLINE static inline __attribute__((always_inline))
#define simd_prefetch(address) __builtin_prefetch(address)
#if defined(__x86_64__) && !defined(CDLEARN_PORTABLE)
#define HAS_AVX_LOOPS
#endif
#else
#define LANES 1
#ifdef _MSC_VER
#define INLINE static __forceinline
#else
#define INLINE static inline
#endif
#define simd_prefetch(address) ((void)0)
#endif
#define VARIANT(name) name##_portable
#define TARGET
#include "simd_loops.h"

#ifdef HAS_AVX_LOOPS
#include <smmintrin.h>

#define LANES 4
#define VARIANT(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#include "simd_loops.h"

#define LANES 8
#define VARIANT(name) name##_avx512
#define TARGET __attribute__((target("avx512f,fma")))
#include "simd_loops.h"

#define FASTEST(name)                                                                 \
    (__builtin_cpu_supports("avx512f")                                 ? name##_avx512 \
     : __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? name##_avx2   \
                                                                       : name##_portable)
#else
#define FASTEST(name) name##_portable
#endif

static inline void simd_add_atomically(double *sum, double term) {
#ifdef _OPENMP
#pragma omp atomic
#endif
    *sum += term;
}

#define simd_dot FASTEST(dot)
#define simd_axpy FASTEST(axpy)
#define simd_moments FASTEST(moments)
#define simd_exp FASTEST(exp)
#define simd_log1p FASTEST(log1p)
#define simd_rotate FASTEST(rotate)
#define simd_strip_product FASTEST(strip_product)

#endif
