"""Conjugate gradients on the normal equations, for what sweeps solve too slowly."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._kernels.data.scans import inner
from ..._types import Floats
from .problem import Model, Regression
from .run import Run

Operator = Callable[[Floats], Floats]

# A certificate costs an iteration, so they come this far apart, and later a quarter of the run.
CHECK_INTERVAL = 4


def conjugate_gradients(
    multiply: Operator, precondition: Operator, pull: Floats, noise: Floats | float
) -> Iterator[Floats]:
    """Ever better x for multiply(x) = pull, until no entry is wrong by more than `noise`.

    The same array is yielded each time.
    """
    x, pull = np.zeros_like(pull), pull.copy()
    direction = precondition(pull)
    size = first_size = inner(pull, direction)
    while size > 1e-30 * first_size:
        image = multiply(direction)
        if not 0 < (curvature := inner(direction, image)) < math.inf:
            return
        x += size / curvature * direction
        pull -= size / curvature * image
        yield x
        if (np.abs(pull) <= noise).all():
            return
        preconditioned = precondition(pull)
        size, previous = inner(pull, preconditioned), size
        direction = preconditioned + size / previous * direction


def dividing_by(diagonal: Floats) -> Operator:
    """A diagonal preconditioner, which holds still whatever has a zero there."""
    inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    return lambda pull: inverse * pull


class Equations(Protocol):
    def corrections(self, model: Model) -> Iterator[Floats]: ...

    def corrected(self, model: Model, correction: Floats) -> Model: ...


@dataclass(frozen=True)
class PrimalEquations:
    """(A.T diag(v) A + alpha) w = A.T (v * y)"""

    problem: Regression
    precondition: Operator

    def multiply(self, coef: Floats) -> Floats:
        columns = self.problem.data.columns
        return columns.products(columns.weigh(columns.combine(coef))) + self.problem.alpha * coef

    def corrections(self, model: Model) -> Iterator[Floats]:
        pull = self.problem.at_coef(model.coef).pull if model.pull is None else model.pull
        assert pull is not None
        noise = self.problem.noise(model.coef) / 4 * self.problem.data.columns.norms
        return conjugate_gradients(self.multiply, self.precondition, pull, noise)

    def corrected(self, model: Model, correction: Floats) -> Model:
        return self.problem.at_coef(model.coef + correction)


@dataclass(frozen=True)
class DualEquations:
    """(A A.T + alpha / v) u = y"""

    problem: Regression
    precondition: Operator

    def multiply(self, dual: Floats) -> Floats:
        problem, rows = self.problem, self.problem.design
        return rows.products(rows.combine(dual)) * problem.present + problem.curvature * dual

    def corrections(self, model: Model) -> Iterator[Floats]:
        assert model.dual is not None
        pull = self.problem.dual_pull(model.dual, model.errors)
        noise = self.problem.noise(model.coef) / (4 * math.sqrt(len(pull)))
        return conjugate_gradients(self.multiply, self.precondition, pull, noise)

    def corrected(self, model: Model, correction: Floats) -> Model:
        assert model.dual is not None
        coef = model.coef + self.problem.design.combine(correction)
        return self.problem.at_dual(model.dual + correction, coef)


def iterate(
    run: Run,
    equations: Equations,
    start: Model,
    budget: float = math.inf,
    review: Callable[[Model, Model], Model | None] = lambda model, previous: model,
) -> None:
    """Run conjugate gradients until the run is over or about `budget` iterations are spent.

    `review` sees each model with the one before, and returns what to offer: None to go on.
    """
    count, latest = 0, start
    while not run.is_over and count < budget:
        corrections, is_spent = equations.corrections(start), False
        correction = None
        while not (run.is_over or is_spent or count >= budget):
            due = min(count + max(CHECK_INTERVAL, count // 4), budget)
            is_last = run.count_epoch()
            while not is_spent:
                found = next(corrections, None)
                correction, is_spent = (correction, True) if found is None else (found, False)
                count += 1
                if is_last or is_spent or count >= due:
                    break
                is_last = run.count_epoch()
            model = start if correction is None else equations.corrected(start, correction)
            reviewed, latest = review(model, latest), model
            if reviewed is not None or is_last or correction is None:
                run.offer(model if reviewed is None else reviewed)
        # The recurrence has drifted from the true residual, so begin again from that.
        start = latest
