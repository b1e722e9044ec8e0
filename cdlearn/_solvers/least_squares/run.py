"""One target's progress through the stages of a least-squares solver."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from ..._kernels.stopping import Stopping
from ..._types import PATIENCE, Floats
from ..monitor import Monitor, Solution
from ..settings import Choices, Settings
from .problem import Model, Regression

# The solves with one matrix after which iterative refinement has gained what it can.
MOST_REFINEMENTS = 4


class Fitted(NamedTuple):
    """A solution whose `x` is w, and a u with w = A.T @ u if the method has one."""

    solution: Solution
    dual: Floats | None


class Run:
    """Stages offer their models, until the monitor accepts one or ends the run.

    Each stage starts from `best`. While epochs are left, a model must meet `tol`, which a
    solver may set below the user's. `stopping` hears of all offers, also those held back.
    """

    def __init__(self, problem: Regression, start: Model, settings: Settings) -> None:
        self.problem, self.tol, self.best = problem, settings.tol, start
        self.monitor, self.is_over = Monitor(settings, PATIENCE), False
        self.stopping = Stopping(settings.tol)
        self.offer(start)

    def offer(self, model: Model, *methods: str, may_stall: bool = False) -> None:
        """Take a model, and the names of the methods that made it. Only a last stage may stall."""
        certificate, monitor = model.certificate, self.monitor
        if self.is_worse(model) and certificate.floor > self.best.certificate.floor:
            # Coefficients that have blown up raise the floor, but do not excuse themselves.
            model = model.with_floor(self.best.certificate.floor)
            certificate = model.certificate
        if not self.is_worse(model) or self.accepts(model):
            self.best = model
            for method in methods:
                monitor.note(method)
        self.stopping.update(certificate)
        is_news = may_stall or not self.stopping.n_idle
        is_progress = is_news and not monitor.is_satisfied(certificate)
        is_spent = monitor.epochs_left <= 0 or (may_stall and self.stopping.n_idle > PATIENCE)
        if is_progress or self.accepts(model) or is_spent:
            self.is_over = monitor.stops_at(certificate, lambda: (model.coef, 0.0), model)

    def is_worse(self, model: Model) -> bool:
        """Whether its objective is above the best one by more than rounding."""
        return not model.certificate.objective <= self.best.certificate.objective * (1 + 1e-9)

    def accepts(self, model: Model) -> bool:
        certificate, tol = model.certificate, self.problem.aim(model, self.tol)
        return certificate.error <= max(certificate.allowed(tol), certificate.floor)

    def count_epochs(self, count: int = 1) -> bool:
        """Count them, and say whether they were the last allowed."""
        self.monitor.n_epochs += count
        return self.monitor.epochs_left <= 0

    def fitted(self, choices: Choices) -> Fitted:
        model = self.monitor.iterate
        return Fitted(self.monitor.solution(model.coef, choices), self.problem.dual_of(model))


def pending(runs: list[Run]) -> list[Run]:
    return [run for run in runs if not run.is_over]


def offer_solved(runs: list[Run], models: Iterable[Model], method: str) -> None:
    """Give each unfinished run its model from a direct solve, which counts as one epoch."""
    for run, model in zip(runs, models, strict=True):
        if not run.is_over:
            run.count_epochs()
            run.offer(model, method)


def epochs_to_reach(goal: float, error: float, earlier: float, n_epochs: int) -> float:
    """How many more it takes, if the error falls on as it has in the last `n_epochs`."""
    if error <= goal:
        return 0.0
    if not (goal > 0 and error < earlier):
        return math.inf
    return n_epochs * (math.log(goal) - math.log(error)) / math.log(error / earlier)
