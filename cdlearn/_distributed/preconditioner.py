"""The first estimate of the Hessian in quasi-Newton steps.

It is the diagonal that the Hessian would have if all rows had the mean curvature. The intercepts
and the unpenalised features have their own exact block. A multinomial model with a ridge penalty
and few features has the Kronecker product that it has on one machine.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._solvers.costs import GRAM_IN_MODELS
from .._solvers.glm.kronecker import Kronecker
from .._types import EPSILON, Floats
from .collinear import UNRESOLVED
from .losses import Packed, traced_gram
from .working_sets import Iterate, SummedProblem

# The steps before which the Kronecker product's Gram matrix is summed.
RENEWALS = (0, 4, 16, 64)


class Preconditioner:
    """`ridge` is the penalty's curvature in each entry of a model."""

    def __init__(self, problem: SummedProblem, ridge: Floats) -> None:
        self._problem, self._ridge = problem, ridge
        design, penalty = problem.design, problem.penalty
        n_outputs, self._n_steps = problem.loss.n_outputs, 0
        self._squared_norms = np.append(
            design.squared_norms[::n_outputs], problem.run.data.n_samples
        )
        self._features = np.flatnonzero(self._squared_norms[:-1])
        is_narrow = len(self._features) <= min(GRAM_IN_MODELS * n_outputs, problem.limit)
        is_ridge = not penalty.l1 and ridge[n_outputs * self._features].all()
        self._whitens = n_outputs > 1 and is_narrow and is_ridge

    def units(self, hessian: Floats) -> Floats:
        """For each entry, the change whose curvature is about one.

        `hessian` is the loss's, in the unpenalised coefficients and then the intercepts.
        """
        means = hessian.diagonal()[-self._problem.loss.n_outputs :] / self._squared_norms[-1]
        diagonal = np.outer(self._squared_norms, means).ravel() + self._ridge
        return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))

    def at(self, at: Iterate) -> Callable[[Floats], Floats]:
        """The inverse for the next step, as a function of a gradient. It may take a round."""
        if not self._whitens:
            return self._diagonal(at.hessian)
        if self._n_steps in RENEWALS:
            self._inverse = self._kronecker(at)
        self._n_steps += 1
        return self._inverse

    def _diagonal(self, hessian: Floats) -> Callable[[Floats], Floats]:
        problem, inverses = self._problem, self.units(hessian) ** 2
        exact = np.append(problem.free, np.arange(-problem.loss.n_outputs, 0))
        hessian = problem.anchored(problem.free, hessian)
        scales = np.sqrt(np.maximum(hessian.diagonal(), EPSILON / inverses[exact]))
        correlations = hessian / np.outer(scales, scales)
        # The block's columns may be dependent.
        np.fill_diagonal(correlations, 1 + UNRESOLVED)
        factor = cho_factor(correlations)

        def solve(gradient: Floats) -> Floats:
            result = inverses * gradient
            result[exact] = cho_solve(factor, gradient[exact] / scales) / scales
            return result

        return solve

    def _kronecker(self, at: Iterate) -> Callable[[Floats], Floats]:
        problem, n_classes = self._problem, self._problem.loss.n_outputs
        sums = problem.run.rounds.sum(
            traced_gram, problem.loss, Packed.of(at.model), self._features
        )
        gram, means = sums[:-1, :-1], None
        if problem.has_intercept:
            means = sums[:-1, -1:] / sums[-1, -1]
            gram = gram - np.outer(means, sums[-1, :-1])
        ridges = self._ridge[n_classes * self._features]
        kronecker = Kronecker(gram, means, at.hessian, ridges, 1)
        rows = np.append(self._features, -1)

        def solve(gradient: Floats) -> Floats:
            block = gradient.reshape(-1, n_classes)
            result = np.zeros_like(block)
            result[rows] = kronecker.solve(block[rows], 1.0)
            # Only the penalty resists a shift of all classes, which the Kronecker product omits.
            result[self._features] += (block[self._features].mean(axis=1) / ridges)[:, None]
            return result.ravel()

        return solve
