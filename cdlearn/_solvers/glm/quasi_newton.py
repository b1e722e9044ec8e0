"""One output under a ridge penalty, by L-BFGS on X as it is stored.

A strong ridge conditions it so well that a few passes over X solve it, which cost less than the
driver's transposed copy or Gram matrix.

A drop-in needs no small gap, as it may stop at a flat gradient. So it comes here under a weak ridge
too, and if its steps are slow they are preconditioned by the Hessian of a sample of the rows.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np

from ..._data.design import Design
from ..._kernels.work import check_interrupt
from ..._types import ROUNDING, SINGLE_LARGEST, SINGLE_ROUNDING, VISIBLE, Floats, Indices
from .. import costs
from ..certificate import Certificate
from ..linalg.lbfgs import FEW_STEPS, Iterate, Memory, steps_left
from ..settings import Settings
from .class_moments import WORST_CONDITION
from .multinomial import LEAST_INTERVAL, Outcome
from .problem import Problem
from .ridge_objective import RidgeObjective

# The ridge is strong if the loss's curvature along no feature exceeds it by more than this factor.
WEAKEST_RIDGE = 10.0
# The driver takes over if, at the rate of so many latest steps, so many more would not finish.
TRIAL_STEPS, MOST_STEPS_LEFT = 5, 25
MOST_STEPS, MOST_WEAK_STEPS, STEPS_REMEMBERED = 50, 1000, 10
# The first Hessian has so many rows for each feature, and the second number more. Each later one
# has a multiple of the one before.
ROWS_PER_FEATURE, SPARE_ROWS, SAMPLE_GROWTH = 12, 2000, 2
# The relative error of a value.
NOISE = 1e-13


class QuasiNewton:
    """It solves at one strength after another, each from the model before."""

    # Its name in `methods_`.
    method = "lbfgs"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._is_early = problem, bool(settings.gradient_tol)
        self._curvatures = problem.penalty.curvatures()
        self._run: _Run | None = None

    @staticmethod
    def takes(problem: Problem, settings: Settings, is_cold_and_single: bool) -> bool:
        """Whether the problem is of this kind, and repays its calls from Python."""
        design, loss = problem.design, problem.loss
        if not (problem.is_ridge and loss.is_diagonal and loss.n_outputs == 1):
            return False
        is_limited = settings.max_iter <= 2 * MOST_STEPS or settings.tol < VISIBLE**2 * ROUNDING
        if design.ids is not None or settings.observer or is_limited:
            return False
        if not settings.gradient_tol:
            return is_cold_and_single and costs.scan(design) >= costs.LEAST_QUASI_NEWTON_SCAN
        return costs.repays_early_steps(design, is_cold_and_single)

    def suits(self, strength: float) -> bool:
        """Whether this ridge is strong enough, and a first point is found."""
        design, ridges = self._problem.design, strength * self._curvatures
        # A loss's curvature is seldom below a tenth, so most weak ridges show before it is known.
        weakest = WORST_CONDITION if self._is_early else 10 * WEAKEST_RIDGE
        is_by_sparse_rows = design.source.has_gaps and design.source.transposed
        if is_by_sparse_rows and len(design) > design.length and not self._is_early:
            # On such rows, the driver's dual sweeps win unless a few steps are enough.
            weakest = 1.0
        is_in_range = not self._is_early or design.norms.max() < SINGLE_LARGEST
        if not (is_in_range and (design.squared_norms < weakest * ridges).all()):
            self._run = None
        elif self._run is not None:
            self._run.change_ridges(ridges)
        else:
            objective = RidgeObjective(self._problem, ridges)
            with np.errstate(all="ignore"):
                point = objective.start()
            if point and (self._is_early or (objective.bends() < WEAKEST_RIDGE * ridges).all()):
                self._run = _Run(objective, point, design)
        return self._run is not None

    def solve(
        self, strength: float, guess: Floats | None, settings: Settings, held_out: Indices
    ) -> tuple[Outcome, str, Floats]:
        """As `Multinomial.solve`. It "stalls" also where the driver would be quicker."""
        run = self._run
        assert run is not None
        # A step that overflows is refused by its value.
        with np.errstate(all="ignore"):
            if guess is not None:
                run.try_guess(guess.ravel())
            certificate, has_converged = run.descend(settings)
            model, scores = run.objective.model(run.point, held_out)
        # Only the last intercept is exact, so its lower bound gives the earlier points their gaps.
        history = np.array(run.rows)
        history[:, 2] = np.maximum(history[:, 2], certificate.objective)
        history[-1, 2] = certificate.objective
        history[:, 3] = history[:, 2] - certificate.objective + certificate.gap
        self._run = run if has_converged else None
        outcome = Outcome(model[:, None], certificate, scores)
        return outcome, "tol" if has_converged else "stalled", history


class _Run:
    """The latest point, and a preconditioner that is diagonal until the Hessian would pay."""

    def __init__(self, objective: RidgeObjective, point: Iterate, design: Design) -> None:
        self.objective, self.point, self._design = objective, point, design
        self._new_memory = partial(Memory, len(design) + 1, STEPS_REMEMBERED, design.n_threads)
        self._memory = self._new_memory()
        self._inverse_hessian: Callable[[Floats], Floats] | None = None

    def change_ridges(self, ridges: Floats) -> None:
        self.point = self.objective.with_ridges(self.point, ridges)

    def try_guess(self, w: Floats) -> None:
        """Move to these coefficients, if they are better."""
        point = self.objective.at_guess(w, self.point)
        is_better = point.value < self.point.value
        self.point = point if is_better else self.objective.evaluate(self.point.x)

    def descend(self, settings: Settings) -> tuple[Certificate, bool]:
        """Its last estimate, and whether that has met `tol` or the gradient is flat."""
        objective, design = self.objective, self._design
        self.rows: list[tuple[float, ...]] = []
        # Along a path, the memory and any Hessian from the last strength serve for the first steps.
        self._precondition = self._inverse_hessian or objective.inverse_diagonal()
        self._renewal: float = LEAST_INTERVAL
        self._n_rows = ROWS_PER_FEATURE * len(design) + SPARE_ROWS
        most_steps = MOST_WEAK_STEPS if settings.gradient_tol else MOST_STEPS
        judge = self._judge_slopes if settings.gradient_tol else self._judge_gap
        for epoch in count():
            check_interrupt()
            estimate = objective.estimate(self.point)
            self.rows.append((epoch, time.perf_counter(), estimate.objective, estimate.gap))
            if (verdict := judge(estimate, settings)) is not None:
                return objective.estimate(self.point), verdict
            if epoch >= min(most_steps, settings.max_iter // 2):
                break
            arguments = self.point, self._precondition, NOISE, objective.lower_bound
            if (end := self._memory.step(objective.evaluate, *arguments)) is None:
                break
            self.point = end
        return estimate, False

    def _judge_gap(self, estimate: Certificate, settings: Settings) -> bool | None:
        """True if tol is proved, False if the driver should take over, and None to go on."""
        if max(estimate.gap, estimate.floor) <= (goal := estimate.allowed(settings.tol)):
            if (balanced := self.objective.balanced(self.point)) is None:
                return False
            self.point, proof = balanced, self.objective.estimate(balanced)
            return True if proof.gap <= proof.allowed(settings.tol) else None
        if len(self.rows) <= TRIAL_STEPS:
            return None
        fall = min(estimate.gap / self.rows[-1 - TRIAL_STEPS][3], 1)
        return None if estimate.gap * fall ** (MOST_STEPS_LEFT / TRIAL_STEPS) < goal else False

    def _judge_slopes(self, estimate: Certificate, settings: Settings) -> bool | None:
        """The same for a drop-in. While it goes on, later steps are made cheaper."""
        if VISIBLE * max(estimate.gap, estimate.floor) <= estimate.allowed(settings.tol):
            return True
        n_steps, steepest = len(self.rows) - 1, np.abs(self.point.gradient).max()
        steepest /= self._design.length
        if n_steps and settings.is_flat(steepest, self.rows[-2][2] - estimate.objective, estimate):
            return True
        if n_steps < self._renewal:
            return None
        values = [row[2] for row in self.rows]
        left = steps_left(values, settings.least_gain, settings.excess(steepest))
        # An early forecast is rough, so it is believed only within a multiple of the past.
        left = min(left, 3 * n_steps + 2 * FEW_STEPS)
        return None if left <= LEAST_INTERVAL or self._adapt(n_steps, left, settings) else False

    def _adapt(self, n_steps: int, n_left: float, settings: Settings) -> bool:
        """Round X or take the Hessian, if that would pay. False if the driver would be cheaper."""
        hessian, driver = costs.rivals_in_steps(self._design, self._n_rows)
        if min(n_left, hessian) > costs.ROUNDING_STEPS and settings.gradient_tol > SINGLE_ROUNDING:
            self.objective.round_x()
        if n_left <= min(hessian, driver) + LEAST_INTERVAL:
            self._renewal = n_steps + n_steps // FEW_STEPS
            return True
        if hessian <= driver:
            self._precondition = self.objective.inverse_hessian(self._n_rows)
            self._inverse_hessian, self._memory = self._precondition, self._new_memory()
            self._n_rows *= SAMPLE_GROWTH
            self._renewal = n_steps + max(LEAST_INTERVAL, hessian / 2)
        return hessian <= driver
