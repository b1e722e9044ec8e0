"""The Lasso with an intercept, at one alpha."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from joblib import cpu_count
from numpy.typing import NDArray
from scipy import sparse

from benchmarks import datasets
from benchmarks.family import OURS, Case, Entrant, Family, Options, Problem, estimator

Vector = NDArray[np.float64]
Model = tuple[Vector, float]  # coefficients and intercept

NO_LIMIT = 10**6  # epochs


def alpha_max(X: Any, y: Vector) -> float:
    """Return the smallest alpha at which the Lasso with an intercept is empty."""
    return float(np.abs(X.T @ (y - y.mean())).max() / len(y))


def objective(problem: Problem, model: Model) -> float:
    """Return r'r/2n + alpha |w|_1."""
    coef, intercept = model
    residual = problem.data.y - problem.data.X @ coef - intercept
    penalty = problem.parameters["alpha"] * np.abs(coef).sum()
    return float(np.mean(residual**2) / 2 + penalty)


def lasso_case(
    loader: Callable[[Path | None], datasets.Dataset],
    divisor: int,
    csr: bool = False,
    share: float = 1,
) -> Case:
    """Return the case at alpha = share * alpha_max / divisor, in CSC unless `csr`."""

    def load(folder: Path | None) -> Problem:
        data = loader(folder)
        alpha = share * alpha_max(data.X, data.y) / divisor
        if sparse.issparse(data.X) and not csr:
            data = data._replace(X=data.X.tocsc())
        return Problem(data, {"alpha": alpha})

    return Case(f"{loader.__name__}/{divisor}{'-csr' if csr else ''}", load)


def adelie_path(
    X: Any, y: Vector, alphas: Vector, n_threads: int, glm: Any = None, **options: Any
) -> Any:
    """Return adelie's state after a path; of least squares, unless there is a `glm`."""
    import adelie

    view = adelie.matrix.sparse if sparse.issparse(X) else adelie.matrix.dense
    return adelie.grpnet(
        view(X, n_threads=n_threads),
        glm or adelie.glm.gaussian(y),
        lmda_path=alphas,
        max_iters=100 * NO_LIMIT,
        n_threads=n_threads,
        early_exit=False,
        progress_bar=False,
        **options,
    )


def fit_adelie(
    X: Any, y: Vector, *, alpha: float, alpha_ratio: float, n_alphas: int, **options: Any
) -> Model:
    """Fit by a short path down to alpha."""
    state = adelie_path(X, y, alpha * np.geomspace(alpha_ratio, 1, n_alphas + 1)[1:], **options)
    return state.betas[-1].toarray().ravel(), state.intercepts[-1]


def adelie_options(problem: Problem, ratio: float | None = None) -> list[Options]:
    """adelie screens along a path. It is told where that starts, free of charge."""
    ratio = ratio or alpha_max(problem.data.X, problem.data.y) / problem.parameters["alpha"]
    return [
        {"alpha_ratio": round(ratio), "n_alphas": n_alphas, "n_threads": n_threads}
        for n_alphas in (5, 1, 10)
        for n_threads in (cpu_count(), 1)
    ]


def celer_options(problem: Problem) -> list[Options]:
    return [{"prune": True}, {"prune": False}]


def skglm_options(problem: Problem) -> list[Options]:
    return [{"ws_strategy": "subdiff"}, {"ws_strategy": "fixpoint"}]


def _sklearn_options(problem: Problem) -> list[Options]:
    X = problem.data.X
    gram_fits = not sparse.issparse(X) and X.shape[1] <= 10_000
    tall = X.shape[0] > X.shape[1]
    likely = gram_fits and tall
    settings = [(likely, "cyclic"), (likely, "random")]
    if gram_fits:
        settings.append((not likely, "cyclic"))
    return [{"precompute": g, "selection": order, "random_state": 0} for g, order in settings]


LASSO = Family(
    name="lasso",
    cases=[
        lasso_case(datasets.imdb, 20),
        lasso_case(datasets.imdb, 200),
        lasso_case(datasets.imdb, 20, csr=True),
        lasso_case(datasets.imdb, 200, csr=True),
        lasso_case(datasets.leukemia, 100),
        lasso_case(datasets.fashion, 100),
        lasso_case(datasets.riboflavin, 100),
        lasso_case(datasets.gasoline, 1000),
    ],
    objective=objective,
    accuracy=1e-6,
    entrants=[
        Entrant(OURS, estimator("cdlearn.ParallelCDLasso")),
        Entrant("adelie", fit_adelie, options=adelie_options),
        Entrant(
            "skglm",
            estimator("skglm.Lasso", max_iter=1000, max_epochs=NO_LIMIT),
            options=skglm_options,
            compiles=True,
        ),
        Entrant(
            "celer",
            estimator("celer.Lasso", max_iter=1000, max_epochs=NO_LIMIT),
            options=celer_options,
        ),
        Entrant(
            "scikit-learn",
            estimator("sklearn.linear_model.Lasso", max_iter=NO_LIMIT),
            options=_sklearn_options,
        ),
    ],
    target=(5, 2),
)
