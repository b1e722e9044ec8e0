"""Evidence that a call ran threaded code, whatever size thresholds the kernels apply."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from cdlearn._kernels.threads import can_start_threads
from threadpoolctl import threadpool_info


@cache
def _can_watch():
    runtimes = {library["prefix"] for library in threadpool_info()}
    return can_start_threads() and os.path.isdir("/proc/self/task") and "libomp" not in runtimes


def on_threads(call, expected=True):
    """The result of call(), which must start a thread if that is expected, and otherwise not.

    GNU OpenMP gives each thread workers of its own, and starts them in its first parallel loop.
    So the call is made from a new thread. On other platforms nothing is asserted.
    """
    if not _can_watch():
        return call()

    def watch():
        before, started = set(os.listdir("/proc/self/task")), set()
        # Python's threads may have ended by the time the call returns.
        threading.setprofile(lambda *_: (started.add(threading.get_ident()), sys.setprofile(None)))
        try:
            return call(), started | set(os.listdir("/proc/self/task")) - before
        finally:
            threading.setprofile(None)

    with ThreadPoolExecutor(1) as pool:
        result, started = pool.submit(watch).result()
    assert bool(started) == expected, f"the call started {len(started)} threads"
    return result
