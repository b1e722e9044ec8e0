"""A Lasso path of 100 alphas down to a hundredth of the first, with no intercept."""

from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import datasets
from benchmarks.family import (
    NO_LIMIT,
    OURS,
    Case,
    Entrant,
    Family,
    Loader,
    Problem,
    Vector,
    by_columns,
)
from benchmarks.peers import adelie, glmnet, scikit


def _case(loader: Loader) -> Case:
    def load(folder: Path | None) -> Problem:
        data = loader(folder)
        top = np.abs(data.X.T @ data.y).max() / len(data.y)
        alphas = top * np.geomspace(1, 1e-2, 100)
        return Problem(data._replace(X=by_columns(data.X)), {"alphas": alphas})

    return Case(loader.__name__, load)


def objective(problem: Problem, coefs: Any) -> float:
    """Return the sum over the path of r'r/2n + alpha |w|_1."""
    coefs = sparse.csc_matrix(coefs)
    fitted = problem.data.X @ coefs
    fitted = fitted.toarray() if sparse.issparse(fitted) else fitted
    penalties = problem.parameters["alphas"] @ np.ravel(abs(coefs).sum(axis=0))
    return float(np.mean((problem.data.y[:, None] - fitted) ** 2, axis=0).sum() / 2 + penalties)


def _fit_path(module: str, X: Any, y: Vector, **options: Any) -> Any:
    return import_module(module).lasso_path(X, y, **options)[1]


def _fit_celer(X: Any, y: Vector, **options: Any) -> Any:
    from celer import celer_path

    return celer_path(X, y, "lasso", **scikit.LIMITS, **options)[1]


PATH = Family(
    name="path",
    cases=[_case(datasets.imdb), _case(datasets.leukemia)],
    objective=objective,
    accuracy=1e-6,
    entrants=[
        Entrant(OURS, partial(_fit_path, "cdlearn"), digits=4),
        replace(glmnet.GLMNET, fit=glmnet.fit_path, options=glmnet.methods),
        replace(adelie.ADELIE, fit=adelie.fit_path, options=lambda problem: [{}]),
        replace(scikit.CELER, fit=_fit_celer, options=scikit.celer_options),
        Entrant(
            "scikit-learn", partial(_fit_path, "sklearn.linear_model", max_iter=NO_LIMIT), digits=4
        ),
    ],
    target=(3, 1.5),
)
