/* OpenMP where the build has it, and one thread where it does not. */
#ifndef CDLEARN_THREADS_H
#define CDLEARN_THREADS_H

#ifdef _OPENMP
#include <omp.h>
#define HAS_OPENMP 1
#else
#define HAS_OPENMP 0
#define omp_get_max_threads() 1
#endif

static int threads_lost_in_fork = 0;

#if defined(_OPENMP) && !defined(_WIN32)
#include <pthread.h>

/* Code built for GNU's runtime may run on LLVM's, or on Intel's, which is the same. */
#ifdef KMP_VERSION_MAJOR
#define IS_LLVM_RUNTIME 1
#else
extern int kmp_get_blocktime(void) __attribute__((weak));
#define IS_LLVM_RUNTIME (kmp_get_blocktime != NULL)
#endif

static __thread int pool_is_safe = 0, limit_at_fork = 1;

/* Under GNU's runtime a child inherits the record of its parent's thread pool but not the
 * threads, and would wait for them for ever. So release the pool first; failing that, the child
 * stays serial. LLVM's runtime needs no help, and a hard pause would erase the parent's limit. */
static void release_pool(void) {
    limit_at_fork = omp_get_max_threads();
    pool_is_safe = IS_LLVM_RUNTIME;
#if _OPENMP >= 201811 || __GNUC__ >= 9
    pool_is_safe = pool_is_safe || omp_pause_resource_all(omp_pause_soft) == 0;
#endif
}

/* LLVM's runtime starts afresh in a child, with no limit. */
static void enter_child(void) {
    threads_lost_in_fork |= !pool_is_safe;
    omp_set_num_threads(limit_at_fork);
}

static void guard_forks(void) {
    /* This starts the runtime, so that its own handlers of forks run inside ours. */
    limit_at_fork = omp_get_max_threads();
    pthread_atfork(release_pool, NULL, enter_child);
}
#else
static void guard_forks(void) {}
#endif

#endif
