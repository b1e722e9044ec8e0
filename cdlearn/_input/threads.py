"""How many threads a fit uses."""

from __future__ import annotations

import multiprocessing
import os
from functools import cache

import joblib

from .._kernels.binding import unbound
from .._kernels.threads import can_start_threads, thread_limit
from .._solvers.costs import SMALL_PROBLEM

# Past some such number, OpenMP fails to start its threads and ends the process.
MOST_THREADS_PER_CORE = 16


@cache
def _count_cores(affinity: int) -> int:
    """joblib reads files to find a container's quota, so it is asked once for each affinity."""
    return joblib.cpu_count()


def _usable_cores() -> int:
    with unbound():
        return _count_cores(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0)


def _default_threads() -> int:
    # multiprocessing's pools, unlike loky's, do not tell their workers what share is theirs.
    if multiprocessing.current_process().daemon and "OMP_NUM_THREADS" not in os.environ:
        return 1
    return min(_usable_cores(), thread_limit())


def count_threads(n_jobs: int | None, n_stored: int) -> int:
    """The threads for n_jobs on data of this size. No process-wide limit is changed."""
    if n_stored < SMALL_PROBLEM or not can_start_threads():
        return 1
    if n_jobs is None:
        return _default_threads()
    if n_jobs < 0:
        return max(1, _usable_cores() + 1 + int(n_jobs))
    return min(int(n_jobs), MOST_THREADS_PER_CORE * _usable_cores())
