"""Row sweeps as the preconditioner of flexible conjugate gradients.

Notay, "Flexible Conjugate Gradients". An epoch's displacement is made conjugate to the last
few, and the dual is minimised exactly along it. Any sampling, batch size and relaxation may
produce the displacement. The sweep maintains A.T u, so none of this costs a pass over X.
"""

from __future__ import annotations

import itertools
import math
from collections import deque

import numpy as np

from ..._data.dataset import Dataset
from ..._kernels.data.scans import inner
from ..._types import Floats
from ..settings import Choices, Settings
from ..sweeps.buckets import BucketSweeper, suits_buckets
from ..sweeps.methods import method_of
from ..sweeps.sweeper import Sweeper
from .inverses import reciprocal
from .problem import Model
from .run import Run, epochs_to_reach, pending

# How many earlier directions are kept: as many as cost a small part of a sweep to read.
MOST_DEPTH, ENTRIES_PER_KEPT = 20, 12
# With this many equations for each unknown, one order for all epochs does best: the
# directions then span a Krylov space. With fewer, a fixed order can be many times slower.
SURPLUS = 3
# Epochs over which the rate of convergence is judged.
WINDOW = 4
# After this fall in the squared gradient, rounding spoils the line search until it restarts.
RESTART = 1e-10
# Below this share of its terms, a direction's curvature is not to be trusted.
FLAT = 1e-12


class Descent:
    """One target's correction to its latest model, which is certified only when it may pass."""

    def __init__(self, run: Run, step: Floats) -> None:
        self.run, self._problem, self._rows = run, run.problem, run.problem.design
        self._diagonal = reciprocal(step) + run.problem.curvature
        size = len(self._rows) + self._rows.length
        depth = max(self._rows.vectors.n_stored, 100_000) // (ENTRIES_PER_KEPT * size)
        # Each with its residual and its curvature.
        self._directions: deque = deque(maxlen=min(depth or 1, MOST_DEPTH))
        # For each epoch, an estimate of the squared norm of the dual's gradient.
        self._estimates: list[float] = []
        # The true value over the estimate, as last seen.
        self._calibration = 0.3
        self._restart(run.best)

    def _restart(self, model: Model) -> None:
        self._model, self._right = model, self._problem.dual_residual(model.dual, model.errors)
        self._first_squares = self._problem.squares(self._right)
        self.penalty = self._problem.penalty_for(self._right)
        self._x, self._residual = np.zeros(len(self._rows)), np.zeros(self._rows.length + 2)

    def scratch(self) -> tuple[Floats, Floats]:
        """Copies of the correction and its residual, for a sweep to move."""
        return self._x.copy(), self._residual.copy()

    def advance(self, x: Floats, residual: Floats, budget: float) -> bool:
        """Take up what a sweep made of `scratch`, and say whether to sweep again."""
        x -= self._x
        residual -= self._residual
        # Each coordinate's move tells what its slope was when it was drawn.
        estimates = self._estimates
        estimates.append(latest := self._problem.squares(x * self._diagonal))
        has_moved, is_last = self._search(x, residual), self.run.count_epochs()
        allowed = self._problem.allowed_residual(self.run.tol, self._model.dual + self._x)
        goal = max(allowed, RESTART * self._first_squares) / self._calibration
        previous = estimates[-2:][0]
        predicted = latest * (latest / previous) if latest < previous else latest
        window = min(WINDOW, len(estimates) - 1)
        is_worthwhile = has_moved and (
            len(estimates) <= min(WINDOW, budget / 4 + 1)
            or epochs_to_reach(goal, latest, estimates[-1 - window], window) <= budget + 1
        )
        if is_last or not is_worthwhile or predicted <= goal:
            self._certify(is_last)
            self._calibration = self._first_squares / predicted if predicted else 1.0
        return is_worthwhile and not self.run.is_over

    def _product(self, x: Floats, residual: Floats, other: Floats, its_residual: Floats) -> float:
        """The inner product that the dual's Hessian defines."""
        return self._rows.inner(residual, its_residual) + inner(self._problem.curvature * x, other)

    def _search(self, x: Floats, residual: Floats) -> bool:
        removed = self._change = 0.0
        for earlier, its_residual, curvature in self._directions:
            share = self._product(x, residual, earlier, its_residual) / curvature
            x -= share * earlier
            residual -= share * its_residual
            removed += share * curvature * share
        curvature = self._product(x, residual, x, residual)
        # What is left may be only rounding; or have no curvature, if the system is inconsistent.
        least = FLAT * (removed + inner(x * self._rows.squared_norms, x))
        if not least < curvature < math.inf:
            return False
        slope = inner(self._right, x) - self._product(x, residual, self._x, self._residual)
        self._x += slope / curvature * x
        self._residual += slope / curvature * residual
        self._change = slope / curvature * slope
        self._directions.append((x, residual, curvature))
        return True

    def _certify(self, is_last: bool) -> None:
        # Summed afresh, since the recurrences can carry w out of the row space.
        coef = self._model.coef + self._rows.combine(self._x)
        model = self._problem.at_dual(self._model.dual + self._x, coef)
        if is_last and self.run.is_worse(model):
            model = self._problem.best_multiple(model)
        self.run.offer(self._problem.after_change(model, self._change), "sweeps")
        if not self.run.is_over:
            self._restart(model)


def sweep_conjugately(runs: list[Run], settings: Settings, choices: Choices, budget: float) -> None:
    """Sweep for all targets together, each until it is solved or its end is `budget` epochs off.

    Threads share the targets, or else the rows.
    """
    problem = runs[0].problem
    if len(runs) == 1 and problem.alpha > 0 and suits_buckets(problem.design, settings):
        for run in pending(runs):
            _sweep_buckets(run, settings, budget)
        return
    sweeper = Sweeper(problem.design, problem.penalty, settings, choices, settings.seed)
    rows = problem.design
    is_free = settings.sampling is None and choices.batch_size == 1
    if is_free and problem.alpha == 0 and len(rows) >= SURPLUS * rows.length:
        sweeper.fix_order(rows.vectors, settings.seed)
    descents = [Descent(run, sweeper.step) for run in pending(runs)]
    while descents:
        xs, residuals = map(list, zip(*(descent.scratch() for descent in descents), strict=True))
        penalties = [descent.penalty for descent in descents]
        sweeper.run_together(rows.vectors, penalties, xs, residuals)
        descents = [
            descent
            for descent, x, residual in zip(descents, xs, residuals, strict=True)
            if descent.advance(x, residual, budget)
        ]


def _sweep_buckets(run: Run, settings: Settings, budget: float) -> None:
    rows, penalty = run.problem.design, None
    descent = Descent(run, reciprocal(rows.squared_norms))
    for seed in itertools.count(settings.seed):
        if descent.penalty is not penalty:
            penalty = descent.penalty
            sweeper = BucketSweeper(rows, penalty, seed)
        x, residual = descent.scratch()
        sweeper.run(rows.vectors, x, residual)
        if not descent.advance(x, residual, budget):
            return


def choose_for_rows(settings: Settings, data: Dataset) -> Choices:
    """As `choose`, without measuring the rows for a fit that may never sweep them."""
    if settings.solver == "auto" and not settings.steers_sweeps:
        return Choices("shuffle", 1, 1.0)
    return method_of(settings).choose(settings, data.rows)
