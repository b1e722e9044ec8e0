"""Fair timing on a noisy machine."""

import gc
import math
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from joblib import cpu_count
from scipy import sparse

Key = TypeVar("Key")

TURN_SECONDS = 0.1


class Timed(NamedTuple):
    """A result and what it cost. A call that keeps its own time, as one into R does, returns it."""

    seconds: float
    processor_seconds: float
    result: Any


def time_once(call: Callable[[], Any]) -> Timed:
    """Make one call."""
    started, used = time.perf_counter(), time.process_time()
    result = call()
    timed = Timed(time.perf_counter() - started, time.process_time() - used, result)
    return result if isinstance(result, Timed) else timed


def take_turn(call: Callable[[], Any]) -> Timed:
    """Time `call`. A quick one is repeated, since the first finds cold caches.

    The seconds are the best. The processor seconds are the mean, because that clock can tick
    as seldom as once in several milliseconds.
    """
    gc.collect(1)
    best, spent, count = math.inf, 0.0, 0
    while spent < TURN_SECONDS:
        seconds, processor_seconds, result = time_once(call)
        best, spent, count = min(best, seconds), spent + processor_seconds, count + 1
    _wait_for_idle_threads()
    return Timed(best, spent / count, result)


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
            best[key] = min(best[key], take_turn(call).seconds)
    return best


def arrays_of(X: Any) -> list[Any]:
    """Return the buffers that hold a dense or compressed matrix, flattened."""
    return [X.data, X.indices, X.indptr] if sparse.issparse(X) else [X.ravel("K")]


def n_bytes(X: Any) -> int:
    """Return the size of a dense or compressed matrix."""
    return sum(array.nbytes for array in arrays_of(X))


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
