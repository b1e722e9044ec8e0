"""The record of a run whose loop is in Python, and its result."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._kernels.stopping import Stopping
from .._kernels.work import check_interrupt
from .._types import Floats
from .certificate import Certificate
from .settings import Choices, Settings, Snapshot

MOST_HISTORY_ROWS = 1000


@dataclass(frozen=True)
class Solution:
    """The end of a run. `history` has rows of epoch, clock, objective and gap."""

    x: Floats
    certificate: Certificate
    stop_reason: str
    n_epochs: int
    history: Floats
    choices: Choices
    methods: tuple[str, ...] = ()
    # On centred X and y, where centring has not already solved for it.
    intercept: Any = 0.0
    # Why it fell short, if the solver knows.
    cause: str = ""
    # The columns of X that the cause speaks of, the most important first.
    features: tuple[int, ...] = ()

    def unproven(self, cause: str, features: Iterable[int] = ()) -> Solution:
        """As a stall, after which no dual point can be trusted: the gap is the whole objective."""
        # A missing gap is NaN, and max keeps it so.
        gap = max(self.certificate.gap, self.certificate.objective)
        certificate = replace(self.certificate, gap=gap)
        stall = replace(self, certificate=certificate, stop_reason="stalled")
        return replace(stall, cause=cause, features=tuple(features))


class _Candidate(NamedTuple):
    certificate: Certificate
    snapshot: Snapshot | None
    iterate: Any


class Monitor:
    """Counts epochs, judges certificates and keeps the best iterate.

        while not monitor.stops_at(point.certificate, snapshot, iterate=point):
            point = ...
        return monitor.solution(monitor.iterate.x, choices)

    `patience` is that of `Stopping`. With `reports_best`, the history and the callbacks follow the
    best iterate, where otherwise they follow the latest.
    """

    def __init__(
        self, settings: Settings, patience: int = 200, *, reports_best: bool = False
    ) -> None:
        self._settings, self._reports_best = settings, reports_best
        self.stopping = Stopping(settings.tol, patience)
        self._best: _Candidate | None = None
        # The highest lower bound on the minimum that the kept iterates have proved.
        self.lower_bound = -math.inf
        self.n_epochs = settings.epochs_spent
        self._rows: list[tuple[float, float, float, float]] = []
        self._stride = 1
        self._methods: dict[str, None] = {}

    @property
    def epochs_left(self) -> int:
        return self._settings.max_iter - self.n_epochs

    @property
    def n_idle(self) -> int:
        """The certificates since the last one that set a record."""
        return self.stopping.n_idle

    def note(self, method: str) -> None:
        """Record, for `methods_`, that a method has moved the model."""
        self._methods[method] = None

    def spend(self, n_epochs: int, method: str) -> None:
        """Count the epochs in which a method has moved the model."""
        self.n_epochs += n_epochs
        self.note(method)

    def is_satisfied(self, certificate: Certificate) -> bool:
        """Whether this certificate would end the run in convergence."""
        return self.stopping.has_converged(certificate)

    def stops_at(
        self, certificate: Certificate, snapshot: Snapshot | None = None, iterate: Any = None
    ) -> bool:
        """Record the certificate of the current iterate, and say whether the run is over.

        `iterate` is any object that stands for the model. It is kept, not copied, so neither it
        nor what the snapshot reads may change later. Once the run is over, `self.iterate` is the
        one to return: the best of all after max_iter or a stall, and otherwise the latest.
        """
        check_interrupt()
        candidate = _Candidate(certificate, snapshot, iterate)
        best = candidate if iterate is None else self._keep_best(candidate)
        if self._reports_best:
            candidate = best
        self.stopping.update(certificate)
        self._reason, is_capped = None, self.epochs_left <= 0
        if is_capped or self.is_satisfied(candidate.certificate) or self.stopping.has_stalled():
            self._reason = self.stopping.final_reason(candidate.certificate, is_capped)
        if self._reason in ("max_iter", "stalled"):
            candidate = best
            if self.is_satisfied(best.certificate):
                self._reason = self.stopping.final_reason(best.certificate, is_capped)
        certificate, snapshot, self.iterate = candidate
        self._certificate = certificate
        observer, is_last = self._settings.observer, self._reason is not None
        if observer is not None and observer(self.n_epochs, certificate, snapshot, is_last):
            self._reason = self._reason or "callback"
        self._record(certificate)
        return self._reason is not None

    def solution(self, x: Floats, choices: Choices) -> Solution:
        """The result, once `stops_at` has said to stop."""
        assert self._reason is not None
        history = np.array(self._rows)
        # Even a start that is already optimal took one pass to certify.
        history[-1, 0] = n_epochs = max(self.n_epochs, 1)
        return Solution(
            x, self._certificate, self._reason, n_epochs, history, choices, tuple(self._methods)
        )

    def followed_by(self, rest: Solution, choices: Choices) -> Solution:
        """The whole run's result, if another solver took it over after these epochs."""
        history = np.array([*self._rows, *rest.history])
        methods = tuple(dict.fromkeys([*self._methods, *rest.methods]))
        return replace(rest, history=history, choices=choices, methods=methods)

    def _keep_best(self, latest: _Candidate) -> _Candidate:
        """The best iterate so far. Later lower bounds hold for it too, and narrow its gap."""
        certificate = latest.certificate
        # With no gap the bound is NaN, which is never the larger.
        self.lower_bound = max(self.lower_bound, certificate.lower_bound)
        if self._best is None or certificate.is_better_than(self._best.certificate):
            self._best = latest
            return latest
        return self._best._replace(certificate=self._best.certificate.tightened(self.lower_bound))

    def _record(self, certificate: Certificate) -> None:
        if (self.stopping.n_checks - 1) % self._stride and self._reason is None:
            return
        if len(self._rows) == MOST_HISTORY_ROWS:
            del self._rows[1::2]
            self._stride *= 2
        objective = certificate.objective
        self._rows.append((self.n_epochs, time.perf_counter(), objective, certificate.gap))


def merge_histories(histories: list[Floats], started: float) -> dict[str, Floats]:
    """One history for several targets: at each epoch, the sum of their latest values."""
    if len(histories) == 1 and len(histories[0]) <= MOST_HISTORY_ROWS:
        epochs, clock, objective, gap = histories[0].T.copy()
    else:
        rows, lengths = np.concatenate(histories), [len(history) for history in histories]
        epochs, firsts = np.unique(rows[:, 0]), np.cumsum(lengths) - lengths
        kept = np.linspace(0, len(epochs) - 1, min(len(epochs), MOST_HISTORY_ROWS))
        epochs = epochs[kept.round().astype(int)]
        # With each target's epochs shifted beyond the last one's, a single search serves all.
        shifts = (epochs[-1] + 1) * np.arange(len(histories))
        keys = rows[:, 0] + np.repeat(shifts, lengths)
        places = keys.searchsorted(shifts[:, None] + epochs, "right") - 1
        latest = rows[np.maximum(places, firsts[:, None])]
        objective, gap = latest[:, :, 2].sum(axis=0), latest[:, :, 3].sum(axis=0)
        # Each target's time runs from its own start, as if all had started together.
        starts = rows[firsts, 1]
        clock = starts.min() + (latest[:, :, 1] - starts[:, None]).sum(axis=0)
    return {
        "epoch": epochs.astype(np.int64),
        "seconds": clock - started,
        "objective": objective,
        "gap": gap,
    }
