"""The multinomial model with an L1 or a group penalty, by extrapolated proximal steps.

Each round examines all features, and then iterates on a working set of them. The dual point is
the residuals, scaled until the penalty's conjugate is finite. An estimate on the working set
leaves out the other features, which the certificate includes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._kernels.penalties.feature_rows import dual_norms, total_conjugate, total_penalty
from ..._types import PATIENCE, Floats, Indices
from .. import costs
from ..certificate import Certificate
from ..linalg.anderson import Anderson
from ..linalg.lbfgs import Iterate
from ..sweeps.step_rules import RECOVERY
from .class_moments import ClassMoments
from .multinomial import NOISE, Multinomial, next_renewal, stopping_at
from .problem import Problem
from .proximal_kronecker import ProximalKronecker

# A round ends once its working set's gap is this share of the whole one.
ROUND_SHARE = 0.1
# Below this length, a step that is taken doubles the next, and one that is refused is put down to
# the extrapolation. Otherwise a weak penalty could shorten the steps until they stall.
SHORT = 0.125
# Those over the approximate Hessian, in one proximal step.
MOST_SWEEPS = 12


class WorkingSet:
    """Some features, their columns, and what the steps on them have learnt."""

    def __init__(self, problem: Problem, features: Indices, n_steps: int) -> None:
        design, n_classes = problem.design, problem.loss.n_outputs
        self.features, self.rows = features, np.append(features, -1)
        if len(features) < len(design):
            design = design.take(features).reweighted(problem.loss.weights, False)
        self.design, self.hessian = design, ProximalKronecker(problem.penalty, features, n_classes)
        self.anderson = Anderson(len(self.rows) * n_classes, n_steps, design.n_threads)
        iteration = costs.block_iteration(design, n_classes)
        sweep = len(features) * n_classes * (costs.PRODUCT * len(features) / 2 + costs.VISIT / 2)
        self.n_sweeps = min(int(iteration / sweep) + 2, MOST_SWEEPS)
        # What the correlations cost, in iterations.
        self.gram_cost = costs.gram(design) / iteration if sweep < 2 * iteration else math.inf
        # The steps taken, and the one at which the curvature is due for renewal.
        self.n_steps, self.renewal = 0, 0.0
        # The step at which the correlations were last computed. A negative start brings the first
        # forward by the steps that it will save.
        self.correlated = 0 if design.source.is_weakly_correlated else -costs.SAVED_ITERATIONS


class MultinomialSparse(Multinomial):
    """For a convex penalty on every coefficient, or on each feature's, with no constraint."""

    method = "proximal_anderson"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._problem, self._penalty = problem, problem.penalty
        self._all = np.arange(len(self._design), dtype=np.intp)
        self._set: WorkingSet | None = None
        # The features' dual norms in the latest estimate on all of them.
        self._norms = np.empty(0)

    def emptying_strength(self) -> float:
        """The least strength at which all coefficients are zero."""
        self._strength = 1.0
        gradient = self._evaluate(self._design, np.float64, self.model).gradient
        return float(self._dual_norms(self._all, gradient).max())

    def _features(self, design: Design) -> Indices:
        return self._all if design is self._design or self._set is None else self._set.features

    def _complete(self, design: Design, model: Floats, loss: float, sums: Floats) -> Iterate:
        gradient, self._penalty.strength = np.empty_like(model), self._strength
        gradient[:-1] = design.block_products(self._residuals)[:, : model.shape[1]]
        gradient[:-1][design.squared_norms == 0], gradient[-1] = 0, sums * self._has_intercept
        penalty = total_penalty(self._penalty, self._features(design), model[:-1])
        return Iterate(model.ravel(), loss + penalty, gradient.ravel())

    def _slopes(self, features: Indices, gradient: Floats) -> Floats:
        """The loss's gradient in the coefficients of centred columns."""
        matrix = gradient.reshape(len(features) + 1, -1)
        if self._design.centring is None:
            return matrix[:-1]
        return matrix[:-1] - np.outer((self._means * self._is_free)[features], matrix[-1])

    def _dual_norms(self, features: Indices, gradient: Floats) -> Floats:
        return dual_norms(self._penalty, features, self._slopes(features, gradient))

    def _estimate(self, point: Iterate, features: Indices | None = None) -> Certificate:
        """It reads the latest residuals, which must be the point's."""
        features = self._all if features is None else features
        w, sums = point.x.reshape(len(features) + 1, -1)[:-1], point.gradient[-len(self._totals) :]
        slopes, penalty = self._slopes(features, point.gradient), self._penalty
        norms = dual_norms(penalty, features, slopes)
        if features is self._all:
            self._norms = norms
        value, overlap = total_penalty(penalty, features, w), inner(slopes.ravel(), w.ravel())
        # Only the rows that violate a zero model's conditions have a conjugate.
        violating = np.flatnonzero(norms > self._strength)
        gap = value + overlap + total_conjugate(penalty, features[violating], slopes[violating])
        if len(violating):
            scale = self._strength / norms.max()
            gap = min(gap, value + scale * overlap + self._loss_gap(scale, point.value - value))
        return self._certificate(point.value, gap + inner(sums, sums / self._curvatures))

    def _loss_gap(self, scale: float, loss: float) -> float:
        """It is a relative entropy, which chi-squared bounds: by the odds against each label."""
        weights = self._weights
        wrong = -self._residuals[np.arange(len(weights)), self._labels]
        with np.errstate(divide="ignore", invalid="ignore"):
            odds = np.nansum(weights * wrong / np.maximum(weights - wrong, 0))
        return float((1 - scale) * min((1 - scale) * odds, loss))

    def _iterates(self, model: Floats) -> Iterator[tuple[Floats, Certificate]]:
        # Along a path the last certificate has examined all features, and few will be new.
        is_examined = is_warm_started = model is self.model and len(self._norms) > 0
        model = model.copy()
        for precision, noise in NOISE.items():
            is_exhausted = False
            while not is_exhausted:
                if not is_examined and not self._is_whole(self._set):
                    self._estimate(self._evaluate(self._design, precision, model))
                subset = self._working_set(model)
                is_last = subset is self._set or self._is_whole(subset)
                self._set, steps = subset, self._descend(subset, model, precision, noise)
                for k, (x, estimate) in enumerate(steps):
                    model[subset.rows] = x.reshape(len(subset.rows), -1)
                    if k == 0:
                        goal = 0.0 if is_last or is_warm_started else ROUND_SHARE * estimate.gap
                    is_examined = self._is_near(estimate)
                    yield model, estimate
                    # A certificate that failed may have found violators outside the set.
                    if k and (estimate.gap < goal or (is_examined and not self._is_whole(subset))):
                        break
                else:
                    # After no step at all, the next round would only repeat this one.
                    is_exhausted = is_last or k == 0
                is_warm_started = False

    def _is_whole(self, subset: WorkingSet | None) -> bool:
        return subset is not None and subset.design is self._design

    def _working_set(self, model: Floats) -> WorkingSet:
        """The present one, unless the latest estimate on all features found a violator outside."""
        norms, is_used = self._norms, model[:-1].any(axis=1) | np.isinf(self._norms)
        is_needed = is_used | (norms > self._strength)
        if self._set is not None and is_needed[self._set.features].sum() == is_needed.sum():
            return self._set
        size = max(costs.SMALLEST_DENSE_SET, int(costs.SPARSE_GROWTH * is_used.sum()))
        features = self._all
        if costs.SPARSE_GROWTH * size < len(features):
            features = np.sort(np.argsort(-np.where(is_used, np.inf, norms), kind="stable")[:size])
        self._set = None
        n_steps = self._steps_to_remember(1.5 * len(features) * model.shape[1])
        return WorkingSet(self._problem, features, n_steps)

    def _descend(
        self, subset: WorkingSet, model: Floats, precision: Any, noise: float
    ) -> Iterator[tuple[Floats, Certificate]]:
        """Points on the working set, and their gaps there, until this precision is exhausted."""
        hessian, anderson = subset.hessian, subset.anderson
        stopping = stopping_at(noise)
        point = self._evaluate(subset.design, precision, model[subset.rows])
        residual, length = None, 1.0
        while stopping.n_idle < PATIENCE:
            estimate = self._estimate(point, subset.features)
            if subset.n_steps >= subset.renewal:
                self._renew(subset)
                residual = None
            yield point.x, estimate
            if estimate.gap <= noise * estimate.objective:
                return
            residual = hessian.residual(point.x, point.gradient) if residual is None else residual
            size = inner(residual, hessian.metric * residual)
            stopping.update(replace(estimate, gap=math.nan, stationarity=size))
            for n_refused in range(PATIENCE):
                start = anderson.extrapolate(point.x, point.gradient, residual, hessian.metric)
                x = hessian.step(*start, length, subset.n_sweeps)
                trial = self._evaluate(subset.design, precision, x)
                subset.n_steps += 1
                # A refused step also shows the curvature, unless it went far astray.
                if is_close := trial.value < 2 * point.value:
                    new = hessian.residual(x, trial.gradient)
                    anderson.remember(x - point.x, trial.gradient - point.gradient, new - residual)
                if trial.value <= (1 + noise) * point.value:
                    break
                if length > SHORT or start[0] is point.x:
                    length /= 2
                if n_refused or not is_close:
                    anderson.clear()
            else:
                break
            point, residual = trial, new
            length = min((RECOVERY if length > SHORT else 2) * length, 1)
        # The last steps were all noise.
        anderson.clear()

    def _renew(self, subset: WorkingSet) -> None:
        """From the residuals of the latest evaluation, which it uses up."""
        moments = ClassMoments(
            subset.design, self._loss, self._residuals, self._weights, self._has_intercept
        )
        self._residuals, self._curvatures = None, moments.totals
        subset.renewal = next_renewal(subset.n_steps)
        subset.hessian.renew(moments)
        if subset.n_steps - subset.correlated > subset.gram_cost:
            subset.hessian.correlate(moments)
            subset.correlated = subset.n_steps
