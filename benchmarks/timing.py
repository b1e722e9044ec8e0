"""Fair timing on a noisy machine."""

import gc
import math
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import numpy as np
from joblib import cpu_count

from benchmarks.datasets import arrays_of

Key = TypeVar("Key")
Result = TypeVar("Result")

TURN_SECONDS = 0.1


def take_turn(call: Callable[[], Result]) -> tuple[float, Result]:
    """Return the seconds that `call` takes, and its result.

    A quick call is repeated and its best time kept, since the first finds cold caches.
    """
    gc.collect(1)
    best, end = math.inf, time.perf_counter() + TURN_SECONDS
    while True:
        start = time.perf_counter()
        result = call()
        now = time.perf_counter()
        best = min(best, now - start)
        if now > end:
            _wait_for_idle_threads()
            return best, result


def _wait_for_idle_threads() -> None:
    # BLAS and OpenMP threads spin after their work, and would slow the next entrant.
    pause = 0.01
    for _ in range(100):
        used = time.process_time()
        time.sleep(pause)
        if time.process_time() - used < pause / 10:
            return


def interleave(calls: Mapping[Key, Callable[[], Any]], rounds: int) -> dict[Key, float]:
    """Return each call's best seconds, over rounds in which all take a turn."""
    best = dict.fromkeys(calls, math.inf)
    for _ in range(rounds):
        for key, call in calls.items():
            best[key] = min(best[key], take_turn(call)[0])
    return best


def streaming_seconds(X: Any) -> float:
    """Return the time to read X once, on one core or on all, whichever is faster."""
    n_cores = cpu_count()
    buffers = [array.view(f"u{array.itemsize}") for array in arrays_of(X)]
    shares = list(zip(*(np.array_split(b, n_cores) for b in buffers), strict=True))

    def read(arrays: Any) -> None:
        for array in arrays:
            array.max(initial=0)

    with ThreadPoolExecutor(n_cores) as pool:
        calls: dict[str, Callable[[], Any]] = {
            "one": partial(read, buffers),
            "all": lambda: list(pool.map(read, shares)),
        }
        return min(interleave(calls, rounds=1).values())
