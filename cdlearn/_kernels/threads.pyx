"""What the OpenMP runtime allows this process."""

from cython.parallel cimport parallel


cdef extern from "threads.h" nogil:
    bint HAS_OPENMP
    bint threads_lost_in_fork
    int omp_get_max_threads()
    void guard_forks()


guard_forks()


def can_start_threads() -> bool:
    """False in a serial build, and in a forked child whose thread pool is unusable."""
    return HAS_OPENMP and not threads_lost_in_fork


def thread_limit() -> int:
    """The limit set by OMP_NUM_THREADS, threadpoolctl or joblib."""
    return omp_get_max_threads()


def call_on_team(function, int n_threads):
    """Call the function once on each thread of the caller's team, which this starts."""
    with nogil, parallel(num_threads=n_threads):
        with gil:
            function()
