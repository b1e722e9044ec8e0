"""A Lasso path of 100 alphas down to a hundredth of the first, and 5-fold CV on that grid."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from joblib import cpu_count
from scipy import sparse
from sklearn.model_selection import KFold

from benchmarks import datasets
from benchmarks.families.lasso import NO_LIMIT, Vector, adelie_path, celer_options, objective
from benchmarks.family import OURS, Case, Entrant, Family, Options, Problem

N_ALPHAS, SPAN = 100, 1e-2


def _case(loader: Callable[[Path | None], datasets.Dataset], has_intercept: bool) -> Case:
    def load(folder: Path | None) -> Problem:
        X, y, real = loader(folder)
        top = float(np.abs(X.T @ (y - has_intercept * y.mean())).max() / len(y))
        data = datasets.Dataset(X.tocsc() if sparse.issparse(X) else X, y, real)
        return Problem(data, {"top": top})

    return Case(loader.__name__, load)


def _alphas(top: float) -> Vector:
    return top * np.geomspace(1, SPAN, N_ALPHAS)


def path_objective(problem: Problem, coefs: Any) -> float:
    """Return the sum over the path of r'r/2n + alpha |w|_1."""
    coefs = sparse.csc_matrix(coefs)
    fitted = problem.data.X @ coefs
    fitted = fitted.toarray() if sparse.issparse(fitted) else fitted
    penalties = _alphas(**problem.parameters) @ np.ravel(abs(coefs).sum(axis=0))
    return float(np.mean((problem.data.y[:, None] - fitted) ** 2, axis=0).sum() / 2 + penalties)


def _fit_path(module: str, X: Any, y: Vector, *, top: float, **options: Any) -> Any:
    return import_module(module).lasso_path(X, y, alphas=_alphas(top), **options)[1]


def _fit_celer(X: Any, y: Vector, *, top: float, **options: Any) -> Any:
    from celer import celer_path

    limits = {"max_iter": 1000, "max_epochs": NO_LIMIT}
    return celer_path(X, y, "lasso", alphas=_alphas(top), **limits, **options)[1]


def _fit_adelie(X: Any, y: Vector, *, top: float, **options: Any) -> Any:
    return adelie_path(X, y, _alphas(top), intercept=False, **options).betas.T


def _threads(problem: Problem) -> list[Options]:
    return [{"n_threads": n_threads} for n_threads in (cpu_count(), 1)]


PATH = Family(
    name="path",
    cases=[_case(datasets.imdb, False), _case(datasets.leukemia, False)],
    objective=path_objective,
    accuracy=1e-6,
    entrants=[
        Entrant(OURS, partial(_fit_path, "cdlearn")),
        Entrant("adelie", _fit_adelie, options=_threads),
        Entrant("celer", _fit_celer, options=celer_options),
        Entrant("scikit-learn", partial(_fit_path, "sklearn.linear_model", max_iter=NO_LIMIT)),
    ],
    target=(3, 1.5),
)


def refit_error(problem: Problem, model: tuple[float, Vector, float]) -> float:
    """Return the final model's objective over the least possible at the alpha that it chose."""
    from cdlearn import ParallelCDLasso

    at_alpha = Problem(problem.data, {"alpha": model[0]})
    exact = ParallelCDLasso(model[0], tol=1e-9).fit(*problem.data[:2])
    return objective(at_alpha, model[1:]) / objective(at_alpha, (exact.coef_, exact.intercept_))


def _fit_search(path: str, X: Any, y: Vector, *, top: float, **options: Any) -> Any:
    module, name = path.rsplit(".", 1)
    folds = KFold(5, shuffle=True, random_state=0)
    model = getattr(import_module(module), name)(alphas=_alphas(top), cv=folds, **options).fit(X, y)
    return model.alpha_, model.coef_, model.intercept_


CROSS_VALIDATION = Family(
    name="cross_validation",
    cases=[_case(datasets.imdb, True), _case(datasets.leukemia, True)],
    objective=refit_error,
    accuracy=1e-6,
    entrants=[
        Entrant(OURS, partial(_fit_search, "cdlearn.ParallelCDLassoCV")),
        Entrant(
            "scikit-learn",
            partial(_fit_search, "sklearn.linear_model.LassoCV", max_iter=NO_LIMIT, n_jobs=-1),
        ),
    ],
    target=(5, 3),
    is_slow=True,
)
