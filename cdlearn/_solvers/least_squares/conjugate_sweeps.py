"""Row sweeps as the preconditioner of flexible conjugate gradients.

Notay, "Flexible Conjugate Gradients". An epoch's displacement is made conjugate to the last
few, and the dual is minimised exactly along it. Any sampling, batch size and relaxation may
produce the displacement. The sweep maintains A.T u, so none of this costs a pass over X.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..._data.dataset import Dataset
from ..._kernels.data.scans import inner
from ..._types import Floats
from ..settings import Choices, Settings
from ..sweeps.methods import method_of
from ..sweeps.sweeper import Sweeper
from .problem import Model
from .run import Run

# How many earlier directions are kept: as many as cost a small part of a sweep to read.
LEAST_DEPTH, MOST_DEPTH, ENTRIES_PER_KEPT = 1, 20, 12
# With this many equations for each unknown, one order for all epochs does best: the
# directions then span a Krylov space. With fewer, a fixed order can be many times slower.
SURPLUS = 3
# Epochs over which the rate of convergence is judged.
WINDOW = 4
# By this fall in the squared slopes, rounding spoils the line search until it is rebased.
REBASE = 1e-10
# Below this share of its terms, a direction's curvature is not to be trusted.
FLAT = 1e-12


class Direction(NamedTuple):
    dual: Floats
    residual: Floats
    curvature: float


class Descent:
    """One target's correction to its latest model, which is certified only when it may pass."""

    def __init__(self, run: Run, step: Floats, may_finish: bool) -> None:
        self.run, self._may_finish = run, may_finish
        self._problem, self._rows = run.problem, run.problem.design
        inverse_step = np.divide(1, step, out=np.zeros_like(step), where=step > 0)
        self._stiffness = inverse_step + run.problem.curvature
        size = len(self._rows) + self._rows.length
        depth = max(self._rows.vectors.n_stored, 100_000) // (ENTRIES_PER_KEPT * size)
        self._directions: deque[Direction] = deque(maxlen=min(max(depth, LEAST_DEPTH), MOST_DEPTH))
        self._slopes: list[float] = []
        # The true squared slopes over those predicted, as last seen.
        self._calibration = 0.3
        self._rebase(run.model)

    def _rebase(self, model: Model) -> None:
        assert model.dual is not None
        self._coef, self._dual = model.coef, model.dual
        self._pull = self._problem.dual_pull(model.dual, model.errors)
        self._base_slopes = self._problem.squares(self._pull)
        self.penalty = self._problem.penalty_for(self._pull)
        self._x, self._residual = np.zeros(len(self._rows)), np.zeros(self._rows.length + 2)

    def scratch(self) -> tuple[Floats, Floats]:
        """Copies of the correction and its residual, for a sweep to move."""
        return self._x.copy(), self._residual.copy()

    def advance(self, x: Floats, residual: Floats, budget: float) -> bool:
        """Take up what a sweep made of `scratch`, and say whether to sweep again."""
        x -= self._x
        residual -= self._residual
        # Each coordinate's move tells what its slope was when it was drawn.
        self._slopes.append(self._problem.squares(x * self._stiffness))
        has_moved = self._search(x, residual)
        is_last = self.run.count_epoch()
        allowed = self._problem.allowed_slopes(self.run.tol, self._dual + self._x)
        predicted = self._slopes[-1] * min(self._rate(1), 1)
        goal = max(allowed, REBASE * self._base_slopes) / self._calibration
        is_worthwhile = has_moved and self._is_on_course(predicted, goal, budget)
        if is_last or not is_worthwhile or predicted <= goal:
            if not self._certify(is_last):
                return False
            self._calibration = self._base_slopes / predicted if predicted else 1.0
        return is_worthwhile

    def _product(self, x: Floats, residual: Floats, other: Floats, its_residual: Floats) -> float:
        """The inner product that the dual's Hessian defines."""
        return self._rows.inner(residual, its_residual) + inner(self._problem.curvature * x, other)

    def _search(self, x: Floats, residual: Floats) -> bool:
        removed = self._change = 0.0
        for earlier in self._directions:
            overlap = self._product(x, residual, earlier.dual, earlier.residual)
            x -= overlap / earlier.curvature * earlier.dual
            residual -= overlap / earlier.curvature * earlier.residual
            removed += overlap / earlier.curvature * overlap
        curvature = self._product(x, residual, x, residual)
        # What is left may be only rounding; or have no curvature, if the system is inconsistent.
        least = FLAT * (removed + inner(x * self._rows.squared_norms, x))
        if not least < curvature < math.inf:
            return False
        slope = inner(self._pull, x) - self._product(x, residual, self._x, self._residual)
        self._x += slope / curvature * x
        self._residual += slope / curvature * residual
        self._change = slope / curvature * slope
        self._directions.append(Direction(x, residual, curvature))
        return True

    def _rate(self, n_epochs: int) -> float:
        """The factor on the squared slopes in each of the last epochs."""
        n_epochs = min(n_epochs, len(self._slopes) - 1)
        if n_epochs == 0 or self._slopes[-1 - n_epochs] == 0:
            return 1.0
        return (self._slopes[-1] / self._slopes[-1 - n_epochs]) ** (1 / n_epochs)

    def _is_on_course(self, predicted: float, goal: float, budget: float) -> bool:
        """Whether the goal lies within `budget` epochs at the present rate."""
        if len(self._slopes) <= min(WINDOW, budget / 4 + 1):
            return True
        rate = self._rate(WINDOW)
        return rate < 1 and predicted * rate**budget <= goal

    def _certify(self, is_last: bool) -> bool:
        """Offer the corrected model, and say whether there is more to do."""
        # Summed afresh, since the recurrences can carry w out of the row space.
        coef = self._coef + self._rows.combine(self._x)
        model = self._problem.at_dual(self._dual + self._x, coef)
        model = self._problem.after_change(model, self._change)
        if self.run.accepts(model) and not (self._may_finish or is_last):
            return False
        self.run.offer(model)
        if not self.run.is_over:
            self._rebase(model)
        return not self.run.is_over


def sweep_conjugately(
    runs: list[Run], settings: Settings, choices: Choices, budget: float, may_finish: bool = True
) -> None:
    """Sweep for all targets together, each until it is solved or its end is `budget` epochs off.

    Unless `may_finish`, a run is left open for a stage that gives more digits.
    """
    problem = runs[0].problem
    sweeper = Sweeper(problem.design, problem.penalty, settings, choices, settings.seed)
    is_free = settings.sampling is None and choices.batch_size == 1
    if is_free and problem.alpha == 0 and len(problem.design) >= SURPLUS * problem.design.length:
        sweeper.fix_order(problem.design.vectors, settings.seed)
    descents = [Descent(run, sweeper.step, may_finish) for run in runs if not run.is_over]
    while descents:
        xs, residuals = map(list, zip(*(descent.scratch() for descent in descents), strict=True))
        penalties = [descent.penalty for descent in descents]
        sweeper.run_together(problem.design.vectors, penalties, xs, residuals)
        descents = [
            descent
            for descent, x, residual in zip(descents, xs, residuals, strict=True)
            if descent.advance(x, residual, budget)
        ]


def choose_for_rows(settings: Settings, data: Dataset) -> Choices:
    """As `choose`, without measuring the rows for a fit that may never sweep them."""
    if settings.solver == "auto" and not settings.steers_sweeps:
        return Choices("shuffle", 1, 1.0)
    return method_of(settings).choose(settings, data.rows)
