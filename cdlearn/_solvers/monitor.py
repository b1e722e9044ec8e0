"""When to stop, and the record of a run."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._kernels.work import check_interrupt
from .._types import Floats
from .certificate import HARMLESS_ERROR, Certificate
from .settings import Choices, Settings, Snapshot

MOST_HISTORY_ROWS = 1000
# A run that has stalled within this factor of the estimated floor has found the true one. An error
# that could matter gets the smaller factor.
FLOOR_UNCERTAINTY, LEAST_FLOOR_UNCERTAINTY = 1000, 10
# The share of the error that must go before it counts as progress.
LEAST_PROGRESS = 0.01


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

    def unproven(self, cause: str) -> Solution:
        """As a stall, after which no dual point can be trusted: the gap is the whole objective."""
        # A missing gap is NaN, and max keeps it so.
        gap = max(self.certificate.gap, self.certificate.objective)
        certificate = replace(self.certificate, gap=gap)
        return replace(self, certificate=certificate, stop_reason="stalled", cause=cause)


class _Candidate(NamedTuple):
    certificate: Certificate
    snapshot: Snapshot | None
    iterate: Any


class Records:
    """The lowest objective and error so far, and the highest lower bound.

    A value that only creeps sets no record, until its small steps have added up to one.
    """

    def __init__(self, tol: float) -> None:
        self._tol, self._values = tol, [math.inf] * 3
        # The certificates since the last one that set a record.
        self.n_idle = 0

    def update(self, certificate: Certificate) -> None:
        objective, gap, error = certificate.objective, certificate.gap, certificate.error
        if math.isnan(gap):
            margin = LEAST_PROGRESS * self._tol * min(abs(objective), certificate.gain)
        else:
            # A loose gap says little of what is left to gain, so any step that tol can see counts.
            visible = max(certificate.allowed(self._tol), certificate.floor)
            margin = min(LEAST_PROGRESS * gap, visible)
        self.n_idle += 1
        # With no gap the bound is NaN, which is never the smaller.
        measures = (objective, margin), (error, LEAST_PROGRESS * error), (gap - objective, margin)
        for k, (value, least_fall) in enumerate(measures):
            if value + least_fall < self._values[k]:
                self._values[k], self.n_idle = value, 0


class Monitor:
    """Counts epochs, judges certificates and keeps the best iterate.

        while not monitor.stops_at(point.certificate, snapshot, iterate=point):
            point = ...
        return monitor.solution(monitor.iterate.x, choices)

    A run has stalled when none of its `Records` has been broken for `patience` certificates, and
    for the last third of the run. With `reports_best`, the history and the callbacks follow the
    best iterate, where otherwise they follow the latest.
    """

    def __init__(
        self, settings: Settings, patience: int = 200, *, reports_best: bool = False
    ) -> None:
        self._settings, self._patience, self._reports_best = settings, patience, reports_best
        self._best: _Candidate | None = None
        # The highest lower bound on the minimum that the kept iterates have proved.
        self.lower_bound = -math.inf
        self.n_epochs = settings.epochs_spent
        self._rows: list[tuple[float, float, float, float]] = []
        self._n_checks = 0
        self._stride = 1
        self._methods: dict[str, None] = {}
        self._records = Records(settings.tol)

    @property
    def epochs_left(self) -> int:
        return self._settings.max_iter - self.n_epochs

    @property
    def n_idle(self) -> int:
        """The certificates since the last one that set a record."""
        return self._records.n_idle

    def note(self, method: str) -> None:
        """Record, for `methods_`, that a method has moved the model."""
        self._methods[method] = None

    def spend(self, n_epochs: int, method: str) -> None:
        """Count the epochs in which a method has moved the model."""
        self.n_epochs += n_epochs
        self.note(method)

    def is_satisfied(self, certificate: Certificate) -> bool:
        """Whether this certificate would end the run in convergence."""
        return has_converged(certificate, self._settings.tol)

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
        self._reason = self._judge(candidate.certificate, certificate)
        if self._reason in ("max_iter", "stalled"):
            candidate = best
            self._reason = _convergence(best.certificate, self._settings.tol) or self._reason
        certificate, snapshot, self.iterate = candidate
        self._certificate = certificate
        observer, is_last = self._settings.observer, self._reason is not None
        if observer is not None and observer(self.n_epochs, certificate, snapshot, is_last):
            self._reason = self._reason or "callback"
        self._record(certificate)
        self._n_checks += 1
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

    def _keep_best(self, latest: _Candidate) -> _Candidate:
        """The best iterate so far. Later lower bounds hold for it too, and narrow its gap."""
        certificate = latest.certificate
        # With no gap the bound is NaN, which is never the larger.
        self.lower_bound = max(self.lower_bound, certificate.lower_bound)
        if self._best is None or certificate.is_better_than(self._best.certificate):
            self._best = latest
            return latest
        return self._best._replace(certificate=self._best.certificate.tightened(self.lower_bound))

    def _judge(self, certificate: Certificate, latest: Certificate) -> str | None:
        """Why to stop at `certificate`, if at all. Progress is that of the `latest` iterate."""
        tol = self._settings.tol
        if self.epochs_left <= 0 or _convergence(certificate, tol):
            return final_reason(certificate, tol, is_capped=True)
        self._records.update(latest)
        if self.n_idle > max(self._patience, self._n_checks // 3):
            return final_reason(certificate, tol, is_capped=False)
        return None

    def _record(self, certificate: Certificate) -> None:
        if self._n_checks % self._stride and self._reason is None:
            return
        if len(self._rows) == MOST_HISTORY_ROWS:
            del self._rows[1::2]
            self._stride *= 2
        objective = certificate.objective
        self._rows.append((self.n_epochs, time.perf_counter(), objective, certificate.gap))


def _convergence(certificate: Certificate, tol: float) -> str | None:
    error, allowed = certificate.error, certificate.allowed(tol)
    if not math.isfinite(error + certificate.objective):
        raise ValueError(
            "The fit overflowed: X, y and the penalty differ too much in scale. Rescale them."
        )
    if max(error, certificate.floor) <= allowed:
        return "tol"
    return "rounding" if error <= allowed or certificate.is_at_floor else None


def has_converged(certificate: Certificate, tol: float) -> bool:
    return _convergence(certificate, tol) is not None


def final_reason(certificate: Certificate, tol: float, is_capped: bool) -> str:
    """Why a run has ended here: it has converged, or else reached max_iter or stalled."""
    if (reason := _convergence(certificate, tol)) or is_capped:
        return reason or "max_iter"
    scale = 1 if math.isnan(certificate.gap) else certificate.objective
    is_harmless = certificate.error <= HARMLESS_ERROR * scale
    factor = FLOOR_UNCERTAINTY if is_harmless else LEAST_FLOOR_UNCERTAINTY
    return "rounding" if certificate.error <= factor * certificate.floor else "stalled"


def merge_histories(histories: list[Floats], started: float) -> dict[str, Floats]:
    """One history for several targets: at each epoch, the sum of their latest values."""
    if len(histories) == 1 and len(histories[0]) <= MOST_HISTORY_ROWS:
        epochs, clock, objective, gap = histories[0].T.copy()
    else:
        epochs = np.unique(np.concatenate([history[:, 0] for history in histories]))
        kept = np.linspace(0, len(epochs) - 1, min(len(epochs), MOST_HISTORY_ROWS))
        epochs = epochs[kept.round().astype(int)]
        latest = np.array(
            [h[np.maximum(np.searchsorted(h[:, 0], epochs, "right") - 1, 0)] for h in histories]
        )
        objective, gap = latest[:, :, 2].sum(axis=0), latest[:, :, 3].sum(axis=0)
        # Each target's time runs from its own start, as if all had started together.
        starts = np.array([history[0, 1] for history in histories])
        clock = starts.min() + (latest[:, :, 1] - starts[:, None]).sum(axis=0)
    return {
        "epoch": epochs.astype(np.int64),
        "seconds": clock - started,
        "objective": objective,
        "gap": gap,
    }
