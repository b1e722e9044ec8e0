"""Ridge regression with an intercept."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import datasets
from benchmarks.families.lasso import NO_LIMIT, Model
from benchmarks.family import OURS, Case, Entrant, Family, Options, Problem, estimator


def objective(problem: Problem, model: Model) -> float:
    """Return r'r + alpha w'w."""
    coef, intercept = model
    residual = problem.data.y - problem.data.X @ coef - intercept
    return float(np.sum(residual**2) + problem.parameters["alpha"] * np.sum(coef**2))


def _case(loader: Callable[[Path | None], datasets.Dataset], alpha: float) -> Case:
    return Case(
        f"{loader.__name__}-{alpha:g}", lambda folder: Problem(loader(folder), {"alpha": alpha})
    )


def by_rows(X: Any) -> Any:
    """Return X in the layout that a method over rows reads."""
    return X if sparse.issparse(X) else np.ascontiguousarray(X)


def _sklearn_options(problem: Problem) -> list[Options]:
    direct = [] if sparse.issparse(problem.data.X) else ["cholesky"]
    return [{"solver": solver} for solver in (*direct, "lsqr", "sparse_cg")]


RIDGE = Family(
    name="ridge",
    cases=[
        _case(datasets.imdb, 1.0),
        _case(datasets.imdb, 0.1),
        _case(datasets.reuters, 1.0),
        _case(datasets.reuters, 0.1),
        _case(datasets.fashion, 1.0),
    ],
    objective=objective,
    accuracy=1e-6,
    entrants=[
        Entrant(OURS, estimator("cdlearn.DualCDRidge"), layout=by_rows),
        Entrant(
            "scikit-learn",
            estimator("sklearn.linear_model.Ridge", max_iter=NO_LIMIT),
            options=_sklearn_options,
        ),
    ],
    target=(2, 1.2),
)
