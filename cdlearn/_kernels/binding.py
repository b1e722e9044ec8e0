"""The cores of a process whose OpenMP threads are bound, as under OMP_PROC_BIND or OMP_PLACES.

A runtime then binds the thread that loads it to one core. New threads inherit that core, and a
runtime that is loaded later takes it for all that the process has.
"""

from __future__ import annotations

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import threadpool_info

VARIABLES = {"OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY"}


@cache
def bound_cores() -> frozenset[int]:
    """The cores on which the loaded runtimes place their threads. Empty if none binds them."""
    cores: set[int] = set()
    if hasattr(os, "sched_setaffinity") and VARIABLES & os.environ.keys():
        for path in [lib["filepath"] for lib in threadpool_info() if lib["user_api"] == "openmp"]:
            runtime = ctypes.CDLL(path)
            for place in range(runtime.omp_get_num_places()):
                ids = (ctypes.c_int * runtime.omp_get_place_num_procs(place))()
                runtime.omp_get_place_proc_ids(place, ids)
                cores.update(ids)
    return frozenset(cores)


def unbind() -> None:
    """Let the calling thread run on any of those cores."""
    os.sched_setaffinity(0, bound_cores())


@contextmanager
def unbound() -> Iterator[None]:
    """Meanwhile, the calling thread's affinity is the process's."""
    if not bound_cores():
        yield
        return
    own = os.sched_getaffinity(0)
    unbind()
    try:
        yield
    finally:
        os.sched_setaffinity(0, own)
