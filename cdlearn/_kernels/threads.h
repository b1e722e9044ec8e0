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

/* A child inherits the record of its parent's thread pool but not the threads, and would
 * wait for them for ever. So release the pool first; failing that, the child stays serial. */
static __thread int pool_released = 0;

static void release_pool(void) {
#if _OPENMP >= 201811 || __GNUC__ >= 9
    pool_released = omp_pause_resource_all(omp_pause_hard) == 0;
#endif
}

static void enter_child(void) { threads_lost_in_fork |= !pool_released; }

static void guard_forks(void) { pthread_atfork(release_pool, NULL, enter_child); }
#else
static void guard_forks(void) {}
#endif

#endif
