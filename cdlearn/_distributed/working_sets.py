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
from .._kernels.fit.optimality import Optimality, certify_by_gap, certify_by_stationarity
from .._kernels.fit.quadratic import minimise_quadratic
from .._kernels.losses.binomial import NegativeBinomial
from .._kernels.losses.tweedie import Tweedie
from .._kernels.stopping import relative_gain
from .._solvers.certificate import Certificate
from .._solvers.sweeps.sweeper import Sweeper, choices_on
from .._types import CANCELLATION, EPSILON, NEGLIGIBLE_COSINE, ROUNDING, VISIBLE, Floats, Indices
from .collinear import precise_step, set_aside
from .expansions import SummedLoss
from .losses import Packed, Scan, curvatures, hessian, scan, values_along
from .null_model import null_model
from .run import NOISE, Run

SMALLEST_SET, GROWTH = 500, 3
# A support that fills this share of the largest set leaves no room to work in.
CROWDED = 0.9
# The most epochs on a Gram matrix, before Newton's steps finish at any cost.
MOST_EPOCHS = 200
# If a whole step raises the objective, one round tries all of these shares of it. The driver's line
# search would take a round for each trial.
LENGTHS = 0.5 ** np.append(np.arange(1, 12), np.arange(12, 48, 3))
# A slope within this many times the estimate of its rounding is taken for zero.
SOLVED = 1e4

NO_IDS = np.empty(0, np.intp)


class Step(NamedTuple):
    start: Floats
    change: Floats

    def packed(self) -> tuple[Packed, Packed]:
        return Packed.of(self.start), Packed.of(self.change)


class Iterate(NamedTuple):
    """`coef` is the `model` without its intercepts. `losses.py` gives the order of the entries."""

    model: Floats
    coef: Floats
    gradient: Floats
    # In the coefficients that were asked for, and then the intercepts.
    hessian: Floats
    terms: Optimality
    certificate: Certificate
    # The gap, were all that has no penalty at its best.
    estimate: float
    n_far: int
    residual_norm: float


