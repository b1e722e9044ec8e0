/* Includes the header that SIMD_LOOPS names, once for each instruction set of simd.h.
 *
 * That header must undefine VARIANT and TARGET each time.
 */
#define VARIANT(name) name##_portable
#define TARGET
#include SIMD_LOOPS
#ifdef HAS_AVX_LOOPS
#define VARIANT(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#include SIMD_LOOPS
#define VARIANT(name) name##_avx512
#define TARGET __attribute__((target("avx512f,fma")))
#include SIMD_LOOPS
#endif
#undef SIMD_LOOPS
