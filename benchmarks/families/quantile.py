"""Median regression with an L1 penalty, against scikit-learn's linear programs."""

from pathlib import Path
from typing import Any

import numpy as np
from sklearn.preprocessing import scale

from benchmarks import datasets
from benchmarks.family import (
    OURS,
    Case,
    Entrant,
    Family,
    Model,
    Problem,
    Vector,
    estimator,
    in_columns,
)


def objective(problem: Problem, model: Model) -> float:
    """Return the mean pinball loss plus alpha times the sum of absolute weights."""
    coef, level = np.ravel(model[0]), problem.parameters["quantile"]
    r = problem.data.y - problem.data.X @ coef - model[1]
    loss = np.maximum(level * r, (level - 1) * r).mean()
    return float(loss + problem.parameters["alpha"] * np.abs(coef).sum())


def _ridership(n_days: int, n_features: int) -> datasets.Dataset:
    """Tall data with a few strong common factors and heavy-tailed noise."""
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((n_days, 4))
    X = factors @ rng.standard_normal((4, n_features)) + rng.normal(0, 0.3, (n_days, n_features))
    return datasets.Dataset(X, 2 * X[:, :5].sum(axis=1) + rng.standard_t(2, n_days), real=False)


def _chicago(folder: Path | None) -> Problem:
    data = datasets.stored(folder, "chicago_ridership") or _ridership(5698, 48)
    standardised = data._replace(X=np.asfortranarray(scale(data.X)))
    return Problem(standardised, {"alpha": 0.01, "quantile": 0.5})


def _reuters(folder: Path | None) -> Problem:
    return Problem(datasets.reuters(folder), {"alpha": 3e-4, "quantile": 0.5})


def _fit_highs(X: Any, y: Vector, *, tol: float, **parameters: Any) -> Model:
    """HiGHS solves the linear program to its own precision: `QuantileRegressor` has no `tol`."""
    from sklearn.linear_model import QuantileRegressor

    model = QuantileRegressor(**parameters).fit(X, y)
    return model.coef_, model.intercept_


QUANTILE = Family(
    name="quantile",
    cases=[Case("chicago/0.01", _chicago), Case("reuters/0.0003", _reuters)],
    objective=objective,
    accuracy=1e-4,
    entrants=[
        Entrant(
            OURS, estimator("cdlearn.CompositeCDRegressor", loss="quantile"), layout=in_columns
        ),
        Entrant(
            "scikit-learn",
            _fit_highs,
            options=lambda problem: [
                {"solver": solver, "tol": 0} for solver in ("highs-ipm", "highs")
            ],
            layout=in_columns,
        ),
    ],
    target=(10, 3),
)
