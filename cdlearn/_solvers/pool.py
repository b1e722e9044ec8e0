"""Independent fits to one data set, each on its share of the threads."""

from __future__ import annotations

import copy
import ctypes
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from .._data.dataset import Dataset
from .._data.design import Source

Result = TypeVar("Result")


def side_by_side(fit: Callable[[Dataset, int], Result], data: Dataset, n_fits: int) -> list[Result]:
    """[fit(data, k) for k in range(n_fits)], on no more than data.n_threads threads in all."""
    n_workers = min(n_fits, data.n_threads)
    if n_workers == 1:
        return [fit(data, k) for k in range(n_fits)]
    return Crew(lambda k: fit(_share(data, n_workers), k), n_fits).run(n_workers)


def _share(data: Dataset, n_workers: int) -> Dataset:
    """The same data, with caches of its own: no fit then depends on which ran before it.

    A design that `data` has already measured is kept, and so is a complete transposed copy.
    """
    share = copy.copy(data)
    share.n_threads, share.cache_bytes = data.n_threads // n_workers, data.cache_bytes // n_workers
    for name in vars(data).keys() & {"columns", "rows"}:
        design = getattr(data, name)
        shared = design.source
        source = Source(shared.stored, shared.transposed, shared.metric, share.n_threads)
        source.cache_bytes = share.cache_bytes
        if "vectors" in vars(design):
            source.copy = shared.copy
        setattr(share, name, replace(design, source=source))
    return share


class _Dismissed(BaseException):
    """Raised inside a worker whose result is no longer wanted."""


class Crew:
    """Threads that take numbered tasks in turn, and can be stopped in the middle of one.

    Python sends Ctrl-C to the main thread alone, and an executor cannot stop a running task.
    """

    def __init__(self, task: Callable[[int], object], n_tasks: int) -> None:
        self._task, self._n_tasks = task, n_tasks
        self._waiting = list(reversed(range(n_tasks)))
        self._results: dict[int, object] = {}
        self._errors: list[BaseException] = []
        self._busy: set[int] = set()
        self._lock = threading.Lock()

    def run(self, n_workers: int) -> list:
        workers = [threading.Thread(target=self._work, daemon=True) for _ in range(n_workers)]
        try:
            for worker in workers:
                worker.start()
            for worker in workers:
                # On Windows a wait with no timeout is deaf to Ctrl-C.
                while worker.is_alive() and not self._errors:
                    worker.join(0.05)
            if self._errors:
                raise self._errors[0]
        except BaseException:
            self._dismiss()
            raise
        return [self._results[k] for k in range(self._n_tasks)]

    def _work(self) -> None:
        try:
            try:
                while (k := self._next_task()) is not None:
                    self._results[k] = self._task(k)
            finally:
                with self._lock:
                    self._busy.discard(threading.get_ident())
        except BaseException as error:
            self._errors.append(error)

    def _next_task(self) -> int | None:
        with self._lock:
            self._busy.add(threading.get_ident())
            return self._waiting.pop() if self._waiting else None

    def _dismiss(self) -> None:
        """Make each worker raise as soon as its kernel returns to Python."""
        with self._lock:
            self._waiting.clear()
            for ident in self._busy:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(ident), ctypes.py_object(_Dismissed)
                )
