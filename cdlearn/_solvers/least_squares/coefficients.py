"""The coefficients alone, from the normal equations (M.T @ M + alpha) x = b of a `Side`.

The drop-in classes keep no dual and no objective. So no pass over X is spent on a certificate: the
error comes from the factor's rounding, or from the residual that conjugate gradients maintain.
Problems that are too ill-conditioned for that are left to `solve_ridge` and `solve_minimum_norm`.
Arrays have a row for each target, and blocks a column.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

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
from .inverses import FLOAT32_EPSILON, SMALLEST_PIVOT, float32_factor, regular_factor
from .problem import mean_weight
from .products import fitted_values, gram_product
from .run import MOST_REFINEMENTS
from .short_side import Side

# From so many targets on, one product with a block costs less than a product with each.
FEWEST_IN_BLOCK = 3
# With fewer entries in a column, work on vectors of coefficients outweighs the products with X.
FEWEST_ENTRIES = 4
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
    equations = _Equations(side, side.weighted(targets), alpha, settings)
    budget = _trial_iterations(side, len(targets), alpha, settings.tol)
    most = min(2 * LONGEST_SWEEPS * len(targets), settings.max_iter)
    # What overflows is not accepted.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        if budget:
            if not (alpha and equations.suit_iterating):
                return None
            found = equations.by_iterating(int(min(budget, most)))
        if found is None and budget < most and side.fits_cache:
            found = equations.by_factor()
    if found is None:
        return None
    values = mean_weight(data) * np.array([found.objectives, found.errors, equations.baselines])
    rows = zip(found.coefs, values.T.tolist(), strict=True)
    return [
        finished(
            coef,
            Certificate(objective, error, 0.0, math.nan, baseline),
            found.method,
            found.n_epochs,
        )
        for coef, (objective, error, baseline) in rows
    ]


def finished(coef: Floats, certificate: Certificate, method: str, n_epochs: int = 1) -> Solution:
    """The record of a run that nobody has watched."""
    history = np.array([[n_epochs, time.perf_counter(), certificate.objective, certificate.gap]])
    return Solution(
        coef, certificate, "tol", n_epochs, history, Choices("cyclic", 1, 1.0), (method,)
    )


def _trial_iterations(side: Side, n_targets: int, alpha: float, tol: float) -> float:
    """The iterations that may be spent to spare a factor, or none if they have little chance."""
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
    """x is w for the columns, and u / sqrt(v) for the rows. The targets include sqrt(v)."""

    def __init__(self, side: Side, targets: Floats, alpha: float, settings: Settings) -> None:
        self._side, self._targets, self._alpha, self._settings = side, targets, alpha, settings
        self.baselines = _inner(targets, targets)

    def _rights(self) -> Floats:
        return self._targets if self._side.of_rows else self._side.transposed_times(self._targets)

    def _judge(self, energies: Floats, baselines: Floats) -> tuple[Floats, Floats]:
        """The objectives, and what `tol` is a share of, given x @ b near the solution."""
        objectives = self._alpha * energies if self._side.of_rows else baselines - energies
        # The differences of large sums have few digits.
        least = np.maximum(np.minimum(objectives, baselines - objectives), NEGLIGIBLE * baselines)
        return np.maximum(objectives, 0), least

    def _factor(self) -> tuple[Factor, float, float] | None:
        """With its smallest eigenvalue at a unit diagonal, and the rounding of its entries."""
        side, alpha = self._side, self._alpha
        # Products in float32 take half the time. A tight tol then takes some more passes.
        n_passes = FEWEST_PASSES * len(self._targets) ** 0.5
        if self._settings.tol > FLOAT32_EPSILON**2:
            n_passes = FEWEST_PASSES / 4
        if side.passes > n_passes and not side.is_gram_cached:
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
            objectives, scales = self._judge(_inner(x, rights), self.baselines)
            if (errors <= self._settings.tol * scales).all():
                return _Found(coefs, objectives, errors, 1, "cholesky")
            misfits = self._targets - side.weighted(fitted_values(side.data, coefs))
            slopes = misfits if side.of_rows else side.transposed_times(misfits)
            step = factor.solve(slopes - alpha * x)
            x = x + step
            coefs = coefs + side.times(step) if side.of_rows else x
        return None

    @property
    def suit_iterating(self) -> bool:
        """Whether X is sparse, and not so wide that sweeps over its rows are quicker."""
        side, data = self._side, self._side.data
        is_filled = data.columns.source.stored.n_stored > FEWEST_ENTRIES * data.n_features
        is_block = len(self._targets) >= FEWEST_IN_BLOCK
        return data.kind.is_weakly_correlated and (is_filled or is_block or not side.of_rows)

    def by_iterating(self, budget: int) -> _Found | None:
        """By conjugate gradients, for all targets at once or for one at a time."""
        side, is_few = self._side, len(self._targets) < FEWEST_IN_BLOCK
        if is_few and side.of_rows:
            # The columns have a product in one pass. scikit-learn's test is for the rows, though.
            columns, strict = Side(side.data, False), replace(self._settings, gradient_tol=0.0)
            return _Equations(columns, self._targets, self._alpha, strict).by_iterating(budget)
        rights, found = self._rights(), []
        groups = [slice(k, k + 1) for k in range(len(rights))] if is_few else [slice(None)]
        for group in groups:
            if (part := self._iterate(rights[group], self.baselines[group], budget)) is None:
                return None
            found.append(part)
        *arrays, counts, methods = zip(*found, strict=True)
        coefs, objectives, errors = map(np.concatenate, arrays)
        return _Found(coefs, objectives, errors, max(counts), methods[0])

    def _iterate(self, rights: Floats, baselines: Floats, budget: int) -> _Found | None:
        """The targets have one spectrum, so they are solved as one long vector, scaled alike."""
        side, alpha, settings, count = self._side, self._alpha, self._settings, len(rights)
        sizes = _inner(rights, rights)
        units = np.sqrt(sizes) + (sizes == 0)
        block = (rights / units[:, None]).T
        block = block if count == 1 else as_block(block, np.float64)
        jacobi = np.repeat(1 / (side.norms**2 + JACOBI_SHIFT * alpha), block.shape[1])

        def multiply(flat: Floats) -> Floats:
            if count == 1:
                image = gram_product(side.data, flat)
            else:
                image = side.gram_times_block(flat.reshape(block.shape)).ravel()
            image += alpha * flat
            return image

        def dots(left: Floats, right: Floats) -> Floats:
            pairs = left.reshape(block.shape), right.reshape(block.shape)
            return np.einsum("it,it->t", *pairs)[:count] * sizes

        # The duality gap is the squared residual of the rows, or that of the columns over alpha.
        weight = 1 if side.of_rows else 1 / alpha
        flat_gaps = weight * sizes * (settings.gradient_tol / RESIDUAL_MARGIN) ** 2
        # The gap of a small feature hardly shows in scikit-learn's test, so that counts only here.
        loosest = max(settings.tol, settings.gradient_tol**1.5)
        steps = conjugate_gradients(multiply, partial(np.multiply, jacobi), block.ravel())
        # Spares the test for each target until their sum may pass.
        largest = (loosest * baselines / (weight * units**2)).sum()
        for n_epochs, (x, residual, _) in enumerate(islice(steps, budget + 1)):
            if inner(residual, residual) > largest:
                continue
            gaps = weight * dots(residual, residual)
            objectives, scales = self._judge(dots(x, block), baselines)
            if (gaps <= np.clip(flat_gaps, settings.tol * scales, loosest * scales)).all():
                solved = x.reshape(block.shape)[:, :count].T * units[:, None]
                coefs = side.times(solved) if side.of_rows else solved
                return _Found(coefs, objectives, gaps, max(n_epochs, 1), "conjugate_gradients")
        return None


def _inner(left: Floats, right: Floats) -> Floats:
    return np.einsum("ti,ti->t", left, right)
