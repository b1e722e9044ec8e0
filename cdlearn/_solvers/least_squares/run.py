"""One target's progress through the stages of a least-squares solver."""

from __future__ import annotations

from typing import NamedTuple

from ..._types import Floats
from ..monitor import Monitor, Solution
from ..settings import Choices, Settings
from .problem import Model, Regression

# Each certificate stands for many epochs, so a few without a record mean a stall.
PATIENCE = 12


class Fitted(NamedTuple):
    """A solution whose `x` is w, and a u with w = A.T @ u if the method has one."""

    solution: Solution
    dual: Floats | None


class Run:
    """Stages offer their models, until the monitor accepts one or ends the run.

    `model` is the latest, and `best` the one with the lowest objective.
    """

    def __init__(self, problem: Regression, start: Model, settings: Settings) -> None:
        self.problem, self.tol, self.best = problem, settings.tol, start
        self.monitor = Monitor(settings, PATIENCE)
        self.offer(start)

    def offer(self, model: Model) -> None:
        self.model = model
        if not self.is_worse(model):
            self.best = model
        self.is_over = self.monitor.stops_at(model.certificate, lambda: (model.coef, 0.0))

    def is_worse(self, model: Model) -> bool:
        """Whether its objective is above the best one by more than rounding."""
        return not model.certificate.objective <= self.best.certificate.objective * (1 + 1e-9)

    def accepts(self, model: Model) -> bool:
        """Whether offering it would end the run in convergence."""
        return self.monitor.is_satisfied(model.certificate)

    def count_epoch(self) -> bool:
        """Count one, and say whether it was the last allowed."""
        self.monitor.n_epochs += 1
        return self.monitor.epochs_left <= 0

    def fitted(self, choices: Choices) -> Fitted:
        return Fitted(self.monitor.solution(self.model.coef, choices), self.model.dual)
