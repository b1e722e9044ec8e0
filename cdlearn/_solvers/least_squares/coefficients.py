"""The coefficients alone, from the normal equations (M.T @ M + alpha) x = b of a `Side`.

The drop-in classes keep no dual and no objective. So no pass over X is spent on a certificate: the
error comes from the factor's rounding, or from the residual that an iteration maintains.
Problems that are too ill-conditioned for that are left to `solve_ridge` and `solve_minimum_norm`.
Arrays have a row for each target, and blocks a column.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.data.block_products import as_block
from ..._kernels.data.scans import inner
from ..._kernels.linalg.conjugate_gradients import conjugate_gradients
from ..._types import NEGLIGIBLE, ROUNDING, Floats
from .. import costs
from ..certificate import Certificate
from ..costs import FEWEST_PASSES, LONGEST_SWEEPS
from ..linalg.factors import Factor
from ..monitor import Solution
from ..settings import Choices, Settings
from ..svm.ridge import sweep_targets
from .inverses import (
    FLOAT32_EPSILON,
    SMALLEST_PIVOT,
    float32_factor,
    heavy_column_inverse,
    regular_factor,
)
from .many_targets import Start
from .problem import mean_weight
from .products import correlations, fitted_values, gram_product, gram_products
from .run import MOST_REFINEMENTS, epochs_to_reach
from .short_side import Side

# From so many targets on, one product with a block costs less than a product with each. A block
# that is too wide leaves the cache.
FEWEST_IN_BLOCK, MOST_IN_BLOCK = 3, 32
# The mean squared norm of the rows, over alpha, up to which sweeps beat conjugate gradients.
EASY_ROW = 2
# On wide X they do up to this largest one, for each target that shares their passes.
HARD_ROW = 20
# Vectors that are short beside alpha have like eigenvalues already, which scaling would spread. So
# the preconditioner is the diagonal of the Gram matrix plus this many alphas.
JACOBI_SHIFT = 8
# To match the objective of scikit-learn's conjugate gradients, the residual must be this far
# within their tol.
RESIDUAL_MARGIN = 10


class _Found(NamedTuple):
    coefs: Floats
    objectives: Floats
    errors: Floats
    n_epochs: int
    method: str


def solve_for_coefficients(
    side: Side, targets: Floats, alpha: float, settings: Settings
) -> list[Solution] | None:
    """A solution for each centred target, or None if another solver is needed or is quicker."""
    data, found = side.data, None
    equations = _Equations(side, targets, alpha, settings)
    budget = _trial_iterations(side, len(targets), alpha, settings.tol)
    most = min(2 * LONGEST_SWEEPS * len(targets), settings.max_iter)
    # What overflows is not accepted.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        if budget:
            if not data.kind.is_weakly_correlated:
                return None
            found = equations.by_iterating(min(budget, settings.max_iter), most)
        if found is None and budget < most and side.fits_cache:
            found = equations.by_factor()
    if found is None:
        return None
    values = mean_weight(data) * np.array([found.objectives, found.errors, equations.baselines])
    certificates = (Certificate(o, gap, 0.0, baseline=b) for o, gap, b in values.T.tolist())
    pairs = zip(found.coefs, certificates, strict=True)
    return [finished(*pair, found.method, found.n_epochs) for pair in pairs]


def swept_start(side: Side, targets: Floats, alpha: float, settings: Settings) -> Start | None:
    """For several targets on wide sparse X, models with duals. None if others would be quicker."""
    is_suited = side.of_rows and side.data.kind.is_weakly_correlated and len(targets) > 2
    if not (is_suited and (budget := _trial_iterations(side, len(targets), alpha, settings.tol))):
        return None
    # The coefficients are summed afresh from the duals, which changes the gap a little.
    closer, budget = replace(settings, tol=settings.tol / 2), min(budget, LONGEST_SWEEPS)
    swept = sweep_targets(side.data, targets, side.sqrt_weights**2, alpha, closer, budget)
    if swept is None:
        return None
    return Start(correlations(side.data, swept.duals), swept.duals, "sweeps", swept.n_epochs)


def finished(coef: Floats, certificate: Certificate, method: str, n_epochs: int = 1) -> Solution:
    """The record of a run that nobody has watched."""
    history = np.array([[n_epochs, time.perf_counter(), certificate.objective, certificate.gap]])
    choices = Choices("cyclic", 1, 1.0)
    return Solution(coef, certificate, "tol", n_epochs, history, choices, (method,))


def _trial_iterations(side: Side, n_targets: int, alpha: float, tol: float) -> float:
    """The iterations that may be spent to spare a factor, or none if they have little chance."""
    if not alpha:
        return 0
    if not side.data.kind.is_weakly_correlated:
        return 0 if side.is_gram_cached else side.trial_iterations(n_targets, alpha, tol)
    one_pass = costs.scan(side.data.columns)
    iteration = costs.krylov_iteration(one_pass, len(side)) * min(n_targets, 2 + n_targets / 4)
    budget = side.passes * one_pass / iteration
    # One-hot factors are collinear, which slows them.
    slowness = 3 if side.data.columns.source.holds_only_indicators else 1
    expected = slowness * max(side.fewest_iterations(alpha, tol), FEWEST_PASSES)
    return budget if budget > expected else 0


class _Equations:
    """x is w for the columns, and u / sqrt(v) for the rows."""

    def __init__(self, side: Side, targets: Floats, alpha: float, settings: Settings) -> None:
        self._side, self._alpha, self._settings = side, alpha, settings
        self._unweighted, self._targets = targets, side.weighted(targets)
        self.baselines = _inner(self._targets, self._targets)
        # The gap of a small feature hardly shows in scikit-learn's test, so that counts only here.
        self._loosest = max(settings.tol, settings.gradient_tol**1.5)

    def _rights(self) -> Floats:
        return self._targets if self._side.of_rows else self._side.transposed_times(self._targets)

    def _factor(self) -> tuple[Factor, float, float] | None:
        """With its smallest eigenvalue at a unit diagonal, and the rounding of its entries."""
        side, alpha = self._side, self._alpha
        # Products in float32 take half the time. A tight tol then takes some more passes.
        is_tight, columns = self._settings.tol < FLOAT32_EPSILON**2, side.data.columns
        n_passes = FEWEST_PASSES * math.sqrt(len(self._targets)) if is_tight else 1.5
        extra = n_passes * costs.scan(columns) + 20 * costs.PYTHON_CALL
        if costs.PRODUCT / 2 * len(side) ** 2 * side.length > extra and not side.is_gram_cached:
            rough = float32_factor(side, alpha)
            if rough is not None and rough[1] > 100 * FLOAT32_EPSILON:
                return *rough, FLOAT32_EPSILON
        exact = regular_factor(side, side.gram(alpha, lifts_mean=True), alpha)
        least = max(SMALLEST_PIVOT, side.data.resolution**2)
        return (*exact, ROUNDING) if exact is not None and exact[1] > least else None

    def by_factor(self) -> _Found | None:
        """A solve is exact for a Gram matrix whose entries are rounded, and so has a known error.

        Where that is too large, a pass over X gives the residual for another solve.
        """
        if (factored := self._factor()) is None:
            return None
        (factor, smallest, rounding), side, alpha = factored, self._side, self._alpha
        squares = side.norms**2 + alpha
        # From the squared length of a step in units of the norms, to the error in the objective.
        spread = rounding**2 * (squares.sum() if side.of_rows else len(side) / smallest)
        rights = self._rights()
        x = step = factor.solve(rights)
        coefs = side.times(x) if side.of_rows else x
        for _ in range(MOST_REFINEMENTS + 1):
            errors = spread * _inner(step * squares, step)
            products = _inner(x, rights)
            objectives = alpha * products if side.of_rows else self.baselines - products
            if (errors <= self._settings.tol * _scales(objectives, self.baselines)).all():
                return _Found(coefs, objectives, errors, 1, "cholesky")
            misfits = self._targets - side.weighted(fitted_values(side.data, coefs))
            slopes = misfits if side.of_rows else side.transposed_times(misfits)
            step = factor.solve(slopes - alpha * x)
            x = x + step
            coefs = coefs + side.times(step) if side.of_rows else x
        return None

    def by_iterating(self, budget: float, most: int) -> _Found | None:
        """For sparse X. Sweeps need few epochs if its rows are short beside alpha."""
        side, is_block = self._side, len(self._targets) >= FEWEST_IN_BLOCK
        is_easy = inner(side.norms, side.norms) < EASY_ROW * self._alpha * side.data.n_samples
        if side.of_rows and side.norms.max() ** 2 > HARD_ROW * self._alpha * len(self._targets):
            return self._by_dual_gradients(int(min(budget, side.most_iterations)))
        if side.of_rows or (is_easy and is_block):
            return self._by_sweeps(int(min(budget, most)))
        return self._by_conjugate_gradients(int(min(budget, most)))

    def _by_dual_gradients(self, budget: int) -> _Found | None:
        """Conjugate gradients for the rows, where the duality gap is the squared residual."""
        side, alpha, found = self._side, self._alpha, []
        precondition = heavy_column_inverse(side, JACOBI_SHIFT * alpha)

        def multiply(x: Floats) -> Floats:
            return side.transposed_times(side.times(x)) + alpha * x

        for target, baseline in zip(
            np.ascontiguousarray(self._targets), self.baselines, strict=True
        ):
            steps = islice(conjugate_gradients(multiply, precondition, target), budget + 1)
            for n_epochs, (x, residual, _) in enumerate(steps):  # noqa: B007
                objective = alpha * inner(x, target)
                goal = self._goals(baseline, objective, baseline)
                if inner(residual, residual) <= goal / 2:
                    break
            # Beside huge columns, the running residual drifts from the true one.
            residual = target - side.transposed_times(coef := side.times(x)) - alpha * x
            if not (gap := inner(residual, residual)) <= goal:
                return None
            found.append((coef, objective, gap, n_epochs))
        coefs, objectives, gaps, counts = map(np.array, zip(*found, strict=True))
        return _Found(coefs, objectives, gaps, max(int(counts.max()), 1), "conjugate_gradients")

    def _goals(self, first_gaps: Any, objectives: Any, baselines: Any) -> Any:
        """The gaps that meet tol, or else are well within scikit-learn's test of the residual."""
        flat_gaps = first_gaps * (self._settings.gradient_tol / RESIDUAL_MARGIN) ** 2
        scales = _scales(objectives, baselines)
        return np.maximum(
            np.minimum(flat_gaps, self._loosest * scales), self._settings.tol * scales
        )

    def _by_sweeps(self, budget: int) -> _Found | None:
        side, alpha, targets, tol = self._side, self._alpha, self._unweighted, self._settings.tol
        weights, closer = side.sqrt_weights**2, replace(self._settings, tol=0.9 * tol)
        if not (swept := sweep_targets(side.data, targets, weights, alpha, closer, budget)):
            return None
        objectives = alpha * _inner(swept.duals, targets)
        if not (swept.gaps <= tol * _scales(objectives, self.baselines)).all():
            return None
        return _Found(swept.coefs, objectives, swept.gaps, swept.n_epochs, "sweeps")

    def _by_conjugate_gradients(self, budget: int) -> _Found | None:
        """For the columns, with the targets in blocks or one at a time."""
        rights, found = self._rights(), []
        width = 1 if len(rights) < FEWEST_IN_BLOCK else MOST_IN_BLOCK
        for group in (slice(first, first + width) for first in range(0, len(rights), width)):
            if (part := self._iterate(rights[group], self.baselines[group], budget)) is None:
                return None
            found.append(part)
        *arrays, counts, methods = zip(*found, strict=True)
        coefs, objectives, errors = map(np.concatenate, arrays)
        return _Found(coefs, objectives, errors, max(counts), methods[0])

    def _iterate(self, rights: Floats, baselines: Floats, budget: int) -> _Found | None:
        """The targets have one spectrum, so they are solved as one long vector, scaled alike."""
        side, alpha, count = self._side, self._alpha, len(rights)
        sizes = _inner(rights, rights)
        units = np.sqrt(sizes) + (sizes == 0)
        block = (rights / units[:, None]).T
        block = block if count == 1 else as_block(block, np.float64)
        jacobi = np.repeat(1 / (side.norms**2 + JACOBI_SHIFT * alpha), block.shape[1])

        def multiply(flat: Floats) -> Floats:
            if count == 1:
                image = gram_product(side.data, flat)
            else:
                image = gram_products(side.data, flat.reshape(block.shape)).ravel()
            image += alpha * flat
            return image

        def dots(left: Floats, right: Floats) -> Floats:
            pairs = left.reshape(block.shape), right.reshape(block.shape)
            return np.einsum("it,it->t", *pairs)[:count] * sizes

        steps = conjugate_gradients(multiply, partial(np.multiply, jacobi), block.ravel())
        # Spares the test for each target until their sum may pass.
        largest = (self._loosest * alpha * baselines / units**2).sum()
        for n_epochs, (x, residual, _) in enumerate(islice(steps, budget + 1)):
            if (squares := inner(residual, residual)) > largest:
                # Each target's residual began at one.
                to_go = epochs_to_reach(largest, squares, count, n_epochs)
                if n_epochs > budget / 4 and n_epochs + to_go > 2 * budget:
                    return None
                continue
            # The duality gap is the squared residual over alpha.
            gaps = dots(residual, residual) / alpha
            objectives = baselines - dots(x, block)
            if (gaps <= self._goals(sizes / alpha, objectives, baselines)).all():
                coefs = x.reshape(block.shape)[:, :count].T * units[:, None]
                return _Found(coefs, objectives, gaps, max(n_epochs, 1), "conjugate_gradients")
        return None


def _scales(objectives: Floats, baselines: Floats) -> Floats:
    """What `tol` is a share of: the objective or its gain, unless that has too few digits."""
    return np.maximum(np.minimum(objectives, baselines - objectives), NEGLIGIBLE * baselines)


def _inner(left: Floats, right: Floats) -> Floats:
    return np.einsum("ti,ti->t", left, right)
