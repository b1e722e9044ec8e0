"""The multinomial model with a ridge penalty, by preconditioned L-BFGS.

With the penalty sum(r_j * |w_j|**2) / 2, optimal intercepts and the objective's gradient g, the
duality gap is sum(|g_j|**2 / r_j) / 2.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._data.design import Design
from ..._kernels.data.block_products import dense_product
from ..._kernels.data.scans import inner
from ..._kernels.data.storage import from_dense
from ..._types import PATIENCE, SINGLE_LARGEST, Floats
from .. import costs
from ..certificate import Certificate
from ..costs import MOST_COUPLED_CLASSES, RENEWAL_SHARE
from ..linalg.lbfgs import FEW_STEPS, Iterate, Memory, levelled, steps_left
from .class_moments import WORST_CONDITION, ClassMoments
from .kronecker import Kronecker
from .multinomial import NOISE, Multinomial, next_renewal, stopping_at
from .problem import Problem


class MultinomialRidge(Multinomial):
    """For an `ElasticNet` with no L1 term, no constraint and no weight of zero."""

    method = "lbfgs"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        n_classes = len(self._totals)
        self._ridges = problem.penalty.curvatures()[::n_classes].copy()
        self._preconditioner: Kronecker | None = None
        # What whitening the features costs, in iterations.
        cost = costs.whitening(self._design) / costs.block_iteration(self._design, n_classes)
        self._whitening, self._is_whitened = cost, False
        self._interval = RENEWAL_SHARE * cost if cost < costs.SAVED_ITERATIONS else 0

    def suits(self, strength: float) -> bool:
        norms, ridges = self._design.norms[self._is_free], strength * self._ridges[self._is_free]
        return bool(
            super().suits(strength)
            and (norms**2 < WORST_CONDITION * ridges).all()
            and (ridges < WORST_CONDITION * norms.max() ** 2).all()
        )

    def _start(self, guess: Floats | None) -> Floats:
        """At the optimum, each feature's coefficients sum to zero."""
        return super()._start(None if guess is None else guess - guess.mean(axis=0))

    def _iterates(self, model: Floats) -> Iterator[tuple[Floats, Certificate]]:
        memory = Memory(model.size, self._steps_to_remember(model.size), self._design.n_threads)
        # Along a path, the last preconditioner serves for the first steps.
        renewal = 0.0 if self._preconditioner is None else next_renewal(0, self._interval)
        objectives: list[float] = []
        for precision, noise in NOISE.items():
            evaluate = partial(self._evaluate, self._design, precision)
            stopping = stopping_at(noise)
            point: Iterate | None = evaluate(model)
            while point is not None and stopping.n_idle < PATIENCE:
                n_steps = len(objectives)
                objectives.append(point.value)
                if n_steps >= renewal and (left := self._steps_left(objectives)) > FEW_STEPS:
                    self._is_whitened |= self._repays_whitening(n_steps, left)
                    self._preconditioner = self._curvature(point, self._is_whitened)
                    renewal = next_renewal(n_steps, self._interval * self._is_whitened)
                model, estimate = point.x.reshape(model.shape), self._estimate(point)
                yield model, estimate
                stopping.update(
                    Certificate(
                        estimate.objective,
                        math.nan,
                        estimate.floor,
                        estimate.gap,
                        estimate.baseline,
                    )
                )
                point = memory.step(evaluate, point, self._precondition, noise, least=0.0)

    def _steps_left(self, objectives: list[float]) -> float:
        settings = self._settings
        return steps_left(objectives, settings.least_gain, settings.excess(self._steepest))

    def _repays_whitening(self, n_steps: int, n_left: float) -> bool:
        """A certificate takes many iterations on correlated features. A flat gradient may not."""
        saved: float = costs.SAVED_ITERATIONS
        if self._settings.gradient_tol:
            saved = min(n_left - 2 * FEW_STEPS, saved) if n_steps else FEW_STEPS
        return n_steps + saved > self._whitening

    def _complete(self, design: Design, model: Floats, loss: float, sums: Floats) -> Iterate:
        gradient = np.empty_like(model)
        slopes = np.multiply(model[:-1], self._strength * self._ridges[:, None], out=gradient[:-1])
        penalty = inner(slopes.ravel(), model[:-1].ravel()) / 2
        slopes += design.block_products(self._residuals)[:, : model.shape[1]]
        slopes[~self._is_free], gradient[-1] = 0, sums * self._has_intercept
        return Iterate(model.ravel(), loss + penalty, gradient.ravel())

    def _precondition(self, gradient: Floats) -> Floats:
        assert self._preconditioner is not None
        matrix = gradient.reshape(self.model.shape)
        return self._preconditioner.solve(matrix, self._strength).ravel()

    def _solve_intercepts(self, gradient: Floats) -> Floats:
        if self._preconditioner is None:
            return super()._solve_intercepts(gradient)
        return self._preconditioner.solve_intercepts(gradient)

    def _estimate(self, point: Iterate) -> Certificate:
        gradient = point.gradient.reshape(self.model.shape)
        slopes, sums = gradient[:-1], gradient[-1]
        self._steepest = max(gradient.max(), -gradient.min()) / self._design.length
        if self._design.centring is not None:
            slopes = slopes - np.outer(self._means * self._is_free, sums)
        gap = inner(np.einsum("jk,jk->j", slopes, slopes), 1 / self._ridges) / self._strength / 2
        return self._certificate(point.value, gap + abs(inner(sums, self._solve_intercepts(sums))))

    def _curvature(self, point: Iterate, whitens: bool) -> Kronecker:
        """From the residuals of the latest evaluation, which it uses up."""
        design, is_coupled = self._design, whitens and len(self._totals) <= MOST_COUPLED_CLASSES
        coupling = self._class_hessian() if is_coupled else None
        moments = ClassMoments(
            design, self._loss, self._residuals, self._weights, self._has_intercept
        )
        self._residuals = None
        gram = moments.gram() if whitens else moments.squares
        if not whitens and design.source.has_matrix_products and len(design) > design.length / 2:
            gram = levelled(gram, design.length)
        # A class that is far too unlikely has little curvature, but gains it on the way.
        missing = np.maximum(-point.gradient[-len(self._totals) :], 0)
        classes = moments.totals + missing if coupling is None else coupling + np.diag(missing)
        return Kronecker(gram, moments.means, classes, self._ridges, design.n_threads)

    def _class_hessian(self) -> Floats:
        """That of the intercepts. Its rows sum to zero, which gives an exact diagonal."""
        roots, n_classes = np.sqrt(self._weights), len(self._totals)
        scales = (1 / np.maximum(roots, 1 / SINGLE_LARGEST)).astype(self._residuals.dtype)
        block = self._residuals * scales[:, None]
        block[np.arange(len(block)), self._labels] += roots
        pairs = dense_product(from_dense(block), True, block, self._design.n_threads)
        pairs = pairs[:n_classes, :n_classes] * (1 - np.eye(n_classes))
        return np.diag(pairs.sum(axis=1)) - pairs
