"""Telling the user how a fit is going: a progress bar, and scikit-learn's callbacks."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

from .._forking import importing
from .._solvers.certificate import Certificate
from .._solvers.settings import Snapshot
from .._types import Floats
from .callbacks import Tasks

_FIRST_PROCESS = os.getpid()


def progress_bar(description: str, total: float, **style: Any) -> Any:
    """A bar that suits a terminal or a notebook."""
    # A bar imports modules too, to measure the terminal.
    with importing:
        return _bar_class(os.getpid())(desc=description, total=total, **style)


@cache
def _bar_class(process: int) -> type:
    from tqdm.auto import tqdm  # Slow to import, so only now.

    if process == _FIRST_PROCESS:
        return tqdm
    # In a forked child, tqdm's lock may belong to a thread that no longer exists.
    bar: Any = type("tqdm", (tqdm,), {"monitor_interval": 0})
    bar.set_lock(threading.RLock())
    return bar


class Progress:
    """The observer of one fit. Classes that are fitted side by side take turns with it.

    The bar is full at `tol`, and its length counts the digits gained since the first certificate.
    If it is told of several models, each has an equal part.
    """

    def __init__(self, name: str, verbose: int, tasks: Tasks) -> None:
        self._tasks, self._lock, self._is_stopped = tasks, threading.Lock(), False
        style = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self._bar = progress_bar(name, 1, bar_format=style, miniters=0) if verbose else None
        self.is_wanted = bool(verbose) or tasks.has_listeners
        self._first_error: float | None = None
        self.tol, self.n_models, self._n_done = 0.0, 1, 0
        # Turns the coefficients and the centred intercept into attributes, if there is one model.
        self.attributes_of: Callable[[Floats, float], dict[str, Any]] | None = None

    def __call__(
        self, epoch: int, certificate: Certificate, snapshot: Snapshot | None, is_last: bool
    ) -> bool:
        def attributes() -> dict[str, Any] | None:
            if snapshot is None or self.attributes_of is None:
                return None
            measures = {"objective_": certificate.objective, "dual_gap_": certificate.gap}
            return {**self.attributes_of(*snapshot()), **measures, "n_iter_": epoch}

        with self._lock:
            if self._bar is not None:
                self._draw(self._bar, epoch, certificate, is_last)
            self._n_done += is_last
            self._is_stopped |= self._tasks.step(attributes, is_last or self._is_stopped)
            return self._is_stopped

    def _draw(self, bar: Any, epoch: int, certificate: Certificate, is_last: bool) -> None:
        error = certificate.error
        goal = max(certificate.allowed(self.tol), certificate.floor, 1e-300)
        first = self._first_error = max(self._first_error or 0.0, error)
        share = 1.0 if error <= goal else math.log(first / error) / math.log(first / goal)
        measure = "stationarity" if math.isnan(certificate.gap) else "gap"
        text = f"epoch {epoch}, objective {certificate.objective:.6g}, {measure} {error:.1e}"
        if self.n_models > 1:
            share = max(bar.n, min((self._n_done + share) / self.n_models, 1.0))
            text = f"{self._n_done + is_last} of {self.n_models} models done; {text}"
        bar.set_postfix_str(text, refresh=False)
        bar.n = share
        bar.update(0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
