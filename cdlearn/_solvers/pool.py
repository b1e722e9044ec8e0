"""Folds, classes and targets as tasks on one pool of threads."""

from __future__ import annotations

import copy
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from .._data.dataset import Dataset
from .._data.source import DEFAULT_CACHE_BYTES
from .._kernels.binding import bound_cores, unbind
from .._kernels.threads import call_on_team, can_start_threads
from .._kernels.work import cancel_when

Result = TypeVar("Result")

# Under the default budget no task has a smaller cache, and the budget grows with those that run.
LEAST_CACHE_BYTES = DEFAULT_CACHE_BYTES // 3
# A budget that the user has set is cut into at most this many parts, and no more tasks are open.
MOST_PARTS = 16


def divide_cache(data: Dataset, n_tasks: int) -> tuple[int, int]:
    """Each task's cache in bytes, and how many tasks may be open at once.

    The cache decides a fit's methods, so it must not depend on the number of threads.
    """
    if data.has_default_cache:
        return max(data.cache_bytes // n_tasks, LEAST_CACHE_BYTES), n_tasks
    n_parts = min(n_tasks, MOST_PARTS)
    return data.cache_bytes // n_parts, n_parts


def divide_threads(n_threads: int, n_tasks: int, n_workers: int) -> list[int]:
    """Each task's threads. Tasks run in waves, and a last wave that is short has more for each."""
    waves = (min(n_workers, n_tasks - first) for first in range(0, n_tasks, n_workers))
    return [(n_threads + k) // size for size in waves for k in range(size)]


def side_by_side(fit: Callable[[Dataset, int], Result], data: Dataset, n_fits: int) -> list[Result]:
    """[fit(data, k) for k in range(n_fits)], sharing the data's threads and cache."""
    if n_fits == 1:
        return [fit(data, 0)]
    cache_bytes, most_open = divide_cache(data, n_fits)
    n_workers = min(most_open, data.n_threads)
    threads = divide_threads(data.n_threads, n_fits, n_workers)
    results: dict[int, Result] = {}
    # Fits that follow each other may share a Gram matrix, and whatever is measured of X.
    only = _share(data, 1, cache_bytes) if n_workers == 1 else None

    def task(k: int) -> Iterator[None]:
        results[k] = fit(only or _share(data, threads[k], cache_bytes), k)
        yield

    run_tasks([task(k) for k in range(n_fits)], n_workers)
    return [results[k] for k in range(n_fits)]


def _share(data: Dataset, n_threads: int, cache_bytes: int) -> Dataset:
    """The same data, with caches of its own: no fit then depends on which ran before it.

    A design that `data` has already measured is kept, and so is a transposed copy.
    """
    share = copy.copy(data)
    share.n_threads, share.cache_bytes = n_threads, cache_bytes
    for name in vars(data).keys() & {"columns", "rows"}:
        design = getattr(data, name)
        source = design.source.afresh(n_threads=n_threads, cache_bytes=cache_bytes)
        setattr(share, name, replace(design, source=source))
    return share


def count_workers(n_threads: int, n_tasks: int, most_open: int) -> int:
    """For tasks that yield. Fewer than twice as many as there are workers are ever unfinished."""
    return min(n_threads, n_tasks if most_open == n_tasks else most_open // 2)


def _n_taking_turns(n_tasks: int, n_workers: int) -> int:
    return n_workers + n_tasks % n_workers if n_tasks % n_workers else 0


def run_tasks(tasks: Sequence[Iterator[None]], n_workers: int) -> None:
    """Exhaust the iterators, on this many threads. An error or Ctrl-C cancels the rest.

    The last few take turns at their yields, so that five folds keep two threads busy to the end.
    """
    if n_workers == 1:
        for task in tasks:
            deque(task, maxlen=0)
        return
    waiting, errors, cancelled = deque(tasks), list[BaseException](), threading.Event()
    takes_turns = set(tasks[len(tasks) - _n_taking_turns(len(tasks), n_workers) :])

    def next_task() -> Iterator[None] | None:
        try:
            return None if cancelled.is_set() else waiting.popleft()
        except IndexError:
            return None

    def work() -> None:
        cancel_when(cancelled)
        try:
            if bound_cores() and can_start_threads():
                # OpenMP would bind every worker, and its team, to the same first cores.
                call_on_team(unbind, max(1, len(bound_cores()) // n_workers))
            while (task := next_task()) is not None:
                for _ in task:
                    if waiting and task in takes_turns:
                        waiting.append(task)
                        break
        except BaseException as error:
            errors.append(error)
            cancelled.set()

    workers = [threading.Thread(target=work, daemon=True) for _ in range(n_workers)]
    try:
        for worker in workers:
            worker.start()
        for worker in workers:
            # On Windows a wait with no timeout is deaf to Ctrl-C.
            while worker.is_alive():
                worker.join(0.05)
    finally:
        cancelled.set()
    if errors:
        raise errors[0]
