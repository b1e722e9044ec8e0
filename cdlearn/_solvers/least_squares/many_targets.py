"""Ridge regression for many targets at once, as a few products of matrices.

No step handles one target alone, but for its record. A target whose model cannot be certified is
left to `solve_ridge`. Arrays have a row for each target, and are fastest in F order.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._data.dataset import Dataset
from ..._kernels.stopping import Stopping
from ..._types import ROUNDING, Floats, Indices, Mask
from ..certificate import Certificate
from ..costs import FEWEST_PASSES
from ..linalg.factors import FEWEST_ROWS, cholesky, times
from ..monitor import Monitor, Solution
from ..settings import Settings
from .conjugate_sweeps import choose_for_rows
from .inverses import by_cholesky
from .problem import mean_weight, present_rows
from .products import correlations, fitted_values
from .ridge_direct import AGREEMENT
from .short_side import Side


class Start(NamedTuple):
    """Coefficients that a method has given, with A.T @ (v * y) or, for wide data, their duals."""

    coefs: Floats
    companions: Floats
    method: str = "cholesky"
    n_epochs: int = 1


class Solved(NamedTuple):
    """Where a solution is None, the rows of the arrays mean nothing."""

    coefs: Floats
    duals: Floats
    solutions: list[Solution | None]


def centre_targets(data: Dataset, y: Floats) -> tuple[Floats, Floats]:
    """`Dataset.centre_target` for each column of y. The targets are the rows of the result."""
    if not data.fit_intercept:
        return y.T, np.zeros(y.shape[1])
    weights = np.ones(len(y)) if data.weights is None else data.weights
    shift = y[np.argmax(weights)]
    centred = y - shift
    means = np.einsum("i,it->t", weights, centred) / len(y)
    centred -= means
    return centred.T, shift + means


def factors_pay(side: Side, alphas: Floats) -> bool:
    """Whether a factor for each distinct alpha costs less than iterating for each target."""
    factor_share = len(side) / (len(side) + 3 * side.length)
    passes = side.passes * (1 + factor_share * (len(np.unique(alphas)) - 1))
    return side.fits_cache and passes < FEWEST_PASSES * len(alphas)


def solve_together(
    side: Side, targets: Floats, alphas: Floats, settings: Settings, start: Start | None = None
) -> Solved:
    """For centred targets and a positive alpha for each."""
    data = side.data
    # What overflows is not certified.
    with np.errstate(over="ignore", invalid="ignore"):
        baselines = _squares(targets, _weights(data))
        if side.of_rows:
            coefs, duals, misfits, gaps = _by_rows(side, targets, alphas, start)
        else:
            coefs, duals, misfits, gaps = _by_columns(side, targets, alphas, baselines, start)
        objectives = misfits + alphas * _squares(coefs)
        floors = (ROUNDING * (np.sqrt(baselines) + _reach(data, coefs))) ** 2
    values = mean_weight(data) * np.column_stack([objectives, gaps, floors, baselines])
    choices, is_finite = choose_for_rows(settings, data), np.isfinite(values).all(axis=1)
    solutions: list[Solution | None] = [None] * len(alphas)
    for k in np.flatnonzero(is_finite).tolist():
        objective, gap, floor, baseline = values[k].tolist()
        certificate = Certificate(objective, gap, floor, math.nan, baseline)
        if Stopping(settings.tol).final_reason(certificate, is_capped=True) == "tol":
            monitor = Monitor(settings)
            monitor.spend(*((1, "cholesky") if start is None else (start.n_epochs, start.method)))
            monitor.stops_at(certificate, lambda k=k: (coefs[k], 0.0))  # type: ignore[misc]
            solutions[k] = monitor.solution(coefs[k], choices)
    return Solved(coefs, duals, solutions)


def _by_rows(
    side: Side, targets: Floats, alphas: Floats, start: Start | None
) -> tuple[Floats, ...]:
    """The coefficients, the duals, the sums of squared errors and the gaps, for wide data."""
    data, weights = side.data, _weights(side.data)
    if start is None:
        duals = np.empty_like(targets)
        for alpha, group in _groups(alphas):
            factor = cholesky(side.gram(alpha), data.n_threads)
            duals[group] = side.solve_for_duals(factor, targets[group])
        start = Start(correlations(data, duals), duals)
    coefs, duals = start.coefs, start.companions
    errors = _errors(data, targets, coefs)
    misfits = _squares(errors, weights)
    errors -= alphas[:, None] * (duals if weights is None else duals / (weights + (weights == 0)))
    return coefs, duals, misfits, _squares(errors, weights)


def _by_columns(
    side: Side, targets: Floats, alphas: Floats, baselines: Floats, start: Start | None
) -> tuple[Floats, ...]:
    """The same for tall data. The gap is infinite unless A.T @ dual gives the coefficients.

    The Gram matrix gives the gradient without a pass over X, unless its rounding could hide a
    disagreement.
    """
    data, weights = side.data, _weights(side.data)
    gram = side.symmetric_gram()

    def weigh(rows: Floats) -> Floats:
        return rows if weights is None else rows * weights

    def slopes_after(steps: Floats, rights: Floats, alphas: Floats) -> Floats:
        is_few = len(steps) < FEWEST_ROWS
        change = times(steps, gram, 1) if is_few else times(gram, steps.T, data.n_threads).T
        change -= rights
        change += alphas[:, None] * steps
        return np.sqrt(_squares(change))

    def disagree(slopes: Floats, sizes: Floats | float, chosen: Indices | slice) -> Mask:
        # The bound on rounding is a worst case, and ten times too high at least.
        hidden = ROUNDING / 10 * math.sqrt(gram.trace()) * sizes
        allowed = AGREEMENT * alphas[chosen] * np.sqrt(_squares(coefs[chosen]))
        return ~(np.maximum(slopes, hidden) <= allowed)

    if start is None:
        rights = correlations(data, weigh(targets))
        start = Start(_solve(side, rights, alphas), rights)
    coefs, slopes = start.coefs, slopes_after(start.coefs, start.companions, alphas)
    errors = _errors(data, targets, coefs)
    sizes = np.sqrt(baselines) + _reach(data, coefs)
    left = np.flatnonzero(disagree(slopes, sizes, slice(None)))
    if len(left):
        rights = correlations(data, weigh(_rows(errors, left))) - alphas[left, None] * coefs[left]
        slopes[left] = np.sqrt(_squares(rights))
        is_left = disagree(slopes[left], 0.0, left)
        left, rights = left[is_left], np.asfortranarray(rights[is_left])
    if len(left):
        # In the dual, 1 / alpha magnifies rounding. One more solve takes it out.
        steps = _solve(side, rights, alphas[left])
        coefs[left] += steps
        errors[left if len(left) < len(alphas) else slice(None)] -= fitted_values(data, steps)
        slopes[left] = slopes_after(steps, rights, alphas[left])
        slopes[left[disagree(slopes[left], _reach(data, steps), left)]] = np.inf
    misfits = _squares(errors, weights)
    errors /= alphas[:, None]
    return coefs, weigh(errors), misfits, slopes**2 / alphas


def _solve(side: Side, rights: Floats, alphas: Floats) -> Floats:
    """NaN where the Gram matrix is too near to singular."""
    solutions = np.empty(rights.shape, order="F")
    for alpha, group in _groups(alphas):
        inverse = by_cholesky(side, alpha)
        solutions[group] = np.nan if inverse is None else inverse.solve(rights[group])
    return solutions


def _groups(alphas: Floats) -> Iterator[tuple[float, Mask | slice]]:
    for alpha in (distinct := np.unique(alphas).tolist()):
        yield alpha, alphas == alpha if len(distinct) > 1 else slice(None)


def _rows(matrix: Floats, chosen: Indices) -> Floats:
    return matrix if len(chosen) == len(matrix) else matrix.T.take(chosen, axis=1).T


def _errors(data: Dataset, targets: Floats, coefs: Floats) -> Floats:
    fitted = fitted_values(data, coefs)
    return np.subtract(targets, fitted, out=fitted)


def _weights(data: Dataset) -> Floats | None:
    return None if data.weights is None else data.weights * present_rows(data)


def _squares(rows: Floats, weights: Floats | None = None) -> Floats:
    if weights is None:
        return np.einsum("ti,ti->t", rows, rows)
    return np.einsum("ti,ti,i->t", rows, rows, weights)


def _reach(data: Dataset, coefs: Floats) -> Floats:
    """The norm that A @ w would have if no terms cancelled."""
    return np.einsum("tj,j->t", np.abs(coefs), data.columns.norms)
