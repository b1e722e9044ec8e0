"""What the multinomial model's solvers on matrix products share.

An iteration is one product with X and one with X', in float32 for as long as that makes progress.
A certificate is always in float64. It first makes the intercepts optimal, so that the residuals
are orthogonal to them, as a dual point must be.
"""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..._caching import cached_property
from ..._data.design import Design
from ..._kernels.costs import SHARED_CACHE
from ..._kernels.data.block_products import as_block
from ..._kernels.data.scans import Term, inner
from ..._kernels.losses.softmax_rows import SoftmaxRows
from ..._kernels.stopping import Stopping
from ..._kernels.work import check_interrupt
from ..._types import (
    LEAST_PROGRESS,
    NEGLIGIBLE_COSINE,
    PATIENCE,
    ROUNDING,
    SINGLE_LARGEST,
    SINGLE_ROUNDING,
    Floats,
    Indices,
)
from ..certificate import Certificate
from ..linalg.lbfgs import MOST_STEPS, Iterate, Memory, steps_to_remember
from ..settings import Settings
from .class_moments import WORST_CONDITION
from .problem import Problem

# The relative error of an objective, in each precision.
NOISE = {np.float32: SINGLE_ROUNDING, np.float64: 1e-14}
# A preconditioner lasts at least so many iterations, and until their count has grown by a factor.
LEAST_INTERVAL, RENEWAL_GROWTH = 3, 2.5
# After these, Newton's method takes over.
MOST_ITERATIONS = 1000


class Outcome(NamedTuple):
    """A certified model: a row for each column of X, and a last for the intercepts."""

    model: Floats
    certificate: Certificate
    held_out: Floats


def next_renewal(n_steps: int, interval: float = 0) -> float:
    """The step at which to replace a preconditioner that is made now, and must last an interval."""
    return max(n_steps + max(interval, LEAST_INTERVAL), RENEWAL_GROWTH * n_steps)


def stopping_at(noise: float) -> Stopping:
    """It counts as idle the iterations that gain no more than their precision's noise."""
    return Stopping(noise / LEAST_PROGRESS)


