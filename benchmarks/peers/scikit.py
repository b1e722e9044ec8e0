"""scikit-learn, and the libraries with its interface: skglm, celer and scikit-survival."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.family import (
    NO_LIMIT,
    Entrant,
    Model,
    Options,
    Problem,
    Vector,
    by_columns,
    by_rows,
    fit_estimator,
    in_columns,
)
from benchmarks.penalised import Spec

MOST_FEATURES_FOR_GRAM = 10_000
LIMITS = {"max_iter": 1000, "max_epochs": NO_LIMIT}


def _sklearn_layout(problem: Problem) -> Any:
    spec, X = problem.parameters["spec"], problem.data.X
    is_logistic = spec.loss in ("binomial", "multinomial")
    return (
        by_rows(X) if is_logistic or (sparse.issparse(X) and not spec.l1_ratio) else by_columns(X)
    )


def _fit_sklearn(X: Any, y: Vector, *, spec: Spec, **options: Any) -> Model:
    strength = spec.alpha * len(y)
    if spec.loss in ("binomial", "multinomial"):
        name = "LogisticRegression"
        options |= {"C": 1 / strength, "l1_ratio": spec.l1_ratio, "random_state": 0}
    elif spec.l1_ratio:
        name = "MultiTaskElasticNet" if spec.loss == "multitask" else "ElasticNet"
        options |= {"alpha": spec.alpha, "l1_ratio": spec.l1_ratio, "random_state": 0}
    elif spec.alpha:
        name, options["alpha"] = "Ridge", strength
    else:  # its tol would be a cut-off for singular values
        path = "sklearn.linear_model.LinearRegression"
        return fit_estimator(path, X, y, positive=spec.positive)
    path = f"sklearn.linear_model.{name}"
    return fit_estimator(path, X, y, max_iter=NO_LIMIT, **options)


def descent_options(problem: Problem) -> list[Options]:
    """Return the settings of scikit-learn's coordinate descent, the likeliest first."""
    X = problem.data.X
    gram_fits = not sparse.issparse(X) and X.shape[1] <= MOST_FEATURES_FOR_GRAM
    likely = gram_fits and X.shape[0] > X.shape[1]
    settings = [(likely, "cyclic"), (likely, "random"), *[(not likely, "cyclic")] * gram_fits]
    return [{"precompute": gram, "selection": order} for gram, order in settings]


def logistic_options(problem: Problem) -> list[Options]:
    """Return the solvers that take this logistic problem, the likeliest first."""
    spec, X = problem.parameters["spec"], problem.data.X
    solvers = ["saga"] if spec.l1_ratio else ["newton-cg", "lbfgs"]
    if not spec.l1_ratio:
        solvers += ["newton-cholesky"] * (X.shape[1] <= 1000) + ["saga"]
    options: list[Options] = [{"solver": solver} for solver in solvers]
    if spec.loss == "binomial" and spec.l1_ratio in (0, 1):
        # It penalises its intercept, less so the larger its constant feature is.
        more = [{"solver": "liblinear", "intercept_scaling": size} for size in (1e4, 1e2)]
        options = more + options if spec.l1_ratio else options + more
    return options


def _sklearn_options(problem: Problem) -> list[Options]:
    spec = problem.parameters["spec"]
    if spec.group_size > 1 or spec.loss in ("poisson", "gamma", "tweedie", "cox"):
        return []
    if spec.loss in ("binomial", "multinomial"):
        return logistic_options(problem)
    if spec.loss == "multitask":
        return [{"selection": "cyclic"}, {"selection": "random"}]
    if spec.l1_ratio:
        return descent_options(problem)
    if not spec.alpha:
        return [{"tol": 0}]
    direct = [{"solver": "cholesky", "tol": 0}] * (not sparse.issparse(problem.data.X))
    return [*direct, {"solver": "lsqr"}, {"solver": "sparse_cg"}]


def _fit_least_squares(package: str, X: Any, y: Vector, *, spec: Spec, **options: Any) -> Model:
    """celer and skglm name these estimators alike."""
    options |= {"alpha": spec.alpha * spec.group_size**0.5, **LIMITS}
    name = "MultiTaskLasso" if spec.loss == "multitask" else "Lasso"
    if spec.group_size > 1:
        name, options["groups"] = "GroupLasso", spec.group_size
    elif spec.l1_ratio < 1:
        name, options["l1_ratio"] = "ElasticNet", spec.l1_ratio
    return fit_estimator(f"{package}.{name}", X, y, **options)


