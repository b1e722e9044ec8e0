"""A smooth loss with an elastic net penalty, by proximal Newton steps on working sets.

One round scans the gradient, which certifies the model and chooses a working set. The next
sums that set's Hessian, and the client minimises the penalised quadratic exactly.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._kernels.data.storage import from_gram
from .._kernels.fit.optimality import Optimality, stationarity
from .._kernels.linalg.active_set import newton
from .._kernels.losses.tweedie import Tweedie
from .._solvers.certificate import EXACT_FIT, Certificate
from .._solvers.sweeps.sweeper import Sweeper, choices_on
from .._types import EPSILON, ROUNDING, Floats, Indices
from .collinear import NEGLIGIBLE_COSINE, precise_step, set_aside
from .losses import OutputLoss, Scan, Step, curvatures, hessian, scan, values_along
from .null_model import null_model
from .run import Run

SMALLEST_SET, GROWTH = 500, 3
# A support that fills this share of the largest set leaves no room to work in.
CROWDED = 0.9
# Sweeps on the Gram matrix, to spare Newton's method most changes of its active set.
SWEEPS, MOST_SWEEPS, SETTLED = 10, 200, 1e-8
# If a whole step raises the objective, one round tries all of these shares of it.
LENGTHS = 0.5 ** np.append(np.arange(1, 12), np.arange(12, 48, 3))
# A step that gains less than this share of the baseline may be decided by rounding.
MEASURABLE, MOST_STEPS = 1e-10, 100
# A slope within this many times the estimate of its rounding is taken for zero.
SOLVED = 1e4
# Under a log link the residual falls far by fitting one huge y, so an exact fit must do much more.
LOG_LINK_DECAY = 1e-12
# Coefficients cancel each other if the terms of Xw are this many times the scores' own size.
CANCELLATION = 1e3


class Iterate(NamedTuple):
    coef: Floats
    intercept: float
    gradient: Floats
    terms: Optimality
    certificate: Certificate
    n_far: int
    # The residual's norm, and whether a small stationarity may yet hide a gain.
    distance: float
    is_doubtful: bool


class SummedProblem:
    """(loss + penalty) / n, over a design that knows only its norms."""

    def __init__(self, run: Run, penalty: Any, loss: OutputLoss, has_offset: bool) -> None:
        self.run, self.design, self.penalty, self.loss = run, run.data.columns, penalty, loss
        kind = loss.make(np.ones(1), None)
        self.is_quadratic, self.null = kind.is_quadratic, null_model(run, loss, kind, has_offset)
        # Centring has already solved for the intercept of least squares.
        self._has_intercept = not self.is_quadratic and run.data.fit_intercept
        self._decay_share = LOG_LINK_DECAY if isinstance(kind, Tweedie) else 1.0
        self._free = penalty.unpenalised() if penalty.strength else np.arange(len(self.design))
        self._has_gap = len(self._free) < min(
            len(self.design), self.design.source.gram_capacity + 1
        )

    def solve(self, guess: Floats | None, intercept: float | None) -> None:
        """`guess` and its `intercept`, on the centred X, are those of a warm start."""
        run, null = self.run, self.null
        at = self.start(guess, intercept if self._has_intercept else None)
        # Far from the optimum most losses are flat, and Newton's steps are poor.
        if not (self.is_quadratic or guess is None or at.certificate.objective < null.baseline):
            at = self.start()
        gram_ids, matrix, has_minimum = None, np.empty((0, 0)), False
        gain = last_gain = 1.0
        while not run.ends_at(self.allowing_for(gain, at), at.coef, at.intercept):
            ids = self.working_set(at.terms)
            if not self.is_quadratic or gram_ids is None or not np.isin(ids, gram_ids).all():
                gram_ids, matrix = ids, self.hessian(at, ids)
            before, at = at, self.descend(at, gram_ids, matrix)
            # On nearly collinear columns, a step may only mend what the one before has upset.
            is_upset = self._cancels(at.coef, gram_ids)
            earlier, last_gain = last_gain * is_upset, self.relative_gain(before, at)
            gain = max(earlier, last_gain)
            # A short step's dual point lies strictly inside its domain, which rules out separation.
            has_minimum |= at.n_far == 0 and self.is_measurable(before, at)
            if len(gram_ids) < np.count_nonzero(self.design.squared_norms):
                run.note("working_sets")
            for method in ("gram", "sweeps", "newton"):
                run.note(method)
        run.has_no_minimum = not (has_minimum or run.was_stopped) and self.has_no_minimum()

    def allowing_for(self, gain: float, at: Iterate) -> Certificate:
        """Where no gap exists, small cosines count only once Newton's steps gain little."""
        if not at.is_doubtful:
            return at.certificate
        return replace(at.certificate, stationarity=max(at.certificate.stationarity, gain))

    def relative_gain(self, before: Iterate, after: Iterate) -> float:
        """That of a step, as `tol` measures errors. One down a tail says nothing of the rest."""
        if after.n_far and self.is_measurable(before, after):
            return 1.0
        old, new = before.certificate.objective, after.certificate.objective
        rounding = after.terms.noise * after.distance / self.run.data.n_samples + ROUNDING * old
        gain = old - new
        return gain / max(gain, min(old, self.null.baseline - new)) if gain > rounding else 0.0

    def _cancels(self, coef: Floats, ids: Indices) -> bool:
        """Whether these coefficients are far larger than the scores that they add up to."""
        size, loss = np.abs(coef[ids]) @ self.design.norms[ids], self.null.baseline
        # The loss over its slope is a typical length of the scores, in any units.
        return bool(size * self.null.distance > CANCELLATION * self.run.data.n_samples * loss)

    def _optimality(self, coef: Floats, gradient: Floats, noise: tuple[float, float]) -> Optimality:
        design = self.design
        gradient = np.where(design.norms > 0, gradient[:-1], 0.0)
        terms = Optimality(self.penalty, coef, gradient, design.squared_norms, design.norms)
        terms.update(*noise)
        return terms

    def _intercept_slope(self, gradient: Floats) -> float:
        """Its part of the gradient, over its column's norm."""
        return self._has_intercept * abs(gradient[-1]) / math.sqrt(self.run.data.n_samples)

    def start(self, guess: Floats | None = None, intercept: float | None = None) -> Iterate:
        coef = np.where(self.design.norms > 0, 0.0 if guess is None else guess, 0.0)
        self.penalty.project(coef)
        # A guess in other units is no help, and its squares could overflow.
        reach = max(self.null.distance, not self.is_quadratic)
        with np.errstate(over="ignore"):
            coef *= np.max(np.abs(coef) * self.design.norms) <= reach / EPSILON
        ids = np.flatnonzero(coef)
        intercept = self.null.intercept if intercept is None else intercept
        return self.after(Step(ids, np.append(coef[ids], intercept), np.zeros(len(ids) + 1)))

    def after(self, step: Step) -> Iterate:
        """The model at the end of a step, certified. It takes one round."""
        sums: Scan = self.run.rounds.sum(scan, self.loss, step)
        n, distance = self.run.data.n_samples, math.sqrt(sums.squares[0])
        coef, gradient, noise = np.zeros(len(self.design)), sums.gradients[0], self._noise(sums)
        coef[step.ids] = step.end[:-1]
        terms = self._optimality(coef, gradient, noise)
        objective, is_free = sums.value + terms.value, len(self._free) == len(coef)
        (_, baseline, first), tol = self.null, self.run.settings.tol
        is_doubtful = False
        if self._has_gap:
            reach = (distance + terms.noise) / max(noise[1] / ROUNDING, 1)
            floor = terms.noise * (2 * terms.size + reach) + ROUNDING * objective
            # Classes may be separable, and then the infimum of zero is not attained.
            floor += (not self.is_quadratic) * EPSILON**2 * n * baseline
            gap = min(self._gap(coef, sums, noise), objective)
            certificate = Certificate(objective / n, gap / n, floor / n, baseline=baseline)
            # Nearly collinear unpenalised features can grow until rounding hides the gap.
            is_hidden = floor / n > max(certificate.allowed(tol), EXACT_FIT * objective / n)
            if is_hidden and objective / n > EXACT_FIT * baseline:
                self._has_gap = not self._cancels(coef, self._free)
        if not self._has_gap:
            slopes, blur = math.sqrt(terms.movement), terms.noise * (terms.n_candidates + 1) ** 0.5
            measure, floor = stationarity(
                slopes, blur, distance, first, is_free * self._decay_share
            )
            if distance:
                cosine = self._intercept_slope(gradient) / distance
                measure = max(measure, min(cosine, distance / (first or distance)))
            certificate = Certificate(objective / n, math.nan, floor, measure)
            is_exact = distance <= tol * is_free * self._decay_share * first
            is_doubtful = max(measure, floor) > NEGLIGIBLE_COSINE and not is_exact
        intercept = float(step.end[-1])
        return Iterate(
            coef, intercept, gradient, terms, certificate, sums.n_far, distance, is_doubtful
        )

    def _noise(self, sums: Scan) -> tuple[float, float]:
        """The rounding error of the residual, and how it grows with the size of the scores."""
        if self.is_quadratic:
            return ROUNDING * self.null.distance, ROUNDING
        residual, curvature, scores = ROUNDING * np.sqrt(sums.squares)
        return float(residual + scores), float(curvature) / math.sqrt(self.run.data.n_samples)

    def _gap(self, coef: Floats, sums: Scan, noise: tuple[float, float]) -> float:
        """Infinite unless the dual point is orthogonal to all that has no penalty."""
        gradient, free = sums.gradients[-1], self._free
        terms = self._optimality(coef, gradient, noise)
        slopes = np.abs(gradient[free])
        if self.penalty.positive:
            slopes = np.where(coef[free] == 0, -gradient[free], slopes)
        norms, allowed = self.design.norms[free], SOLVED * terms.noise
        if self._intercept_slope(gradient) > allowed or np.any(norms[slopes > allowed * norms]):
            return math.inf
        # The divergence is convex in the dual point, and at zero it is the loss.
        power = 2 if self.is_quadratic else 1
        return min(
            max(scale * sums.divergence + (1 - scale) ** power * sums.value, 0) + terms.gap(scale)
            for scale in np.minimum(terms.scales, 1 / (1 + sums.excess)).tolist()
        )

    def working_set(self, terms: Optimality) -> Indices:
        """The support, the unpenalised features, and those that most violate optimality."""
        usable, limit = self.design.squared_norms > 0, self.design.source.gram_capacity
        if np.count_nonzero(usable) <= min(SMALLEST_SET, limit):
            return np.flatnonzero(usable)
        violation = np.full(len(usable), -np.inf)
        listed = slice(terms.n_candidates)
        violation[np.asarray(terms.candidates)[listed]] = np.asarray(terms.scores)[listed]
        violation[self._free if self.penalty.l1 or self.penalty.positive else usable] = np.inf
        violation[~usable] = -np.inf
        n_required, n_wanted = np.sum(violation == np.inf), np.sum(violation > 0)
        if n_required > CROWDED * limit and n_wanted > limit:
            raise ValueError(
                f"On Dask the working set holds at most {limit:,} features, and this model asks "
                f"for about {n_wanted:,}. Raise alpha or l1_ratio, or use DualCDRidge or "
                "DualCDSVM, which have no such limit."
            )
        size = min(max(SMALLEST_SET, GROWTH * n_required), limit, np.sum(violation > -np.inf))
        return np.sort(np.argsort(-violation, kind="stable")[:size])

    def newton_step(self, at: Iterate, ids: Indices, matrix: Floats) -> Step:
        """To the minimum of the quadratic model, whose Hessian has the intercept last."""
        gram, slopes, coupling = matrix[:-1, :-1].copy(), at.gradient[ids], matrix[-1, :-1]
        if self._has_intercept:
            gram -= np.outer(coupling, coupling / matrix[-1, -1])
            slopes -= coupling * (at.gradient[-1] / matrix[-1, -1])
        values, start = at.coef[ids], np.append(at.coef[ids], at.intercept)
        is_free = np.isin(ids, self._free) & (not self.penalty.positive)
        weak = set_aside(gram, is_free, self.run.data.n_threads)

        def measure() -> Floats:
            shifts = -(weak @ coupling) / matrix[-1, -1] * self._has_intercept
            return self.run.rounds.sum(curvatures, self.loss, ids, start, np.c_[weak, shifts])

        along_weak = precise_step(weak, slopes, at.distance * self.design.norms[ids], measure)
        if len(ids):
            self._minimise(ids, gram, values, slopes)
        values += along_weak
        change = np.append(values - at.coef[ids], 0.0)
        if self._has_intercept:
            change[-1] = -(at.gradient[-1] + coupling @ change[:-1]) / matrix[-1, -1]
        return Step(ids, start, change)

    def _minimise(self, ids: Indices, gram: Floats, values: Floats, slopes: Floats) -> None:
        settings, penalty = self.run.settings, self.penalty.take(ids)
        design = replace(self.design, squared_norms=np.maximum(gram.diagonal(), 0))
        choices, vectors = choices_on(self.run.choices, ids), from_gram(gram)
        sweeper = Sweeper(design, penalty, settings, choices, settings.seed)
        enough = SETTLED * sweeper.run(vectors, values, slopes)
        for _ in range(MOST_SWEEPS // SWEEPS):
            if sweeper.run(vectors, values, slopes, SWEEPS) <= enough:
                break
        newton(gram, penalty, values, slopes, 1e3 * (len(ids) + 10) ** 3)

    def hessian(self, at: Iterate, ids: Indices) -> Floats:
        return self.run.rounds.sum(hessian, self.loss, ids, np.append(at.coef[ids], at.intercept))

    def descend(self, at: Iterate, ids: Indices, matrix: Floats) -> Iterate:
        """The model after Newton's step, or after as much of it as is best."""
        trial = self.after(step := self.newton_step(at, ids, matrix))
        is_lower = trial.certificate.objective <= at.certificate.objective * (1 + 1e-12)
        # The quadratic model of least squares is exact, so only rounding could reject its step.
        if is_lower or self.is_quadratic:
            return trial
        start, change, penalty = step.start[:-1], step.change[:-1], self.penalty.take(ids)
        values = self.run.rounds.sum(values_along, self.loss, step, LENGTHS)
        if len(ids):
            values += [penalty.total_change(start, start + length * change) for length in LENGTHS]
        return self.after(step._replace(length=float(LENGTHS[np.argmin(values)])))

    def is_measurable(self, before: Iterate, after: Iterate) -> bool:
        gain = before.certificate.objective - after.certificate.objective
        return gain > MEASURABLE * self.null.baseline

    def has_no_minimum(self) -> bool:
        """Whether Newton's method on the unpenalised features alone runs on, for no gain."""
        free = self._free[self.design.norms[self._free] > 0]
        if self.is_quadratic or len(free) == 0:
            return False
        at = self.start()
        for _ in range(MOST_STEPS):
            before, at = at, self.descend(at, free, self.hessian(at, free))
            if not (at.n_far and self.is_measurable(before, at)):
                break
        return at.n_far > 0
