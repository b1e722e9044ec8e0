"""L1 logistic regression, the group Lasso and MCP, each with an intercept."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import datasets
from benchmarks.families.lasso import (
    NO_LIMIT,
    Model,
    Vector,
    adelie_options,
    alpha_max,
    celer_options,
    fit_adelie,
    lasso_case,
    skglm_options,
)
from benchmarks.families.ridge import by_rows
from benchmarks.family import OURS, Case, Entrant, Family, Options, Problem, estimator

GROUP_SIZE, CONCAVITY = 5, 3
Loader = Callable[[Path | None], datasets.Dataset]


def _scores(problem: Problem, model: Model) -> Vector:
    return problem.data.X @ np.ravel(model[0]) + model[1]


def logistic_objective(problem: Problem, model: Model) -> float:
    """Return the mean log loss + alpha |w|_1."""
    loss = np.logaddexp(0, -problem.data.y * _scores(problem, model)).mean()
    return float(loss + problem.parameters["alpha"] * np.abs(model[0]).sum())


def _fit_liblinear(X: Any, y: Vector, *, alpha: float, **options: Any) -> Model:
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(C=1 / (alpha * len(y)), l1_ratio=1, solver="liblinear", **options)
    return model.set_params(max_iter=1000, random_state=0).fit(X, y).coef_, model.intercept_


def _liblinear_options(problem: Problem) -> list[Options]:
    # LIBLINEAR penalises its intercept, less so the larger its constant feature is.
    return [{"intercept_scaling": scaling} for scaling in (1e4, 1e2)]


def _fit_adelie_logistic(X: Any, y: Vector, *, tol: float, **options: Any) -> Model:
    import adelie

    glm = adelie.glm.binomial((y > 0).astype(float))
    return fit_adelie(X, y, glm=glm, tol=tol, irls_tol=tol, **options)


LOGISTIC = Family(
    name="logistic",
    # The logistic model is empty from half the Lasso's alpha_max.
    cases=[lasso_case(data, 100, share=0.5) for data in (datasets.imdb, datasets.leukemia)],
    objective=logistic_objective,
    accuracy=1e-6,
    entrants=[
        Entrant(OURS, estimator("cdlearn.ParallelCDLogisticRegression")),
        Entrant("adelie", _fit_adelie_logistic, options=lambda p: adelie_options(p, 100)),
        Entrant(
            "skglm",
            estimator("skglm.SparseLogisticRegression", max_iter=1000, max_epochs=NO_LIMIT),
            compiles=True,
        ),
        Entrant("LIBLINEAR", _fit_liblinear, "scikit-learn", False, _liblinear_options, by_rows),
    ],
    target=(3, 1.5),
)


def _group_norms(values: Vector) -> Vector:
    return np.linalg.norm(np.reshape(values, (-1, GROUP_SIZE)), axis=1)


def group_objective(problem: Problem, model: Model) -> float:
    """Return r'r/2n + alpha sqrt(5) times the sum of the groups' norms."""
    penalty = problem.parameters["alpha"] * GROUP_SIZE**0.5 * _group_norms(model[0]).sum()
    return float(np.mean((problem.data.y - _scores(problem, model)) ** 2) / 2 + penalty)


def _group_top(X: Any, y: Vector) -> float:
    return float(_group_norms(X.T @ (y - y.mean())).max() / len(y) / GROUP_SIZE**0.5)


def _group_case(loader: Loader, divisor: int) -> Case:
    def load(folder: Path | None) -> Problem:
        X, y, real = loader(folder)
        X = X[:, : X.shape[1] // GROUP_SIZE * GROUP_SIZE]
        X = X.tocsc() if sparse.issparse(X) else X
        return Problem(datasets.Dataset(X, y, real), {"alpha": _group_top(X, y) / divisor})

    return Case(f"{loader.__name__}/{divisor}", load)


def _fit_our_groups(X: Any, y: Vector, **parameters: Any) -> Model:
    groups = np.arange(X.shape[1]) // GROUP_SIZE
    return estimator("cdlearn.ParallelCDGroupLasso", groups=groups)(X, y, **parameters)


def _fit_adelie_groups(X: Any, y: Vector, **options: Any) -> Model:
    return fit_adelie(X, y, groups=np.arange(0, X.shape[1], GROUP_SIZE), **options)


def _adelie_group_options(problem: Problem) -> list[Options]:
    top = _group_top(problem.data.X, problem.data.y)
    return adelie_options(problem, round(top / problem.parameters["alpha"]))


def _fit_peer_groups(X: Any, y: Vector, *, alpha: float, path: str, **options: Any) -> Model:
    fit = estimator(path, groups=GROUP_SIZE, max_iter=1000, max_epochs=NO_LIMIT)
    return fit(X, y, alpha=alpha * GROUP_SIZE**0.5, **options)


def _on(path: str, options: Callable[[Problem], list[Options]]) -> Callable[..., list[Options]]:
    return lambda problem: [{"path": path, **choice} for choice in options(problem)]


GROUP = Family(
    name="group",
    cases=[_group_case(d, k) for d in (datasets.leukemia, datasets.reuters) for k in (20, 100)],
    objective=group_objective,
    accuracy=1e-6,
    entrants=[
        Entrant(OURS, _fit_our_groups),
        Entrant("adelie", _fit_adelie_groups, options=_adelie_group_options),
        Entrant("celer", _fit_peer_groups, options=_on("celer.GroupLasso", celer_options)),
        Entrant("skglm", _fit_peer_groups, "", True, _on("skglm.GroupLasso", skglm_options)),
    ],
    target=(2, 1),
)


def mcp_stationarity(problem: Problem, model: Model) -> float:
    """Return the largest distance from a slope to the penalty's subdifferential, over alpha."""
    w, alpha, (X, y, _) = np.ravel(model[0]), problem.parameters["alpha"], problem.data
    residual = y - _scores(problem, model)
    pull, slope = X.T @ residual / len(y), np.maximum(alpha - np.abs(w) / CONCAVITY, 0)
    distances = np.where(w == 0, np.abs(pull) - alpha, np.abs(pull - np.sign(w) * slope))
    return float(max(distances.max(), abs(residual.mean())) / alpha)


def _mcp_case(loader: Loader, divisor: int, is_scaled: bool = False) -> Case:

    def load(folder: Path | None) -> Problem:
        from sklearn.preprocessing import scale

        X, y, real = loader(folder)
        X = scale(X, with_mean=False) if is_scaled else X
        X = X.tocsc() if sparse.issparse(X) else X
        return Problem(datasets.Dataset(X, y, real), {"alpha": alpha_max(X, y) / divisor})

    name = f"{loader.__name__}/{divisor}{'-scaled' if is_scaled else ''}"
    return Case(name, load, error=lambda distance, best: distance)


MCP = Family(
    name="mcp",
    cases=[
        _mcp_case(datasets.leukemia, 20),
        _mcp_case(datasets.leukemia, 100),
        _mcp_case(datasets.reuters, 20),
        _mcp_case(datasets.reuters, 100, is_scaled=True),
    ],
    objective=mcp_stationarity,
    accuracy=1e-4,
    entrants=[
        Entrant(OURS, estimator("cdlearn.NonconvexCDRegressor", concavity=CONCAVITY)),
        Entrant(
            "skglm",
            estimator("skglm.MCPRegression", gamma=CONCAVITY, max_iter=1000, max_epochs=NO_LIMIT),
            options=skglm_options,
            compiles=True,
        ),
    ],
    target=(2, 1),
)
