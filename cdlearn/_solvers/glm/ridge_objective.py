"""The objective of one output under a ridge penalty, as L-BFGS sees it.

With the penalty sum(r_j * w_j**2) / 2, an optimal intercept and the objective's gradient g, the
duality gap is sum(g_j**2 / r_j) / 2.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._kernels.data.scans import inner
from ..._kernels.losses.gradient_pass import gradient_pass
from ..._types import ROUNDING, SINGLE_ROUNDING, Floats, Indices
from ..certificate import Certificate
from ..linalg.factors import cholesky
from ..linalg.lbfgs import Iterate, levelled
from .class_moments import LEAST_LEFT
from .problem import Problem

# The intercept counts as optimal once Newton's step would gain less than this share of the loss.
BALANCED, MOST_TRIES = 1e-9, 8
GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class RidgeObjective:
    """n times the objective. A point holds the coefficients, and then the intercept on centred X.

    All but `start` and `evaluate` speak of the point that was evaluated last.
    """

    def __init__(self, problem: Problem, ridges: Floats) -> None:
        self._problem, self._design, self._ridges = problem, problem.design, ridges
        self._is_free = np.append(problem.design.squared_norms > 0, problem.has_intercept)
        self.n_rows, self.lower_bound = problem.design.length, problem.loss.lower_bound
        self._rows = np.empty((3, self.n_rows))
        self._eta, self._slopes, self._curvatures = self._rows

    def start(self) -> Iterate | None:
        """Zero coefficients with their best intercept, unless that is hard to find."""
        problem, x = self._problem, np.zeros(len(self._is_free))
        if problem.has_intercept:
            x[-1] = problem.loss.first_intercepts(problem.offset)[0]
        self._eta[:] = x[-1] if problem.offset is None else x[-1] + problem.offset
        point = self._balanced(x, self._evaluate_rows())
        self._baseline = math.inf if point is None else point.value / self.n_rows
        self._total = self._curvatures.sum()
        return point

    def evaluate(self, x: Floats) -> Iterate:
        problem, source, w = self._problem, self._design.source, x[:-1]
        level = x[-1] if self._design.centring is None else x[-1] - inner(problem.means, w)
        if source.has_runs_of_rows and problem.loss.has_separate_rows:
            arguments = problem.loss, w, level, problem.offset, self._rows, source.n_threads
            return self._iterate(
                x, *gradient_pass(source.stored, not source.transposed, *arguments)
            )
        np.add(source.combine(self._design, w), level, out=self._eta)
        if problem.offset is not None:
            self._eta += problem.offset
        return self._from_slopes(x, self._evaluate_rows())

    def _evaluate_rows(self) -> float:
        loss, self._slopes[:], self._curvatures[:] = self._problem.loss.at(self._eta)
        return loss

    def _from_slopes(self, x: Floats, loss: float) -> Iterate:
        products = self._design.source.products(self._design, self._slopes)
        return self._iterate(x, loss, self._slopes.sum(), products)

    def _iterate(self, x: Floats, loss: float, total_slope: float, products: Floats) -> Iterate:
        gradient = np.empty(len(x))
        slopes, gradient[-1] = np.multiply(self._ridges, x[:-1], out=gradient[:-1]), total_slope
        penalty = inner(slopes, x[:-1]) / 2
        slopes += products
        if self._design.centring is not None:
            slopes -= total_slope * self._problem.means
        return Iterate(x, loss + penalty, np.where(self._is_free, gradient, 0.0))

    def _balanced(self, x: Floats, loss: float) -> Iterate | None:
        """With the best intercept, by Newton's steps. The last is too short to need evaluating."""
        x = x.copy()
        for _ in range(MOST_TRIES):
            total = self._curvatures.sum()
            lag = -self._slopes.sum() / total if self._problem.has_intercept else 0.0
            x[-1] += lag
            if not (gain := lag**2 * total / 2) <= loss / 2 < math.inf:
                break
            if gain <= BALANCED * loss:
                self._eta += lag
                self._slopes += lag * self._curvatures
                return self._from_slopes(x, loss - gain)
            self._eta += lag
            loss = self._evaluate_rows()
        return None

    def balanced(self, point: Iterate) -> Iterate | None:
        """The same coefficients with their best intercept, at which `estimate` is a proof."""
        if not self._problem.has_intercept:
            return point
        w = point.x[:-1]
        return self._balanced(point.x, point.value - inner(self._ridges * w, w) / 2)

    def at_guess(self, w: Floats, point: Iterate) -> Iterate:
        """These coefficients, with an intercept that is sought from that of the point."""
        guess = self.evaluate(np.append(np.where(self._is_free[:-1], w, 0.0), point.x[-1]))
        return self.balanced(guess) or self.evaluate(guess.x)

    def with_ridges(self, point: Iterate, ridges: Floats) -> Iterate:
        """Change the penalty, which needs no pass over X."""
        slopes, self._ridges = np.append((ridges - self._ridges) * point.x[:-1], 0), ridges
        return Iterate(point.x, point.value + inner(slopes, point.x) / 2, point.gradient + slopes)

    def model(self, point: Iterate, rows: Indices) -> tuple[Floats, Floats]:
        """With the intercept on X as it is stored; and the predictor in these rows.

        The intercept takes one more Newton step, which needs no pass over X.
        """
        lag = point.gradient[-1] and -point.gradient[-1] / self._curvatures.sum()
        model = point.x.copy()
        model[-1] += lag - inner(self._problem.means, model[:-1])
        return model, self._eta[rows] + lag

    def estimate(self, point: Iterate) -> Certificate:
        n, slopes, level = self.n_rows, point.gradient[:-1], point.gradient[-1]
        gap = (inner(slopes, slopes / self._ridges) + level**2 / self._total) / (2 * n)
        baseline = self._baseline
        return Certificate(point.value / n, gap, ROUNDING * baseline, baseline=baseline)

    def round_x(self) -> None:
        """Read X in float32 from now on. That moves the optimum less than a flat gradient can."""
        self._design = replace(self._design, source=self._design.source.rounded())

    def bends(self) -> Floats:
        """The loss's curvature along each feature, if all rows had the mean of theirs."""
        self._total = self._curvatures.sum()
        return self._total / self.n_rows * self._design.squared_norms

    def inverse_diagonal(self) -> Callable[[Floats], Floats]:
        """A product with a diagonal guess at the inverse Hessian."""
        is_wide = self._design.source.has_matrix_products and 2 * len(self._design) > self.n_rows
        diagonal = levelled(self.bends() + self._ridges, self.n_rows if is_wide else math.inf)
        return partial(np.multiply, 1 / np.append(diagonal, self._total))

    def inverse_hessian(self, n_rows: float) -> Callable[[Floats], Floats]:
        """A product with it, from about so many rows, which are drawn by their curvatures."""
        problem, weights = self._problem, self._curvatures.copy()
        floors = LEAST_LEFT * self.bends()
        if self._design.source.has_matrix_products:
            least = self._total / n_rows
            # Evenly spread numbers, which seldom keep time with a pattern in the rows.
            draws = np.arange(1, len(weights) + 1) * GOLDEN_RATIO
            weights = np.maximum(weights, least) * (least * (draws - np.floor(draws)) < weights)
        design = self._design.in_metric(weights, problem.has_intercept)
        gram, is_held = design.lower_gram(in_float32=True), ~self._is_free[:-1]
        gram[is_held] = gram[:, is_held] = 0
        # The sample may have missed a rare feature.
        squares = np.maximum(design.squared_norms, floors * (n_rows < len(weights)))
        np.fill_diagonal(gram, (1 + SINGLE_ROUNDING) * squares + self._ridges)
        factor, total = cholesky(gram, design.n_threads), weights.sum()
        means = np.zeros(len(design))
        if design.centring is not None:
            means = np.where(is_held, 0.0, design.centring.multiple - problem.means)

        def solve(gradient: Floats) -> Floats:
            result = np.empty_like(gradient)
            result[:-1] = step = factor.solve(gradient[:-1] - gradient[-1] * means)
            result[-1] = gradient[-1] / total - inner(means, step)
            return result

        return solve
