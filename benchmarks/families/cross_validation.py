"""Choosing alpha: by five folds along a path of 100 values, and for ridge by leaving one out."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import datasets, penalised
from benchmarks.family import (
    NO_LIMIT,
    OURS,
    Case,
    Entrant,
    Family,
    Loader,
    Options,
    Problem,
    Vector,
    construct,
)
from benchmarks.peers import glmnet, scikit
from benchmarks.penalised import Spec
from benchmarks.timing import Timed

N_FOLDS, N_ALPHAS = 5, 100
RIDGE_ALPHAS = np.geomspace(1e-2, 1e5, 30)


def grid(spec: Spec) -> Vector:
    """Return the alphas, from where the model is just empty down to that of `spec`."""
    return np.geomspace(spec.top, spec.alpha, N_ALPHAS)


def assign_folds(y: Vector) -> Any:
    """Deal the shuffled rows to the folds in turn, one sign of y after the other."""
    shuffled = np.random.default_rng(0).permutation(len(y))
    return np.argsort(shuffled[np.argsort(y[shuffled] > 0, kind="stable")]) % N_FOLDS


def splits(folds: Any) -> list[tuple[Any, Any]]:
    """Return the training and held-out rows of each fold."""
    return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(N_FOLDS)]


def _case(loader: Loader, divisor: int, loss: str = "gaussian", **settings: Any) -> Case:
    single = penalised.l1_case(loader, divisor, loss, **settings)

    def load(folder: Path | None) -> Problem:
        problem = single.load(folder)
        return replace(
            problem, parameters={**problem.parameters, "folds": assign_folds(problem.data.y)}
        )

    # On a few dozen rows, glmnet's curve is still moving at the family's tol.
    is_small = loader in (datasets.riboflavin_scaled, datasets.leukemia)
    return replace(single, load=load, rules={"referee_digits": 13} if is_small else {})


def curve(problem: Problem, losses: Vector) -> list[float]:
    """Return the mean over the folds of the held-out loss, which has a row for each alpha."""
    return np.mean(losses, axis=1).tolist()


def fit_ours(
    X: Any, y: Vector, *, spec: Spec, folds: Any, tol: float, n_jobs: int | None = None
) -> Vector:
    """Cross-validate and refit, and return the held-out losses."""
    shared = {"cv": splits(folds), "n_jobs": n_jobs}
    if spec.loss == "gaussian":
        return _fit_squares("cdlearn.ParallelCD", X, y, spec, tol=tol, **shared)
    path = "cdlearn.ParallelCDLogisticRegression"
    model = construct(path, l1_ratio=spec.l1_ratio, tol=tol, n_jobs=n_jobs)
    search = construct(
        "cdlearn.PathCV", estimator=model, values=grid(spec), scoring="neg_log_loss", **shared
    )
    results = search.fit(X, y).cv_results_
    return -np.transpose([results[f"split{k}_test_score"] for k in range(N_FOLDS)])


def _fit_squares(prefix: str, X: Any, y: Vector, spec: Spec, **options: Any) -> Vector:
    name, mix = (
        ("LassoCV", {}) if spec.l1_ratio == 1 else ("ElasticNetCV", {"l1_ratio": spec.l1_ratio})
    )
    return construct(prefix + name, alphas=grid(spec), **mix, **options).fit(X, y).mse_path_ / 2


def _fit_sklearn(
    X: Any, y: Vector, *, spec: Spec, folds: Any, n_threads: int, **options: Any
) -> Vector:
    options |= {"cv": splits(folds), "n_jobs": n_threads, "max_iter": NO_LIMIT, "random_state": 0}
    if spec.loss == "gaussian":
        return _fit_squares("sklearn.linear_model.", X, y, spec, **options)
    search = construct(
        "sklearn.linear_model.LogisticRegressionCV",
        Cs=1 / (grid(spec) * len(y) * (1 - 1 / N_FOLDS)),
        l1_ratios=[spec.l1_ratio],
        scoring="neg_log_loss",
        use_legacy_attributes=False,
        **options,
    )
    return -search.fit(X, y).scores_.reshape(N_FOLDS, N_ALPHAS).T


def _fit_glmnet(
    session: glmnet.Session, y: Vector, *, spec: Spec, folds: Any, tol: float, **options: Any
) -> Timed:
    options |= {"lambda": grid(spec), "alpha": spec.l1_ratio, "foldid": folds + 1}
    timed = session.call("cross_validate", spec.loss, tol, options)
    losses = np.array(
        [penalised.row_losses(spec.loss, y, eta) for eta in timed.result.reshape(N_ALPHAS, -1)]
    )
    return timed._replace(
        result=np.transpose([losses[:, rows].mean(axis=1) for _, rows in splits(folds)])
    )


def _glmnet_options(problem: Problem) -> list[Options]:
    return glmnet.methods(problem, problem.parameters["spec"].loss)


CROSS_VALIDATION = Family(
    name="cross_validation",
    cases=[
        _case(datasets.riboflavin_scaled, 100),
        _case(datasets.reuters, 1000),
        _case(datasets.autoregressive(1000, 3000, 0.8), 100),
        _case(datasets.reuters, 100, "binomial"),
        _case(datasets.leukemia, 100, "binomial"),
        _case(datasets.autoregressive(20_000, 100, 0.5, as_labels=True), 100, "binomial"),
        _case(datasets.riboflavin_scaled, 100, l1_ratio=0.2),
        _case(datasets.leukemia, 100, "binomial", l1_ratio=0.2),
    ],
    objective=curve,
    accuracy=1e-2,
    entrants=[
        Entrant(OURS, fit_ours),
        replace(
            glmnet.GLMNET, fit=_fit_glmnet, options=_glmnet_options, digits=5, threads="argument"
        ),
        replace(scikit.SCIKIT_LEARN, fit=_fit_sklearn, digits=2, threads="argument"),
    ],
    target=(5, 2),
    referee="glmnet",
    referee_digits=10,
)


def ridge_choice(problem: Problem, search: tuple[float, float, Vector, float]) -> list[float]:
    """Return the chosen alpha, its leave-one-out score, and the objective of the final model."""
    alpha, score, coef, intercept = search
    residual = problem.data.y - problem.data.X @ coef - intercept
    return [float(value) for value in (alpha, score, residual @ residual + alpha * coef @ coef)]


def _fit_ridge(path: str, X: Any, y: Vector, *, tol: float, **options: Any) -> Any:
    search = construct(path, alphas=RIDGE_ALPHAS, **options).fit(X, y)
    return search.alpha_, search.best_score_, search.coef_, search.intercept_


def _ridge_case(loader: Loader) -> Case:
    return Case(loader.__name__, lambda folder: Problem(loader(folder)))


RIDGE_ALPHA = Family(
    name="ridge_alpha",
    cases=[_ridge_case(datasets.fashion_10k), _ridge_case(datasets.leukemia)],
    objective=ridge_choice,
    accuracy=1e-6,
    entrants=[
        Entrant(
            OURS, partial(_fit_ridge, "cdlearn.DualCDRidgeCV"), options=lambda problem: [{"tol": 0}]
        ),
        Entrant(
            "scikit-learn",
            partial(_fit_ridge, "sklearn.linear_model.RidgeCV"),
            options=lambda problem: [{"gcv_mode": mode, "tol": 0} for mode in ("auto", "svd")],
            threads="pools",
        ),
    ],
    target=(2, 0.9),
    referee="scikit-learn",
)
