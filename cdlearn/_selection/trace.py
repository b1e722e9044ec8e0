"""One target's path under an elastic net estimator's parameters."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._data.dataset import Dataset
from .._estimators.lasso import ElasticNetRegressor, elastic_net_penalty
from .._estimators.progress import progress_bar
from .._input.gate import read_training_data
from .._input.parameters import check_flag, check_verbose
from .._kernels.penalties.penalty import ElasticNet
from .._solvers.glm.least_squares import PenalisedLeastSquares
from .._solvers.glm.path import Step, follow_path
from .._solvers.monitor import Solution
from .._types import Data, Floats, Indices


class Trace(NamedTuple):
    """`coefs` has a column for each alpha, and a row for each feature in `support`."""

    support: Indices
    coefs: Floats
    intercepts: Floats
    solutions: list[Solution]


def read_for_path(model: ElasticNetRegressor, X: Data, y: Data, sample_weight: Data) -> Dataset:
    """The data through the input gate, once the parameters that `fit` checks first have passed."""
    model._check_solver()
    if check_flag(model.warm_start, "warm_start"):
        raise ValueError(
            "warm_start=True has no earlier fit to start a path from. Each alpha already starts "
            "from the one before."
        )
    return read_training_data(model, X, y, sample_weight, by_columns=True)


def trace_path(
    model: ElasticNetRegressor,
    data: Dataset,
    y: Floats,
    alphas: Floats,
    guess: Floats | None = None,
) -> Trace:
    """Solve for each of the falling alphas, with one warning if any falls short."""
    target, mean = data.centre_target(y)
    # The two ends are the ones that can overflow or underflow.
    for alpha in (alphas[0], alphas[-1]):
        penalty = elastic_net_penalty(
            data, alpha, model.l1_ratio, model.penalty_weights, model.positive
        )
    ratio, strengths = float(model.l1_ratio), (data.n_samples * alphas).tolist()
    penalties = [
        ElasticNet(s * ratio, s * (1 - ratio), penalty.weights, penalty.positive) for s in strengths
    ]
    problem = PenalisedLeastSquares(data.columns, penalties[0], target)
    walk: Iterable[Step] = follow_path(
        problem, penalties, problem.start(guess), model._settings(data)
    )
    if check_verbose(model.verbose):
        walk = progress_bar("path", len(alphas), iterable=walk, unit="alpha")
    steps = list(walk)

    support = np.unique(np.concatenate([where[solution.x != 0] for where, solution in steps]))
    coefs = np.zeros((len(support), len(steps)))
    for column, (where, solution) in zip(coefs.T, steps, strict=True):
        used = solution.x != 0
        column[support.searchsorted(where[used])] = solution.x[used]
    solutions = [step.solution for step in steps]
    _warn_if_short(alphas, solutions, model)
    return Trace(
        support, coefs, mean - np.einsum("j,jk->k", data.offset[support], coefs), solutions
    )


def _warn_if_short(alphas: Floats, solutions: list[Solution], model: ElasticNetRegressor) -> None:
    short = [k for k, s in enumerate(solutions) if s.stop_reason in ("max_iter", "stalled")]
    if short:
        worst = max(solutions[k].certificate.error for k in short)
        warnings.warn(
            f"The path fell short of tol={model.tol:g} at {len(short)} of its {len(alphas)} "
            f"alphas, from alpha={alphas[short[0]]:.3g} down, with a gap of up to {worst:.2g}. "
            f"End it at a larger alpha, or raise max_iter={model.max_iter} or tol.",
            ConvergenceWarning,
            stacklevel=5,
        )
