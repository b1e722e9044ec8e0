"""The multinomial model with a ridge penalty, by preconditioned L-BFGS on matrix products.

An iteration is one product with X and one with X', in float32 for as long as that makes progress.
A certificate is always in float64. It first makes the intercepts optimal, so that the residuals
are a feasible dual point. With the penalty sum(r_j * |w_j|**2) / 2 and the objective's gradient
g, the duality gap is then sum(|g_j|**2 / r_j) / 2.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.data.block_products import as_block, dense_product
from ..._kernels.data.scans import inner
from ..._kernels.data.storage import from_dense
from ..._kernels.losses.softmax import Softmax
from ..._kernels.losses.softmax_rows import cross_entropy
from ..._kernels.penalties.curvatures import curvatures
from ..._kernels.penalties.penalty import ElasticNet
from ..._kernels.work import check_interrupt
from ..._types import ROUNDING, Floats, Indices
from .. import costs
from ..certificate import Certificate
from ..linalg.lbfgs import Iterate, Memory
from ..monitor import LEAST_PROGRESS, Records, final_reason, has_converged
from ..settings import Settings
from .kronecker import Kronecker
from .problem import Problem

# The relative error of an objective, in each precision.
NOISE = {np.float32: 1e-6, np.float64: 1e-14}
# Columns whose norms are within this factor of one have products that float32 can hold.
LARGEST_NORM = 1e12
# Past this ratio of a column's squared norm to its ridge, or of two classes' weights, only
# Newton's method gets the gradient small enough.
WORST_CONDITION = 1e10
# A preconditioner lasts at least so many iterations, and until their count has grown by a factor.
LEAST_INTERVAL, RENEWAL_GROWTH = 3, 2.5
# While the gap is above this share of the objective, the Hessian changes quickly. A preconditioner
# is then renewed once iterations have cost this share of its own cost, and otherwise all of it.
FAR, EARLY_SHARE = 1e-2, 1 / 3
MOST_ITERATIONS = 1000
# The class factor is diagonal past this size, so that time stays linear in the classes.
MOST_COUPLED_CLASSES = 32
# A precision is exhausted after this many iterations that lower neither objective nor gradient.
PATIENCE = 15
# L-BFGS keeps as many pairs as would fill half an array of scores, or else this many doubles.
FEWEST_PAIRS, MOST_PAIRS, SMALL_ROOM = 5, 30, 2**18
# The intercepts are optimal once each class's residuals sum to this share of its weight.
BALANCE, MOST_BALANCING_STEPS = 1e-11, 50


class Outcome(NamedTuple):
    """A certified model: a row for each column of X, and a last for the intercepts."""

    model: Floats
    certificate: Certificate
    held_out: Floats


def is_ridge_multinomial(problem: Problem) -> bool:
    """Whether `MultinomialRidge` can solve it, and would repay its calls from Python."""
    penalty, design, n_classes = problem.penalty, problem.design, problem.loss.n_outputs
    if not (isinstance(problem.loss, Softmax) and isinstance(penalty, ElasticNet)):
        return False
    if penalty.l1 or penalty.has_constraints or not penalty.weights.all():
        return False
    return design.ids is None and costs.repays_block_products(design, n_classes)


class MultinomialRidge:
    """It solves at one strength after another, each from the `model` before."""

    def __init__(self, problem: Problem) -> None:
        self._design, self._has_intercept = problem.design, problem.has_intercept
        self._weights, self._means = problem.loss.weights, problem.means
        self._labels, n_classes = problem.loss.labels(), problem.loss.n_outputs
        self._totals = np.bincount(self._labels, self._weights, n_classes)
        problem.penalty.strength = 1
        self._ridges = curvatures(problem.penalty, n_classes * np.arange(len(self._design)))
        self._is_free = self._design.squared_norms > 0
        self._preconditioner: Kronecker | None = None
        self._residuals: Any = None
        # Whitening the features waits until iterations have cost about as much as it would.
        cost = costs.whitening(self._design) / costs.block_iteration(self._design, n_classes)
        self._whitens_after = cost - costs.SAVED_ITERATIONS
        self._renewal_cost = cost if self._whitens_after < 0 else 0
        self.model = np.zeros((len(self._design) + 1, n_classes))
        shares = np.full(n_classes, 1 / n_classes)
        if self._has_intercept:
            shares = np.maximum(self._totals / self._totals.sum(), np.finfo(np.float64).tiny)
            self.model[-1] = np.log(shares) - np.log(shares).mean()
        self._baseline, self._null = -inner(self._totals, np.log(shares)), self.model[-1].copy()

    def suits(self, strength: float) -> bool:
        """Whether the problem is conditioned well enough, and within the range of float32."""
        norms, ridges = self._design.norms[self._is_free], strength * self._ridges[self._is_free]
        return bool(
            len(norms)
            and 1 / LARGEST_NORM < norms.min() <= norms.max() < LARGEST_NORM
            and (norms**2 < WORST_CONDITION * ridges).all()
            and (ridges < WORST_CONDITION * norms.max() ** 2).all()
            and self._totals.max() < WORST_CONDITION * self._totals.min()
        )

    def solve(
        self, strength: float, guess: Floats | None, settings: Settings, held_out: Indices
    ) -> tuple[Outcome, str, Floats]:
        """The last model, the reason to stop there, and the history."""
        self._strength, self._held_out = strength, held_out
        tol, observer, rows, margin = settings.tol, settings.observer, [], 2.0
        for epoch, (point, estimate) in enumerate(self._iterates(self._start(guess))):
            rows.append((epoch, time.perf_counter(), estimate.objective))
            outcome, is_capped = None, epoch >= settings.max_iter
            if is_capped or has_converged(replace(estimate, gap=margin * estimate.gap), tol):
                outcome, margin = self._certify(point), 2 * margin
                if is_capped or has_converged(outcome.certificate, tol):
                    break
            if observer is not None:
                outcome = outcome or self._certify(point)
                if observer(epoch, outcome.certificate, None, False):
                    return self._finish(outcome, "callback", rows)
        outcome = outcome or self._certify(point)
        reason = final_reason(outcome.certificate, tol, is_capped)
        if observer is not None and reason != "stalled":
            observer(epoch, outcome.certificate, None, True)
        return self._finish(outcome, reason, rows)

    def _finish(self, outcome: Outcome, reason: str, rows: list) -> tuple[Outcome, str, Floats]:
        """The last lower bound gives the earlier iterates their gaps."""
        self.model, last, self._residuals = outcome.model, outcome.certificate, None
        epochs, clocks, objectives = np.transpose(rows)
        objectives = np.append(np.maximum(objectives[:-1], last.objective), last.objective)
        gaps = objectives - last.objective + last.gap
        return outcome, reason, np.column_stack([epochs, clocks, objectives, gaps])

    def _iterates(self, x: Floats) -> Iterator[tuple[Iterate, Certificate]]:
        """Each with an estimate of its certificate, for as long as they improve."""
        room = max(self._design.length * len(self._totals) // 2, SMALL_ROOM)
        n_pairs = min(max(room // len(x), FEWEST_PAIRS), MOST_PAIRS)
        memory = Memory(len(x), n_pairs, self._design.n_threads)
        n_steps, renewed, is_far = 0, 0, True
        for precision, noise in NOISE.items():
            evaluate, records = partial(self._evaluate, precision), Records(noise / LEAST_PROGRESS)
            point: Iterate | None = evaluate(x)
            while point is not None and records.n_idle < PATIENCE and n_steps < MOST_ITERATIONS:
                check_interrupt()
                if self._preconditioner is None or self._is_stale(renewed, n_steps, is_far):
                    self._preconditioner = self._curvature(n_steps > self._whitens_after)
                    renewed = n_steps
                x, estimate, n_steps = point.x, self._estimate(point), n_steps + 1
                is_far = estimate.gap > FAR * estimate.objective
                yield point, estimate
                records.update(replace(estimate, gap=math.nan, stationarity=estimate.gap))
                point = memory.step(evaluate, point, self._precondition, noise)

    def _is_stale(self, renewed: int, n_steps: int, is_far: bool) -> bool:
        """Whether to replace the preconditioner that was made at step `renewed`."""
        interval = max(LEAST_INTERVAL, self._renewal_cost * (EARLY_SHARE if is_far else 1))
        return n_steps >= max(renewed + interval, RENEWAL_GROWTH * renewed)

    def _start(self, guess: Floats | None) -> Floats:
        """The guess, if there is one and it is better than zero."""
        if guess is None or not np.abs(guess).max() < LARGEST_NORM:
            return self.model.ravel()
        start = np.empty_like(self.model)
        start[:-1] = (guess - guess.mean(axis=0)).T * self._is_free[:, None]
        start[-1] = self._null - np.einsum("j,jk->k", self._means, start[:-1])
        is_better = self._evaluate(np.float32, start.ravel()).value < self._baseline
        return (start if is_better else self.model).ravel()

    def _scores(self, model: Floats, precision: Any) -> Any:
        # The last residuals go first, so that only one such array exists at a time.
        self._residuals = None
        return self._design.combine_block(as_block(model[:-1], precision))

    def _evaluate(self, precision: Any, x: Floats) -> Iterate:
        model = x.reshape(self.model.shape)
        return self._complete(model, self._scores(model, precision))

    def _loss(self, scores: Any, intercepts: Floats, overwrites: bool = False) -> Iterate:
        """As a function of the intercepts."""
        rows = self._labels, self._weights, overwrites, self._design.n_threads
        return Iterate(intercepts, *cross_entropy(scores, intercepts, *rows))

    def _complete(self, model: Floats, scores: Any) -> Iterate:
        """The objective and its gradient, times n. The scores become the residuals."""
        loss, self._residuals = self._loss(scores, model[-1], overwrites=True), scores
        gradient = np.empty_like(model)
        slopes = np.multiply(model[:-1], self._strength * self._ridges[:, None], out=gradient[:-1])
        penalty = inner(slopes.ravel(), model[:-1].ravel()) / 2
        slopes += self._design.block_products(scores)[:, : model.shape[1]]
        slopes[~self._is_free], gradient[-1] = 0, loss.gradient * self._has_intercept
        return Iterate(model.ravel(), loss.value + penalty, gradient.ravel())

    def _precondition(self, gradient: Floats) -> Floats:
        assert self._preconditioner is not None
        return self._preconditioner.solve(
            gradient.reshape(self.model.shape), self._strength
        ).ravel()

    def _estimate(self, point: Iterate) -> Certificate:
        """A true certificate if the point is in float64, and its intercepts are optimal."""
        assert self._preconditioner is not None
        gradient, n = point.gradient.reshape(self.model.shape), self._design.length
        slopes, sums = gradient[:-1], gradient[-1]
        if self._design.centring is not None:
            slopes = slopes - np.outer(self._means * self._is_free, sums)
        gap = inner(np.einsum("jk,jk->j", slopes, slopes), 1 / self._ridges) / self._strength / 2
        gap += abs(inner(sums, self._preconditioner.solve_intercepts(sums)))
        objective, baseline = point.value / n, self._baseline / n
        return Certificate(
            objective, min(gap / n, objective), ROUNDING * objective, baseline=baseline
        )

    def _certify(self, point: Iterate) -> Outcome:
        model = point.x.reshape(self.model.shape).copy()
        scores = self._scores(model, np.float64)
        if self._has_intercept:
            model[-1] = self._best_intercepts(scores, model[-1])
        held_out = scores[self._held_out, : model.shape[1]] + model[-1]
        return Outcome(model, self._estimate(self._complete(model, scores)), held_out.T)

    def _best_intercepts(self, scores: Floats, start: Floats) -> Floats:
        assert self._preconditioner is not None
        evaluate, precondition = partial(self._loss, scores), self._preconditioner.solve_intercepts
        point, memory = evaluate(start), Memory(len(start), MOST_PAIRS, 1)
        for _ in range(MOST_BALANCING_STEPS):
            if (np.abs(point.gradient) <= BALANCE * self._totals).all():
                break
            if (better := memory.step(evaluate, point, precondition, NOISE[np.float64])) is None:
                break
            point = better
        return point.x

    def _curvature(self, whitens: bool) -> Kronecker:
        """From the residuals w * (p - y) of the latest evaluation, which it uses up."""
        design, labels, n_classes = self._design, self._labels, len(self._totals)
        roots, own = np.sqrt(self._weights), (np.arange(design.length), labels)
        block, self._residuals = self._residuals, None
        wrong = -block[own]
        block *= (1 / np.maximum(roots, 1 / LARGEST_NORM)).astype(block.dtype)[:, None]
        # These forms of w * (1 - p @ p), and of the classes' sums, cancel no digits.
        traces = np.maximum(2 * wrong - np.einsum("ik,ik->i", block, block), 0).astype(np.float64)
        if whitens and n_classes <= MOST_COUPLED_CLASSES:
            block[own] += roots
            pairs = dense_product(from_dense(block), True, block, design.n_threads)
            pairs = pairs[:n_classes, :n_classes] * (1 - np.eye(n_classes))
            classes = np.diag(pairs.sum(axis=1)) - pairs
        else:
            sizes = np.einsum("i,ik->k", roots.astype(block.dtype), block)[:n_classes]
            sizes = sizes + 2 * np.bincount(labels, wrong, n_classes)
            classes = np.maximum(sizes - np.einsum("ik,ik->k", block, block)[:n_classes], 0)
        del block
        weighted = design.in_metric(traces + ROUNDING * self._weights, self._has_intercept)
        gram = weighted.gram() if whitens else weighted.squared_norms
        means = None if weighted.centring is None else weighted.centring.multiple
        return Kronecker(gram, means, classes, self._ridges, design.n_threads)
