"""The monitor of one model's fit, with rounds in the place of epochs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._solvers.certificate import Certificate
from .._solvers.monitor import Monitor
from .._solvers.settings import Choices, Settings
from .._types import Floats
from .rounds import Rounds
from .summary import Summary

# Rounds are slow, so a stall is declared sooner than after the epochs of one machine.
PATIENCE = 30
# The relative error of an objective that is summed over all rows.
NOISE = 1e-12
# The most Newton steps of a side problem, which `max_iter` does not cap.
MOST_STEPS = 100


class Run(Monitor):
    """The fit of one target, or of one class against the rest, whose number is `output`.

    `settings.epochs_spent` are the rounds that read the data, which count for every model.
    """

    def __init__(
        self, rounds: Rounds, data: Summary, settings: Settings, choices: Choices, output: int
    ) -> None:
        super().__init__(settings, PATIENCE)
        self.rounds, self.data, self.settings, self.choices = rounds, data, settings, choices
        self.output, self.is_over, self.has_no_minimum = output, False, False
        self._rounds_of_others = rounds.count - settings.epochs_spent
        self._rehearsal: Run | None = None

    def rehearsal(self) -> Run:
        """For a fit that prepares this one. Its rounds count here, and callbacks can stop it."""
        observer = self.settings.observer

        def observe(epoch: int, certificate: Certificate, snapshot: Any, is_last: bool) -> bool:
            return observer is not None and observer(epoch, certificate, snapshot, False)

        spent = self.rounds.count - self._rounds_of_others
        settings = replace(self.settings, observer=observe, epochs_spent=spent)
        self._rehearsal = Run(self.rounds, self.data, settings, self.choices, self.output)
        return self._rehearsal

    @property
    def cut_short(self) -> str | None:
        """The reason why no rehearsal may follow the last, if there is one."""
        if (last := self._rehearsal) is None:
            return None
        return "callback" if last.was_stopped else "max_iter" if last.epochs_left <= 0 else None

    @property
    def rounds_left(self) -> int:
        return self.settings.max_iter - (self.rounds.count - self._rounds_of_others)

    @property
    def class_shares(self) -> tuple[float, float]:
        """The parts of the total weight that the other classes, and this class, have."""
        shares = self.data.class_shares
        return float(np.delete(shares, self.output).sum()), float(shares[self.output])

    @property
    def was_stopped(self) -> bool:
        """Whether a callback ended it."""
        return self._reason == "callback"

    def ends_at(self, certificate: Certificate, coef: Floats, intercept: Any = 0.0) -> bool:
        """Record a model on centred X and y, and say whether `iterate` is now the one to return."""
        model = coef, intercept
        self.n_epochs = self.rounds.count - self._rounds_of_others
        self.is_over = self.stops_at(certificate, lambda: model, model)
        return self.is_over
