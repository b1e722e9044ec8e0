"""Sparse linear systems without an intercept, with and without a solution."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from benchmarks import datasets
from benchmarks.family import (
    NO_LIMIT,
    OURS,
    Case,
    Entrant,
    Family,
    Model,
    Options,
    Problem,
    Vector,
    estimator,
)

COMMONEST = 2000


def objective(problem: Problem, model: Model) -> float:
    """Return the squared residual as a share of y'y."""
    X, y = problem.data[:2]
    return float(np.sum((y - X @ model[0]) ** 2) / np.sum(y**2))


def consistent_system(text: datasets.Dataset, n_columns: int = COMMONEST) -> datasets.Dataset:
    """Return the commonest columns, with y their product with a Gaussian vector."""
    X = text.X[:, np.sort(np.argsort(-text.X.getnnz(axis=0), kind="stable")[:n_columns])]
    return text._replace(X=X, y=X @ np.random.default_rng(0).standard_normal(X.shape[1]))


def _text_case(loader: Callable[[Path | None], datasets.Dataset]) -> Case:
    return Case(
        f"{loader.__name__}-{COMMONEST}",
        lambda folder: Problem(consistent_system(loader(folder))),
        error=lambda objective, best: objective**0.5,
    )


def _generated_survey(reach: int) -> datasets.Dataset:
    """Noisy measurements of five unknowns each; a short reach makes them ill-conditioned."""
    rng = np.random.default_rng(0)
    n, p = 1850, 712
    columns = (np.arange(n)[:, None] * p // n + rng.integers(reach, size=(n, 5))) % p
    values = rng.standard_normal((n, 5))
    values -= 0.99 * values.mean(axis=1, keepdims=True)
    X = sparse.csr_matrix((values.ravel(), (np.repeat(np.arange(n), 5), columns.ravel())), (n, p))
    return datasets.Dataset(X, X @ rng.standard_normal(p) + rng.normal(0, 1e-3, n), real=False)


def _survey_case(name: str, reach: int) -> Case:
    return Case(
        name,
        lambda folder: Problem(datasets.stored(folder, f"hb_{name}") or _generated_survey(reach)),
    )


def _fit_scipy(method: str, X: Any, y: Vector, *, tol: float, scaled: bool) -> Model:
    units = np.ones(X.shape[1])
    if scaled:
        units = 1 / np.sqrt(np.bincount(X.indices, X.data**2, X.shape[1]))
        X = sparse.csr_matrix((X.data * units[X.indices], X.indices, X.indptr), X.shape)
    limit = {"iter_lim" if method == "lsqr" else "maxiter": NO_LIMIT}
    return units * getattr(linalg, method)(X, y, atol=tol, btol=tol, conlim=0, **limit)[0], 0.0


def _scipy_options(problem: Problem) -> list[Options]:
    # Scaling the columns loses the smallest norm, which the residual does not show.
    return [{"scaled": True}, {"scaled": False}]


LINEAR_SYSTEMS = Family(
    name="linear_systems",
    cases=[
        _survey_case("well1850", 30),
        _survey_case("illc1850", 8),
        _text_case(datasets.imdb),
        _text_case(datasets.reuters),
    ],
    objective=objective,
    accuracy=1e-6,
    entrants=[
        Entrant(OURS, estimator("cdlearn.KaczmarzRegressor", fit_intercept=False)),
        *(
            Entrant(method, partial(_fit_scipy, method), package="scipy", options=_scipy_options)
            for method in ("lsqr", "lsmr")
        ),
    ],
    target=(2.5, 1),
)
