"""Poisson models from a data frame with categories, against glum from the same frame.

The whole of `fit` is timed, with the reading of the frame. The problem's own X is the one-hot
matrix, which only the objective reads.
"""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.metrics import mean_poisson_deviance

from benchmarks import datasets, generated
from benchmarks.family import (
    OURS,
    Case,
    Dataset,
    Entrant,
    Family,
    Loader,
    Model,
    Options,
    Problem,
    Vector,
    fit_estimator,
)
from benchmarks.peers import glum


def _with_numbers(folder: Path | None) -> Dataset:
    """Five factors, a year and three other numbers, which are stored in every row."""
    rng, n = np.random.default_rng(2), 300_000
    factors, effect = generated.one_hot(n, (4, 9, 25, 60, 200))
    numbers = np.c_[rng.integers(2005, 2025, n), rng.lognormal(0, 0.5, (n, 3))]
    effect += (numbers - numbers.mean(axis=0)) @ [0.03, 0.2, -0.1, 0.05]
    X = sparse.hstack([factors, numbers], "csr")
    return Dataset(X, 1.0 * rng.poisson(0.2 * np.exp(effect)), real=False)


def _factors(n_samples: int, levels: tuple[int, ...], folder: Path | None) -> Dataset:
    X, effect = generated.one_hot(n_samples, levels)
    return Dataset(X, 1.0 * np.random.default_rng(2).poisson(0.5 * np.exp(effect)), real=False)


def _load(folder: Path | None, loader: Loader, alpha: float, l1_ratio: float) -> Problem:
    data = loader(folder)
    parameters = {"alpha": alpha, "l1_ratio": l1_ratio, "drop_first": not alpha}
    return Problem(data, {"weights": data.weights, **parameters})


def as_frame(X: Any) -> Any:
    """Return the frame behind a CSR matrix that has one entry in each row for each column."""
    import pandas as pd

    features, values = (array.reshape(X.shape[0], -1).T for array in (X.indices, X.data))
    columns = [
        pd.Categorical(levels) if np.ptp(levels) else numbers
        for levels, numbers in zip(features, values, strict=True)
    ]
    return pd.DataFrame({f"x{j}": column for j, column in enumerate(columns)})


def _in_frame(problem: Problem) -> Any:
    return as_frame(problem.data.X)


def objective(problem: Problem, model: Model) -> float:
    """Return half the mean deviance, plus the penalty."""
    X, y, _, weights = problem.data
    coef, given = np.ravel(model[0]), problem.parameters
    if given["drop_first"]:
        features = X.indices.reshape(len(y), -1)
        X = X[:, np.delete(np.arange(X.shape[1]), features.min(0)[np.ptp(features, 0) > 0])]
    means = np.exp(np.maximum(X @ coef + model[1], -700))
    penalty = given["l1_ratio"] * np.abs(coef).sum() + (1 - given["l1_ratio"]) * coef @ coef / 2
    misfit = mean_poisson_deviance(y, means, sample_weight=weights) / 2
    return float(misfit + given["alpha"] * penalty)


def _fit_ours(X: Any, y: Vector, **parameters: Any) -> Model:
    with warnings.catch_warnings():
        # Some levels of the real portfolios have no claim.
        warnings.filterwarnings("ignore", ".*no minimum exists")
        return fit_estimator("cdlearn.ParallelCDGLM", X, y, family="poisson", **parameters)


def _glum_options(problem: Problem) -> list[Options]:
    """All but L-BFGS form a dense Hessian."""
    descent = [{"solver": "irls-cd"}, {"solver": "irls-cd", "hessian_approx": 0.1}]
    if problem.parameters["l1_ratio"]:
        return descent
    if problem.data.X.shape[1] > glum.MOST_FEATURES:
        return [{"solver": "lbfgs"}]
    # Least squares may fail on aliased levels, where there is no penalty.
    return [
        {"solver": "irls-ls"},
        {"solver": "lbfgs"},
        *descent * (not problem.parameters["alpha"]),
    ]


def _case(name: str, loader: Loader, alpha: float, l1_ratio: float) -> Case:
    return Case(name, partial(_load, loader=loader, alpha=alpha, l1_ratio=l1_ratio))


FRAMES = Family(
    name="frames",
    cases=[
        _case("fremtpl2/l1", datasets.fremtpl2, 1e-4, 1),
        _case("fremtpl2/l2", datasets.fremtpl2, 1e-4, 0),
        _case("fremtpl2/unpenalised", datasets.fremtpl2, 0, 0),
        _case("car_claims/l1", datasets.car_claims, 1e-4, 1),
        _case("with_numbers/l2", _with_numbers, 1e-4, 0),
        _case("30_factors/l1", partial(_factors, 200_000, (3, 8, 20) * 10), 1e-4, 1),
        _case("100k_levels/l2", partial(_factors, 500_000, (100_000, 50, 10, 4)), 1e-5, 0),
    ],
    objective=objective,
    accuracy=1e-6,
    entrants=[
        Entrant(OURS, _fit_ours, layout=_in_frame),
        replace(
            glum.GLUM,
            fit=partial(glum.fit, family="poisson", max_iter=1000),
            options=_glum_options,
            layout=_in_frame,
            prepare=None,
            digits=4,
        ),
    ],
    target=(3, 3),
)
