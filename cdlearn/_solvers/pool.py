"""Folds, classes and targets as tasks on one pool of threads."""

from __future__ import annotations

import copy
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from .._data.dataset import Dataset
from .._data.design import Source
from .._kernels.binding import bound_cores, unbind
from .._kernels.threads import call_on_team, can_start_threads
from .._kernels.work import cancel_when

Result = TypeVar("Result")


def side_by_side(fit: Callable[[Dataset, int], Result], data: Dataset, n_fits: int) -> list[Result]:
    """[fit(data, k) for k in range(n_fits)], on no more than data.n_threads threads in all."""
    n_workers = min(n_fits, data.n_threads)
    if n_workers == 1:
        return [fit(data, k) for k in range(n_fits)]
    results: dict[int, Result] = {}

    def task(k: int) -> Iterator[None]:
        results[k] = fit(_share(data, n_workers), k)
        yield

    run_tasks([task(k) for k in range(n_fits)], n_workers)
    return [results[k] for k in range(n_fits)]


def _share(data: Dataset, n_workers: int) -> Dataset:
    """The same data, with caches of its own: no fit then depends on which ran before it.

    A design that `data` has already measured is kept, and so is a transposed copy.
    """
    share = copy.copy(data)
    share.n_threads, share.cache_bytes = data.n_threads // n_workers, data.cache_bytes // n_workers
    for name in vars(data).keys() & {"columns", "rows"}:
        design = getattr(data, name)
        shared = design.source
        source = Source(shared.stored, shared.transposed, shared.metric, share.n_threads)
        source.cache_bytes = share.cache_bytes
        source.share_copy(shared)
        setattr(share, name, replace(design, source=source))
    return share


def most_open_tasks(n_tasks: int, n_workers: int) -> int:
    """How many tasks of `run_tasks` may be unfinished at once, and so hold memory."""
    return min(n_tasks, n_workers + max(_n_taking_turns(n_tasks, n_workers) - 1, 0))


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
