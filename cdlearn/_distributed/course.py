"""One model's run, with rounds in the place of epochs."""

from __future__ import annotations

from .._solvers.certificate import Certificate
from .._solvers.monitor import Monitor, Solution
from .._solvers.settings import Choices, Settings
from .._types import Floats
from .rounds import Rounds
from .survey import Summary

# Rounds are dear, so a stall is called sooner than on one machine.
PATIENCE = 30


class Course:
    """Solvers offer it models until it ends the run. It holds the last one.

    `settings.epochs_spent` are the rounds that read the data, which count for every model.
    """

    def __init__(self, rounds: Rounds, data: Summary, settings: Settings, choices: Choices) -> None:
        self.rounds, self.data, self.settings, self.choices = rounds, data, settings, choices
        self._monitor = Monitor(settings, PATIENCE)
        self._others = rounds.count - settings.epochs_spent
        self.is_over = False

    def ends_at(self, certificate: Certificate, coef: Floats, intercept: float = 0.0) -> bool:
        """`intercept` is that on the centred X and y."""
        self.coef, self.intercept = coef, intercept
        self._monitor.n_epochs = self.rounds.count - self._others
        self.is_over = self._monitor.stops_at(certificate, lambda: (coef, intercept))
        return self.is_over

    def solution(self) -> Solution:
        return self._monitor.solution(self.coef, self.choices)