class Multinomial(ABC):
    """It solves at one strength after another, each from the `model` before."""

    # Its name in `methods_`.
    method: str

    def __init__(self, problem: Problem) -> None:
        self._design, self._has_intercept = problem.design, problem.has_intercept
        self._weights, self._means = problem.loss.weights, problem.means
        self._labels, n_classes = problem.loss.labels(), problem.loss.n_outputs
        self._loss = SoftmaxRows(self._labels, self._weights, n_classes, self._design.n_threads)
        self._totals = np.bincount(self._labels, self._weights, n_classes)
        # The intercepts' curvatures, which at first are about the classes' weights.
        self._curvatures = self._totals
        self._is_free = self._design.squared_norms > 0
        # Those of the latest evaluation: weight * (p - y), as a block.
        self._residuals: Any = None
        # The largest slope of the mean objective at the latest estimate, if that is smooth.
        self._steepest = math.inf
        self.model = np.zeros((len(self._design) + 1, n_classes))
        shares = np.full(n_classes, 1 / n_classes)
        if self._has_intercept:
            shares = np.maximum(self._totals / self._totals.sum(), np.finfo(np.float64).tiny)
            self.model[-1] = np.log(shares) - np.log(shares).mean()
        self._baseline, self._null = -inner(self._totals, np.log(shares)), self.model[-1].copy()

    @abstractmethod
    def _iterates(self, model: Floats) -> Iterator[tuple[Floats, Certificate]]:
        """Models, each with an estimate of its certificate, for as long as they improve."""

    @abstractmethod
    def _complete(self, design: Design, model: Floats, loss: float, sums: Floats) -> Iterate:
        """The objective times n, and its smooth part's gradient, from the latest residuals."""

    @abstractmethod
    def _estimate(self, point: Iterate) -> Certificate:
        """A true certificate if the point is in float64, and its intercepts are optimal."""

    def _solve_intercepts(self, gradient: Floats) -> Floats:
        """Roughly the inverse of their Hessian, times a gradient."""
        step = gradient / self._curvatures
        return step - step.mean()

    def suits(self, strength: float) -> bool:
        """Whether the problem is conditioned well enough, and within the range of float32."""
        norms = self._design.norms[self._is_free]
        return bool(
            len(norms)
            and strength > 0
            and 1 / SINGLE_LARGEST < norms.min() <= norms.max() < SINGLE_LARGEST
            and self._totals.max() < WORST_CONDITION * self._totals.min()
            and self._has_no_huge_value
        )

    @cached_property
    def _has_no_huge_value(self) -> bool:
        """The products also read what the norms leave out: rows of no weight, and held columns."""
        if self._is_free.all() and self._weights.min() > 1 / SINGLE_LARGEST:
            return True
        return bool(self._design.source.sums(None, Term.MOMENTS)[:, 1].max() < SINGLE_LARGEST**2)

    def solve(
        self, strength: float, guess: Floats | None, settings: Settings, held_out: Indices
    ) -> tuple[Outcome, str, Floats]:
        """The last model, the reason to stop there, and the history."""
        self._strength, self._held_out, self._settings = strength, held_out, settings
        self._stopping, self._margin = Stopping(settings.tol), 2.0
        observer, rows = settings.observer, []
        iterates = islice(self._iterates(self._start(guess)), MOST_ITERATIONS)
        for epoch, (model, estimate) in enumerate(iterates):
            check_interrupt()
            rows.append((epoch, time.perf_counter(), estimate.objective))
            outcome, is_capped = None, epoch >= settings.max_iter
            fall = rows[-2][2] - estimate.objective if epoch else math.inf
            if observer is None and settings.is_flat(self._steepest, fall, estimate):
                return self._finish(self._unproven(model, estimate), "tol", rows)
            if is_capped or self._is_near(estimate):
                outcome, self._margin = self._certify(model), 2 * self._margin
                if is_capped or self._stopping.has_converged(outcome.certificate):
                    break
            if observer is not None:
                outcome = outcome or self._certify(model)
                if observer(epoch, outcome.certificate, None, False):
                    return self._finish(outcome, "callback", rows)
        outcome = outcome or self._certify(model)
        reason = self._stopping.final_reason(outcome.certificate, is_capped)
        if observer is not None and reason != "stalled":
            observer(epoch, outcome.certificate, None, True)
        return self._finish(outcome, reason, rows)

    def _is_near(self, estimate: Certificate) -> bool:
        """Whether it is worth a certificate. Each that fails doubles the margin."""
        return self._stopping.has_converged(replace(estimate, gap=self._margin * estimate.gap))

    def _finish(self, outcome: Outcome, reason: str, rows: list) -> tuple[Outcome, str, Floats]:
        """The last lower bound gives the earlier iterates their gaps."""
        self.model, last, self._residuals = outcome.model, outcome.certificate, None
        epochs, clocks, objectives = np.transpose(rows)
        objectives = np.append(np.maximum(objectives[:-1], last.objective), last.objective)
        gaps = objectives - last.objective + last.gap
        return outcome, reason, np.column_stack([epochs, clocks, objectives, gaps])

    def _steps_to_remember(self, doubles_each: float) -> int:
        """As many as fill half an array of scores, or else the cache."""
        room = max(self._design.length * len(self._totals) // 2, SHARED_CACHE)
        return steps_to_remember(room / doubles_each)

    def _start(self, guess: Floats | None) -> Floats:
        """The guess with its best intercepts, if there is one and it is better than zero."""
        if guess is None or not np.abs(guess).max() < SINGLE_LARGEST:
            return self.model
        start = np.empty_like(self.model)
        start[:-1] = guess.T * self._is_free[:, None]
        start[-1] = self._null - np.einsum("j,jk->k", self._means, start[:-1])
        is_better = self._evaluate(self._design, np.float32, start).value < self._baseline
        return self._certify(start).model if is_better else self.model

    def _scores(self, design: Design, model: Floats, precision: Any) -> Any:
        # The last residuals go first, so that only one such array exists at a time.
        self._residuals = None
        if not model[:-1].any():
            return as_block(np.broadcast_to(0.0, (design.length, model.shape[1])), precision)
        return design.combine_block(as_block(model[:-1], precision))

    def _evaluate(self, design: Design, precision: Any, x: Floats) -> Iterate:
        model = x.reshape(-1, len(self._totals))
        self._residuals = self._scores(design, model, precision)
        return self._complete(design, model, *self._loss.residuals(self._residuals, model[-1]))

    def _certificate(self, objective: float, gap: float) -> Certificate:
        """From sums over the rows."""
        n = self._design.length
        objective, baseline = objective / n, self._baseline / n
        gap = min(max(gap / n, 0.0), objective)
        return Certificate(objective, gap, ROUNDING * objective, baseline=baseline)

    def _unproven(self, model: Floats, estimate: Certificate) -> Outcome:
        """For a drop-in, which reports no gap."""
        held_out = np.empty((0, model.shape[1]))
        if len(self._held_out):
            held_out = self._scores(self._design, model, np.float64)[self._held_out]
        return Outcome(model, estimate, (held_out[:, : model.shape[1]] + model[-1]).T)

    def _certify(self, model: Floats) -> Outcome:
        model = model.copy()
        self._residuals = block = self._scores(self._design, model, np.float64)
        held_out = block[self._held_out, : model.shape[1]]
        if self._has_intercept:
            constant = self._loss.powers(block, model[-1])
            shifts = self._balance(block, constant)
            loss, sums = self._loss.rescaled(block, shifts, True)
            model[-1], loss = model[-1] + shifts, loss + constant
        else:
            loss, sums = self._loss.residuals(block, model[-1])
        certificate = self._estimate(self._complete(self._design, model, loss, sums))
        return Outcome(model, certificate, (held_out + model[-1]).T)

    def _balance(self, powers: Floats, constant: float) -> Floats:
        """The best shifts of the intercepts, at which each class's residuals sum to zero."""

        def evaluate(shifts: Floats) -> Iterate:
            loss, sums = self._loss.rescaled(powers, shifts)
            return Iterate(shifts, loss + constant, sums)

        point = evaluate(np.zeros_like(self._totals))
        memory, stopping = Memory(len(point.x), MOST_STEPS, 1), stopping_at(NOISE[np.float64])
        while (imbalance := np.abs(point.gradient / self._totals).max()) > NEGLIGIBLE_COSINE:
            stopping.update(Certificate(point.value, math.nan, 0.0, imbalance))
            better = memory.step(evaluate, point, self._solve_intercepts, NOISE[np.float64])
            if better is None or stopping.n_idle >= PATIENCE:
                break
            point = better
        return point.x
