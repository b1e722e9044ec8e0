"""The Lasso, the elastic net and logistic regression, by proximal Newton steps on working sets.

One round scans the gradient, which certifies the model and chooses a working set. The next
sums that set's Hessian, and the client minimises the penalised quadratic exactly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr

from .._data.design import Design
from .._kernels.data.storage import from_gram
from .._kernels.fit.optimality import Optimality, stationarity
from .._kernels.linalg.active_set import newton
from .._solvers.certificate import Certificate
from .._solvers.sweeps.sweeper import Sweeper, choices_on
from .._types import EPSILON, ROUNDING, Floats, Indices
from .losses import Loss, Scan, Step, hessian, scan
from .run import Run

SMALLEST_SET, GROWTH = 500, 3
# A support that fills this share of the largest set leaves no room to work in.
CROWDED = 0.9
# Sweeps on the Gram matrix, to spare Newton's method most changes of its active set.
SWEEPS, MOST_SWEEPS, SETTLED = 10, 200, 1e-8
SHORTEST_STEP = 1e-9
# A slope within this many times the estimate of its rounding is taken for zero.
SOLVED = 1e4


class Iterate(NamedTuple):
    coef: Floats
    intercept: float
    gradient: Floats
    terms: Optimality
    certificate: Certificate


@dataclass(frozen=True)
class SummedProblem:
    """(loss + penalty) / n, over a design that knows only its norms."""

    design: Design
    penalty: Any
    loss: Loss
    run: Run

    @property
    def _unpenalised(self) -> Indices:
        return self.penalty.unpenalised() if self.penalty.strength else np.arange(len(self.design))

    def _optimality(self, coef: Floats, gradient: Floats, noise: tuple[float, float]) -> Optimality:
        design = self.design
        gradient = np.where(design.norms > 0, gradient[:-1], 0.0)
        terms = Optimality(self.penalty, coef, gradient, design.squared_norms, design.norms)
        terms.update(*noise)
        return terms

    @property
    def _has_intercept(self) -> bool:
        """Centring has already solved for that of least squares."""
        return self.loss.is_logistic and self.run.data.fit_intercept

    @property
    def _first_distance(self) -> float:
        data = self.run.data
        if self.loss.is_logistic:
            return math.sqrt(data.n_samples) / 2
        return float(data.target_norms[self.loss.k])

    @property
    def baseline(self) -> float:
        """The objective at zero coefficients, with their best intercept."""
        if not self.loss.is_logistic:
            return self._first_distance**2 / (2 * self.run.data.n_samples)
        return float(entr(self.run.class_shares).sum()) if self._has_intercept else math.log(2)

    def start(self, guess: Floats | None, intercept: float) -> Iterate:
        coef = np.where(self.design.norms > 0, 0.0 if guess is None else guess, 0.0)
        self.penalty.project(coef)
        # A guess in other units is no help, and its squares could overflow.
        with np.errstate(over="ignore"):
            coef *= np.max(np.abs(coef) * self.design.norms) <= self._first_distance / EPSILON
        ids = np.flatnonzero(coef)
        return self.after(Step(ids, np.append(coef[ids], intercept), np.zeros(len(ids) + 1)))

    def after(self, step: Step) -> Iterate:
        """The model at the end of a step, certified. It takes one round."""
        sums: Scan = self.run.rounds.sum(scan, self.loss, step)
        n, distance = self.run.data.n_samples, math.sqrt(sums.squares)
        coef = np.zeros(len(self.design))
        coef[step.ids] = step.end[:-1]
        noise = self._noise(distance, float(step.end[-1]))
        terms = self._optimality(coef, sums.gradients[0], noise)
        objective = sums.value + terms.value
        n_free = len(self._unpenalised)
        if n_free < len(coef) and n_free <= self.design.source.gram_capacity:
            floor = terms.noise * (2 * terms.size + distance + terms.noise) + ROUNDING * objective
            # Classes may be separable, and then the infimum of zero is not attained.
            floor += self.loss.is_logistic * EPSILON**2 * n
            gap = min(self._gap(coef, sums, noise), objective)
            certificate = Certificate(objective / n, gap / n, floor / n, baseline=self.baseline)
        else:
            first = self._first_distance
            slopes, blur = math.sqrt(terms.movement), terms.noise * (terms.n_candidates + 1) ** 0.5
            measure, floor = stationarity(slopes, blur, distance, first, n_free == len(coef))
            certificate = Certificate(objective / n, math.nan, floor, measure)
            if self._has_intercept and distance:
                intercept_slope = min(
                    abs(sums.gradients[0, -1]) / math.sqrt(n) / distance, distance / first
                )
                certificate = replace(
                    certificate, stationarity=max(certificate.error, intercept_slope)
                )
        return Iterate(coef, float(step.end[-1]), sums.gradients[0], terms, certificate)

    def _noise(self, distance: float, intercept: float) -> tuple[float, float]:
        """The rounding error of the residual, and how it grows with the size of the scores."""
        if not self.loss.is_logistic:
            return ROUNDING * self._first_distance, ROUNDING
        # No row's curvature exceeds its residual.
        growth = ROUNDING * min(distance, 0.25)
        return ROUNDING * distance + growth * abs(intercept) * 2 * self._first_distance, growth

    def _gap(self, coef: Floats, sums: Scan, noise: tuple[float, float]) -> float:
        """Infinite unless the dual point is orthogonal to all that has no penalty."""
        gradient, free = sums.gradients[-1], self._unpenalised
        terms = self._optimality(coef, gradient, noise)
        slopes = np.abs(gradient[free])
        if self.penalty.positive:
            slopes = np.where(coef[free] == 0, -gradient[free], slopes)
        norms, allowed = self.design.norms[free], SOLVED * terms.noise
        intercept_slope = (
            self._has_intercept * abs(gradient[-1]) / math.sqrt(self.run.data.n_samples)
        )
        if intercept_slope > allowed or np.any((slopes > allowed * norms) & (norms > 0)):
            return math.inf
        # The divergence is convex in the dual point, and at zero it is the loss.
        power = 1 if self.loss.is_logistic else 2
        gaps = [(1 - scale) ** power * sums.value + terms.gap(scale) for scale in terms.scales]
        return sums.divergence + min(gaps)

    def working_set(self, terms: Optimality) -> Indices:
        """The support, the unpenalised features, and those that most violate optimality."""
        usable, limit = self.design.squared_norms > 0, self.design.source.gram_capacity
        if np.count_nonzero(usable) <= min(SMALLEST_SET, limit):
            return np.flatnonzero(usable)
        violation = np.full(len(usable), -np.inf)
        listed = slice(terms.n_candidates)
        violation[np.asarray(terms.candidates)[listed]] = np.asarray(terms.scores)[listed]
        violation[self._unpenalised if self.penalty.l1 or self.penalty.positive else usable] = (
            np.inf
        )
        violation[~usable] = -np.inf
        n_required, n_wanted = (
            np.count_nonzero(violation == np.inf),
            np.count_nonzero(violation > 0),
        )
        if n_required > CROWDED * limit and n_wanted > limit:
            raise ValueError(
                f"On Dask the working set holds at most {limit:,} features, and this model asks "
                f"for about {n_wanted:,}. Raise alpha or l1_ratio, or use DualCDRidge or "
                "DualCDSVM, which have no such limit."
            )
        size = min(
            max(SMALLEST_SET, GROWTH * n_required), limit, np.count_nonzero(violation > -np.inf)
        )
        return np.sort(np.argsort(-violation, kind="stable")[:size])

    def newton_step(self, at: Iterate, ids: Indices, matrix: Floats) -> Step:
        """To the minimum of the quadratic model, whose Hessian has the intercept last."""
        gram, slopes, coupling = matrix[:-1, :-1].copy(), at.gradient[ids], matrix[-1, :-1]
        if self._has_intercept:
            gram -= np.outer(coupling, coupling / matrix[-1, -1])
            slopes -= coupling * (at.gradient[-1] / matrix[-1, -1])
        values = at.coef[ids]
        if len(ids):
            self._minimise(ids, gram, values, slopes)
        change = np.append(values - at.coef[ids], 0.0)
        if self._has_intercept:
            change[-1] = -(at.gradient[-1] + coupling @ change[:-1]) / matrix[-1, -1]
        return Step(ids, np.append(at.coef[ids], at.intercept), change)

    def _minimise(self, ids: Indices, gram: Floats, values: Floats, slopes: Floats) -> None:
        settings, penalty = self.run.settings, self.penalty.take(ids)
        design = replace(self.design, squared_norms=np.maximum(gram.diagonal(), 0))
        choices = choices_on(self.run.choices, ids)
        sweeper, vectors = (
            Sweeper(design, penalty, settings, choices, settings.seed),
            from_gram(gram),
        )
        enough = SETTLED * sweeper.run(vectors, values, slopes)
        for _ in range(MOST_SWEEPS // SWEEPS):
            if sweeper.run(vectors, values, slopes, SWEEPS) <= enough:
                break
        newton(gram, penalty, values, slopes, 1e3 * (len(ids) + 10) ** 3)


def solve_working_sets(
    run: Run, penalty: Any, is_logistic: bool, guess: Floats | None, intercept: float | None
) -> None:
    """`guess` and its `intercept`, on the centred X, are those of a warm start."""
    problem = SummedProblem(run.data.columns, penalty, Loss(run.output, is_logistic), run)
    cold = warm = 0.0
    if is_logistic and run.data.fit_intercept:
        cold = math.log(run.class_shares[1] / run.class_shares[0])
        warm = cold if intercept is None else intercept
    at = problem.start(guess, warm)
    # Far from the optimum the log loss is flat, and Newton's steps are poor.
    if is_logistic and guess is not None and not at.certificate.objective < math.log(2):
        at = problem.start(None, cold)
    gram_ids, matrix = None, np.empty((0, 0))
    while not run.ends_at(at.certificate, at.coef, at.intercept):
        ids = problem.working_set(at.terms)
        if problem.loss.is_logistic or gram_ids is None or not np.isin(ids, gram_ids).all():
            values = np.append(at.coef[ids], at.intercept)
            gram_ids, matrix = ids, run.rounds.sum(hessian, problem.loss, ids, values)
        step = problem.newton_step(at, gram_ids, matrix)
        if len(gram_ids) < np.count_nonzero(problem.design.squared_norms):
            run.note("working_sets")
        for method in ("gram", "sweeps", "newton"):
            run.note(method)
        # The quadratic model of least squares is exact, so only rounding could reject its step.
        highest = at.certificate.objective * (1 + 1e-12) if problem.loss.is_logistic else math.inf
        while (trial := problem.after(step)).certificate.objective > highest:
            if step.length < SHORTEST_STEP:
                break
            step = step._replace(length=step.length / 4)
        at = trial