def _is_least_squares(problem: Problem) -> bool:
    spec = problem.parameters["spec"]
    is_single = spec.loss == "gaussian" and problem.data.y.ndim == 1
    return spec.l1_ratio > 0 and (is_single or spec.loss == "multitask")


def celer_options(problem: Problem) -> list[Options]:
    """Return celer's two ways to grow a working set."""
    return [{"prune": True}, {"prune": False}]


def _celer_options(problem: Problem) -> list[Options]:
    # Its logistic model has no intercept, and its multi-task one fails on scikit-learn 1.9.
    return celer_options(problem) * (_is_least_squares(problem) and problem.data.y.ndim == 1)


def skglm_options(problem: Problem) -> list[Options]:
    """Return skglm's two ways to rank features."""
    return [{"ws_strategy": "subdiff"}, {"ws_strategy": "fixpoint"}]


def _fit_skglm(X: Any, y: Vector, *, spec: Spec, tol: float, **options: Any) -> Model:
    from skglm import datafits, penalties, solvers
    from skglm.utils.data import grp_converter

    if spec.loss in ("gaussian", "multitask"):
        return _fit_least_squares("skglm", X, y, spec=spec, tol=tol, **options)
    strengths = {"alpha": spec.alpha, "l1_ratio": spec.l1_ratio, "tol": tol, "max_iter": 1000}
    if spec.loss == "cox":
        return fit_estimator("skglm.CoxEstimator", X, y, method="breslow", **strengths)
    if spec.group_size > 1:
        members, starts = grp_converter(spec.group_size, X.shape[1])
        weights = np.full(len(starts) - 1, spec.group_size**0.5)
        parts = {
            "datafit": datafits.LogisticGroup(starts, members),
            "penalty": penalties.WeightedGroupL2(spec.alpha, weights, starts, members),
            "solver": solvers.GroupProxNewton(tol=tol, max_iter=1000, fit_intercept=True),
        }
    elif spec.loss == "binomial":
        return fit_estimator("skglm.SparseLogisticRegression", X, y, **strengths)
    else:
        parts = {
            "datafit": datafits.Poisson() if spec.loss == "poisson" else datafits.Gamma(),
            "penalty": penalties.L1(spec.alpha),
            "solver": solvers.ProxNewton(tol=tol, max_iter=1000, fit_intercept=True),
        }
    return fit_estimator("skglm.GeneralizedLinearEstimator", X, y, **parts)


def _skglm_options(problem: Problem) -> list[Options]:
    spec = problem.parameters["spec"]
    if _is_least_squares(problem):
        return skglm_options(problem)
    has_loss = spec.loss in ("binomial", "poisson", "gamma", "cox")
    return [{}] * (has_loss and spec.l1_ratio > 0 and spec.weights is None)


def _as_survival(X: Any, y: Vector) -> tuple[Any, Any]:
    outcomes = np.rec.fromarrays([y[:, 1] > 0, y[:, 0]], names=["event", "time"])
    return by_columns(X.toarray() if sparse.issparse(X) else X), outcomes


def _fit_coxnet(X: Any, y: Any, *, spec: Spec, n_alphas: int, tol: float) -> Model:
    path = "sksurv.linear_model.CoxnetSurvivalAnalysis"
    settings = {"l1_ratio": spec.l1_ratio, "tol": tol, "max_iter": 100 * NO_LIMIT}
    return fit_estimator(path, X, y, alphas=spec.path(n_alphas), **settings)[0][:, -1], 0.0


def _coxnet_options(problem: Problem) -> list[Options]:
    return [{"n_alphas": n} for n in (50, 7, 1, 20)] * (problem.parameters["spec"].loss == "cox")


SCIKIT_LEARN = Entrant(
    "scikit-learn",
    _fit_sklearn,
    options=_sklearn_options,
    layout=_sklearn_layout,
    digits=4,
    threads="pools",
)
SKGLM = Entrant("skglm", _fit_skglm, options=_skglm_options, layout=in_columns, digits=5)
CELER = Entrant(
    "celer",
    partial(_fit_least_squares, "celer"),
    options=_celer_options,
    layout=in_columns,
    digits=5,
)
SCIKIT_SURVIVAL = Entrant(
    "scikit-survival", _fit_coxnet, options=_coxnet_options, prepare=_as_survival, digits=8
)
