"""Conjugate gradients on the normal equations, with their preconditioners."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import Term, along, inner
from ..._kernels.linalg.conjugate_gradients import conjugate_gradients
from ..._types import EPSILON, PATIENCE, Floats
from ..linalg.newton_system import Operator
from ..settings import Choices, Settings
from ..sweeps.sweeper import Sweeper
from .problem import Model, Regression, coef_of
from .products import gram_product
from .run import Run, epochs_to_reach

# A certificate costs an iteration, so they come at least this far apart.
CHECK_INTERVAL = 4
# The fall in the squared residual that a usual `tol` takes.
TRIAL_FALL = 1e-9
# For sweeps that precondition: mu over the rows' mean squared norm. A smaller one asks more of an
# epoch than it can do.
SHIFT = 0.1


@dataclass(frozen=True)
class PrimalEquations:
    """(A.T diag(v) A + alpha) w = A.T (v * y). `methods` names what the preconditioner runs."""

    problem: Regression
    precondition: Operator
    methods: tuple[str, ...] = ()

    def multiply(self, coef: Floats) -> Floats:
        return gram_product(self.problem.data, coef) + self.problem.alpha * coef

    def solutions(
        self, right: Floats, noise: Floats | float, blur: Floats | None = None
    ) -> Iterator[Floats]:
        """Ever better x for this right-hand side, until no equation is off by more than `noise`.

        They also end at a direction whose slope errors of `blur` in the equations could explain.
        It may be a null vector, and the step along it of any length.
        """

        def multiply(direction: Floats) -> Floats:
            is_flat = blur is not None and size <= inner(np.abs(direction), blur)
            return np.zeros(len(direction)) if is_flat else self.multiply(direction)

        steps = conjugate_gradients(multiply, self.precondition, right)
        size = first_size = next(steps)[-1]
        for x, residual, size in steps:
            yield x
            if size <= 1e-30 * first_size or (np.abs(residual) <= noise).all():
                return

    def residual(self, model: Model) -> Floats:
        return self.problem.correlation_at(model)

    def noise(self, model: Model) -> Floats | float:
        return self.problem.noise(model.coef) / 4 * self.problem.data.columns.norms

    def corrected(self, model: Model, correction: Floats) -> Model:
        return self.problem.at_coef(model.coef + correction)


class DualEquations(PrimalEquations):
    """(A A.T + alpha / v) u = y"""

    def multiply(self, dual: Floats) -> Floats:
        problem, rows = self.problem, self.problem.design
        return rows.products(rows.combine(dual)) * problem.present + problem.curvature * dual

    def residual(self, model: Model) -> Floats:
        return self.problem.dual_residual(model.dual, model.errors)

    def noise(self, model: Model) -> Floats | float:
        return self.problem.noise(model.coef) / (4 * math.sqrt(len(model.errors)))

    def corrected(self, model: Model, correction: Floats) -> Model:
        coef = model.coef + self.problem.design.combine(correction)
        return self.problem.at_dual(model.dual + correction, coef)


def iterate(
    run: Run,
    equations: PrimalEquations,
    budget: float = math.inf,
    review: Callable[[Model], Model | None] = lambda model: model,
    is_trial: bool = False,
) -> None:
    """Run conjugate gradients from the best model, for at most `budget` iterations.

    `review` returns what to offer in place of a model, or None to go on. A trial on dense
    data ends early if the budget seems too small. Sparse data often gains late, and goes on.
    """
    spent, start, corrections = 0, run.best, None
    model, goal, earlier, interval = start, math.nan, None, CHECK_INTERVAL
    methods, run.stopping.n_idle = (*equations.methods, "conjugate_gradients"), 0
    patience = PATIENCE if budget < math.inf else math.inf
    while not run.is_over and spent + 1 <= budget and run.stopping.n_idle < patience:
        if corrections is None:
            start, residual = model, equations.residual(model)
            blur = run.problem.correlation_error(model)
            corrections = equations.solutions(residual, equations.noise(model), blur)
            goal = goal if spent else TRIAL_FALL * inner(residual, residual)
        wanted = int(min(interval, budget - spent, run.monitor.epochs_left))
        previous, taken = model, list(islice(corrections, wanted))
        if taken:
            model = equations.corrected(start, taken[-1])
        if len(taken) < wanted:
            # The recurrence has drifted from the true residual, so begin again from that.
            corrections = None
        spent += max(len(taken), 1)
        is_last, change = run.count_epochs(max(len(taken), 1)), model.coef - previous.coef
        interval = _next_interval(run, model, previous, len(taken), spent)
        judged = run.problem.after_change(model, inner(change, change))
        if (reviewed := review(judged)) is not None or is_last or not taken:
            run.offer(reviewed or judged, *methods, may_stall=budget == math.inf)
        if is_trial and not (run.problem.data.kind.is_weakly_correlated or run.is_over):
            # The first iterations remove the largest eigenvalues, at a rate that does not last.
            squares = inner(residual := equations.residual(model), residual)
            earlier = earlier or (squares, spent)
            to_go = epochs_to_reach(goal, squares, earlier[0], spent - earlier[1])
            if spent > max(earlier[1], budget / 8) and spent + to_go > budget:
                return


def _next_interval(run: Run, model: Model, previous: Model, n_between: int, spent: int) -> int:
    """Most of the way to the end that the last two certificates foretell, or a part of the run."""
    certificate = model.certificate
    goal = max(certificate.allowed(run.problem.aim(model, run.tol)), certificate.floor)
    to_go = epochs_to_reach(goal, certificate.error, previous.certificate.error, n_between)
    interval = min(0.7 * to_go, spent / 2) if 0 < to_go < math.inf else spent / 4
    return max(CHECK_INTERVAL, int(interval))


def preconditioner(
    problem: Regression, scale: Floats, settings: Settings, choices: Choices
) -> tuple[Operator, tuple[str, ...]]:
    """A diagonal or the user's sweeps, and their names. `scale` is one over the diagonal.

    Row sweeps alone never settle where the errors cannot vanish. But Woodbury's identity,

        inv(A.T V A + mu) = (I - A.T inv(A A.T + mu / v) A) / mu,

    needs only a system that has a solution, and one epoch there and back stands in for the inner
    inverse. The result is positive definite for any sampling, batch size and relaxation.
    """
    if not settings.steers_sweeps:
        return lambda right: scale * right, ()
    rows = _in_metric(problem.design, scale)
    mu = SHIFT * float(problem.weigh(rows.squared_norms).mean()) or 1.0
    penalty = Regression(problem.data, np.zeros(len(rows)), mu).penalty
    sweeper = Sweeper(rows, penalty, settings, choices, settings.seed)
    sweeper.mirror_order()

    def sweep(right: Floats) -> Floats:
        residual = rows.residual(right)
        sweeper.run(rows.vectors, np.zeros(len(rows)), residual)
        return coef_of(rows, residual)

    return sweep, ("sweeps",)


def _in_metric(rows: Design, metric: Floats) -> Design:
    """The rows with each feature scaled by sqrt(metric) as it is read."""
    vectors, centring = rows.vectors, rows.centring
    squared_norms = along(vectors, metric, rows.n_threads, Term.MOMENTS)[:, 1].copy()
    if centring is not None:
        mean = metric * centring.direction
        overlap, square = along(vectors, mean, rows.n_threads), inner(mean, centring.direction)
        centring = replace(centring, measured_overlap=overlap, direction_square=square)
        squared_norms += square - 2 * overlap
        squared_norms[squared_norms < 64 * EPSILON * square] = 0
    return Design(replace(rows.source, metric=metric), squared_norms, centring)