class SummedProblem:
    """(loss + penalty) / n, over a design that knows only its norms, one for each coefficient."""

    def __init__(self, run: Run, penalty: Any, loss: SummedLoss, has_offset: bool) -> None:
        self.run, self.penalty, self.loss, kind = run, penalty, loss, loss.kind
        squared_norms = np.repeat(run.data.columns.squared_norms, loss.n_outputs)
        self.design = replace(run.data.columns, squared_norms=squared_norms)
        self.is_quadratic, self.null = kind.is_quadratic, null_model(run, loss, has_offset)
        # Centring has already solved for the intercept of least squares.
        self.has_intercept = not self.is_quadratic and run.data.fit_intercept
        unpenalised = penalty.unpenalised() if penalty.strength else np.arange(len(self.design))
        self.free = unpenalised[squared_norms[unpenalised] > 0]
        self.has_gap = len(unpenalised) < len(self.design)
        # Under a log link the residual falls far by fitting one huge y, which is no exact fit.
        may_be_exact = not (self.has_gap or isinstance(kind, Tweedie | NegativeBinomial))
        self._exact_fit_norm = self.null.residual_norm * may_be_exact
        self.limit = self.design.source.gram_capacity
        if len(self.free) > self.limit:
            raise ValueError(
                f"On Dask at most {self.limit:,} coefficients may have no penalty, and this "
                f"model has {len(self.free):,}. Give them a small one."
            )

    def ends_at(self, at: Iterate, certificate: Certificate) -> bool:
        intercepts = at.model[len(at.coef) :]
        return self.run.ends_at(
            certificate, at.coef, intercepts if len(intercepts) > 1 else float(intercepts[0])
        )

    def allowing_for(self, gain: float, at: Iterate) -> Certificate:
        """Where no gap exists, small cosines count only once Newton's steps gain little."""
        certificate = at.certificate
        is_exact = at.residual_norm <= self.run.settings.tol * self._exact_fit_norm
        is_negligible = max(certificate.error, certificate.floor) <= NEGLIGIBLE_COSINE
        if not math.isnan(certificate.gap) or is_exact or is_negligible:
            return certificate
        return replace(certificate, stationarity=max(certificate.stationarity, gain))

    def relative_gain(self, before: Iterate, after: Iterate) -> float:
        """That of a step, as `tol` measures errors. One down a tail says nothing of the rest."""
        if after.n_far and self.is_measurable(before, after):
            return 1.0
        old, new = before.certificate.objective, after.certificate.objective
        rounding = (
            after.terms.noise * after.residual_norm / self.run.data.n_samples + ROUNDING * old
        )
        return relative_gain(old, new, self.null.baseline, rounding)

    def cancels(self, coef: Floats, ids: Indices) -> bool:
        """Whether these coefficients are far larger than the scores that they add up to."""
        size, loss = np.abs(coef[ids]) @ self.design.norms[ids], self.null.baseline
        # The loss over its slope is a typical length of the scores, in any units.
        return bool(size * self.null.residual_norm > CANCELLATION * self.run.data.n_samples * loss)

    def _optimality(self, coef: Floats, gradient: Floats, noise: tuple[float, float]) -> Optimality:
        design = self.design
        gradient = np.where(design.norms > 0, gradient[: len(coef)], 0.0)
        terms = Optimality(self.penalty, coef, gradient, design.squared_norms, design.norms)
        terms.update(*noise)
        return terms

    def _intercept_slope(self, gradient: Floats) -> float:
        """Its part of the gradient, over its column's norm."""
        steepest = np.abs(gradient[len(self.design) :]).max()
        return float(self.has_intercept * steepest / math.sqrt(self.run.data.n_samples))

    def start(
        self, guess: Floats | None = None, intercept: float | Floats | None = None
    ) -> Iterate:
        coef = np.where(self.design.norms > 0, 0.0 if guess is None else guess, 0.0)
        self.penalty.project(coef)
        # A guess in other units is no help, and its squares could overflow.
        reach = max(self.null.residual_norm, not self.is_quadratic)
        with np.errstate(over="ignore"):
            coef *= np.max(np.abs(coef) * self.design.norms) <= reach / EPSILON
        return self.examine(
            np.append(coef, self.null.intercept if intercept is None else intercept)
        )

    def examine(self, model: Floats, newton: Step | None = None, ids: Indices = NO_IDS) -> Iterate:
        """One round. It certifies by the dual point of Newton's step, or else the model's own."""
        step = newton.packed() if newton is not None and newton.change.any() else None
        sums: Scan = self.run.rounds.sum(scan, self.loss, Packed.of(model), step, ids)
        coef, gradient, noise = model[: len(self.design)], sums.gradients[0], self._noise(sums)
        terms, n = self._optimality(coef, gradient, noise), self.run.data.n_samples
        estimate = self._scaled_gap(terms, sums._replace(divergence=0.0, excess=0.0)) / n
        norm, first_norm = math.sqrt(sums.squares[0]), self.null.residual_norm
        totals = {
            "n_rows": n, "value": sums.value, "lower_bound": 0, "baseline": n * self.null.baseline,
            "residual_norm": norm, "first_residual_norm": first_norm, "noise_growth": noise[1],
            "exact_fit_norm": self._exact_fit_norm, "is_quadratic": self.is_quadratic,
        }  # fmt: skip
        if self.has_gap:
            gap = min(self._gap(coef, sums, noise), sums.value + terms.value)
            certificate = Certificate(**certify_by_gap(terms, totals, gap))
            # Nearly collinear unpenalised features can grow until rounding hides the gap.
            if self.run.stopping.is_gap_hidden(certificate):
                self.has_gap = not self.cancels(coef, self.free)
        if not self.has_gap:
            certificate = Certificate(**certify_by_stationarity(terms, totals))
            # The driver keeps its intercepts optimal. Here they count as more columns.
            cosine = norm and min(
                self._intercept_slope(gradient) / norm, norm / (first_norm or norm)
            )
            certificate = replace(certificate, stationarity=max(certificate.stationarity, cosine))
        parts = model, coef, gradient, sums.hessian, terms, certificate
        return Iterate(*parts, estimate, sums.n_far, norm)

    def _noise(self, sums: Scan) -> tuple[float, float]:
        """The rounding error of the residual, and how it grows with the size of the scores."""
        if self.is_quadratic:
            return ROUNDING * self.null.residual_norm, ROUNDING
        residual, curvature, scores = ROUNDING * np.sqrt(sums.squares)
        return float(residual + scores), float(curvature) / math.sqrt(self.run.data.n_samples)

    def _gap(self, coef: Floats, sums: Scan, noise: tuple[float, float]) -> float:
        """Infinite unless the dual point is orthogonal to all that has no penalty."""
        gradient, free = sums.gradients[-1], self.free
        terms = self._optimality(coef, gradient, noise)
        slopes = np.abs(gradient[free])
        if self.penalty.positive:
            slopes = np.where(coef[free] == 0, -gradient[free], slopes)
        norms, allowed = self.design.norms[free], SOLVED * terms.noise
        if self._intercept_slope(gradient) > allowed or np.any(norms[slopes > allowed * norms]):
            return math.inf
        return self._scaled_gap(terms, sums)

    def _scaled_gap(self, terms: Optimality, sums: Scan) -> float:
        """The divergence is convex in the dual point's scale, and at zero it is the loss."""
        power = 2 if self.is_quadratic and not sums.divergence else 1
        return min(
            max(scale * sums.divergence + (1 - scale) ** power * sums.value, 0) + terms.gap(scale)
            for scale in np.minimum(terms.scales, 1 / (1 + sums.excess)).tolist()
        )

    def working_set(self, terms: Optimality) -> Indices | None:
        """The support, what has no penalty, and the worst violators; or None if too many."""
        usable, limit = self.design.squared_norms > 0, self.limit
        if np.count_nonzero(usable) <= min(SMALLEST_SET, limit):
            return np.flatnonzero(usable)
        violation = np.full(len(usable), -np.inf)
        listed = slice(terms.n_candidates)
        violation[np.asarray(terms.candidates)[listed]] = np.asarray(terms.scores)[listed]
        violation[self.free if self.penalty.l1 or self.penalty.positive else usable] = np.inf
        violation[~usable] = -np.inf
        n_required, n_wanted = np.sum(violation == np.inf), np.sum(violation > 0)
        if n_required > CROWDED * limit and n_wanted > limit:
            return None
        size = min(max(SMALLEST_SET, GROWTH * n_required), limit, np.sum(violation > -np.inf))
        return np.sort(np.argsort(-violation, kind="stable")[:size])

    def anchored(self, ids: Indices, matrix: Floats) -> Floats:
        """The Hessian, made definite where the multinomial loss ignores a shift of all classes.

        No gradient has a part along such a shift, so Newton's step still solves the true system.
        """
        if (n_classes := self.loss.n_outputs) == 1:
            return matrix
        matrix, diagonal = matrix.copy(), matrix.diagonal()
        places = np.append(np.flatnonzero(np.isin(ids, self.free)), len(ids) + np.arange(n_classes))
        for shifted in places.reshape(-1, n_classes):
            own = diagonal[shifted]
            matrix[np.ix_(shifted, shifted)] += np.outer(own, own / own.sum())
        return matrix

    def _spread(self, ids: Indices, values: Floats) -> Floats:
        """A whole vector, from its entries in these coefficients and the intercepts."""
        vector = np.zeros(len(self.design) + self.loss.n_outputs)
        vector[ids], vector[len(self.design) :] = values[: len(ids)], values[len(ids) :]
        return vector

    def newton_step(self, at: Iterate, ids: Indices, matrix: Floats) -> Step:
        """To the minimum of the quadratic model, whose Hessian has the intercepts last."""
        m, matrix = len(ids), self.anchored(ids, matrix)
        gram, slopes, values = matrix[:m, :m].copy(), at.gradient[ids], at.coef[ids]
        # The intercepts' best change is response @ (the coefficients' change, and then one).
        response = np.zeros((self.loss.n_outputs, m + 1))
        if self.has_intercept:
            known = np.c_[matrix[m:, :m], at.gradient[len(at.coef) :]]
            response -= np.linalg.solve(matrix[m:, m:], known)
            gram += matrix[:m, m:] @ response[:, :m]
            slopes += matrix[:m, m:] @ response[:, m]
        is_free = np.isin(ids, self.free) & (not self.penalty.positive)
        weak = set_aside(gram, is_free)

        def measure() -> Floats:
            rows = np.c_[weak, weak @ response[:, :m].T]
            directions = [Packed.of(self._spread(ids, row)) for row in rows]
            return self.run.rounds.sum(curvatures, self.loss, Packed.of(at.model), directions)

        along_weak = precise_step(weak, slopes, at.residual_norm * self.design.norms[ids], measure)
        if m:
            self._minimise(ids, gram, values, slopes)
        change = values + along_weak - at.coef[ids]
        return Step(at.model, self._spread(ids, np.append(change, response @ np.append(change, 1))))

    def _minimise(self, ids: Indices, gram: Floats, values: Floats, slopes: Floats) -> None:
        settings, penalty = self.run.settings, self.penalty.take(ids)
        if settings.steers_sweeps:
            design = replace(self.design, squared_norms=np.maximum(gram.diagonal(), 0))
            choices = choices_on(self.run.choices, ids // self.loss.n_outputs)
            sweeper = Sweeper(design, penalty, settings, choices, settings.seed)
            sweeper.run(from_gram(gram), values, slopes, MOST_EPOCHS)
        minimise_quadratic(gram, penalty, values, slopes, MOST_EPOCHS)

    def hessian(self, at: Iterate, ids: Indices) -> Floats:
        return self.run.rounds.sum(hessian, self.loss, Packed.of(at.model), ids)

    def descend(self, at: Iterate, ids: Indices, matrix: Floats) -> Iterate:
        """The model after Newton's step, or after as much of it as is best."""
        step = self.newton_step(at, ids, matrix)
        # In least squares, the residual after the step is the one that was predicted.
        trial = self.examine(step.start + step.change, None if self.is_quadratic else step)
        is_lower = trial.certificate.objective <= at.certificate.objective * (1 + NOISE)
        # The quadratic model of least squares is exact, so only rounding could reject its step.
        if is_lower or self.is_quadratic:
            return trial
        start, change, penalty = step.start[ids], step.change[ids], self.penalty.take(ids)
        values = self.run.rounds.sum(values_along, self.loss, *step.packed(), LENGTHS)
        if len(ids):
            values += [penalty.total_change(start, start + length * change) for length in LENGTHS]
        return self.examine(step.start + LENGTHS[np.argmin(values)] * step.change, step)

    def is_measurable(self, before: Iterate, after: Iterate) -> bool:
        gain = before.certificate.objective - after.certificate.objective
        return gain > VISIBLE * NOISE * self.null.baseline
