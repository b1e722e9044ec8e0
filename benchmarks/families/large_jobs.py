"""Single fits on up to a million rows, with no intercept, against the specialists in each."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import datasets
from benchmarks.families import linear_systems, svm
from benchmarks.family import (
    NO_LIMIT,
    OURS,
    Case,
    Entrant,
    Family,
    Loader,
    Model,
    Options,
    Problem,
    Vector,
    by_columns,
    by_rows,
    estimator,
    fit_estimator,
    in_rows,
)
from benchmarks.peers import liblinear, specialists


def logistic_objective(problem: Problem, model: Model) -> float:
    """Return C times the summed loss, plus |w|_1 or w'w/2."""
    coef, (X, y) = np.ravel(model[0]).astype(float), problem.data[:2]
    penalty = np.abs(coef).sum() if problem.parameters["l1_ratio"] else coef @ coef / 2
    return float(penalty + problem.parameters["C"] * np.logaddexp(0, -y * (X @ coef)).sum())


def _logistic_case(loader: Loader, l1_ratio: int, C: float, favourite: str) -> Case:
    def load(folder: Path | None) -> Problem:
        data, layout = loader(folder), by_columns if l1_ratio else by_rows
        return Problem(data._replace(X=layout(data.X)), {"l1_ratio": l1_ratio, "C": C})

    return Case(f"{loader.__name__}/binomial-L{2 - l1_ratio}-C={C:g}", load, favourite=favourite)


def _fit_logistic(X: Any, y: Vector, *, C: float, **options: Any) -> Model:
    path = "cdlearn.ParallelCDLogisticRegression"
    return fit_estimator(path, X, y, alpha=1 / (C * len(y)), fit_intercept=False, **options)


def _sklearn_options(problem: Problem) -> list[Options]:
    if problem.parameters["l1_ratio"]:
        return [{"solver": "liblinear"}, {"solver": "saga"}]
    solvers = ["lbfgs", "newton-cg", *["newton-cholesky"] * (problem.data.X.shape[1] <= 1000)]
    return [*({"solver": solver} for solver in solvers), {"solver": "liblinear", "dual": True}]


def quantile_objective(problem: Problem, model: Model) -> float:
    """Return the mean pinball loss plus alpha w'w/2."""
    coef, level = np.ravel(model[0]), problem.parameters["quantile"]
    r = problem.data.y - problem.data.X @ coef
    loss = np.maximum(level * r, (level - 1) * r).mean()
    return float(loss + problem.parameters["alpha"] * (coef @ coef) / 2)


def _fit_rehline(X: Any, y: Vector, *, alpha: float, quantile: float, **options: Any) -> Model:
    options |= {"loss": {"name": "QR", "qt": quantile}, "C": 1 / (alpha * len(y))}
    return fit_estimator("rehline.plqERM_Ridge", X, y, max_iter=NO_LIMIT, **options)


def _quantile_case(loader: Loader, level: float) -> Case:
    ours = estimator(
        "cdlearn.CompositeCDRegressor", loss="quantile", penalty="l2", fit_intercept=False
    )
    rehline = Entrant("ReHLine", _fit_rehline, "rehline", layout=in_rows, digits=3)
    return Case(
        f"{loader.__name__}/quantile={level:g}",
        lambda folder: Problem(loader(folder), {"alpha": 1e-3, "quantile": level}),
        rules={"objective": quantile_objective, "entrants": [Entrant(OURS, ours), rehline]},
    )


LARGE_JOBS = Family(
    name="large_jobs",
    cases=[
        _logistic_case(datasets.clicks, 0, 1, "Snap ML"),
        replace(
            svm.svm_case(datasets.clicks, "hinge", 1),
            rules={
                "objective": svm.objective,
                "entrants": [*svm.SVM.entrants, specialists.SNAP_DUAL],
            },
        ),
        _logistic_case(datasets.clicks, 1, 0.1, "LIBLINEAR"),
        _logistic_case(
            datasets.autoregressive(1_000_000, 100, 0.5, as_labels=True), 0, 1, "scikit-learn"
        ),
        Case(
            "wages/L2=0",
            lambda folder: Problem(datasets.wages(folder)),
            favourite="lsmr",
            rules={
                "objective": linear_systems.objective,
                "accuracy": 1e-6,
                "entrants": linear_systems.LINEAR_SYSTEMS.entrants,
            },
        ),
        _quantile_case(datasets.autoregressive(200_000, 50, 0.5), 0.9),
    ],
    objective=logistic_objective,
    accuracy=1e-4,
    entrants=[
        Entrant(OURS, _fit_logistic),
        specialists.SNAP_DUAL,
        liblinear.PLAIN_LOGISTIC,
        Entrant(
            "scikit-learn",
            estimator(
                "sklearn.linear_model.LogisticRegression",
                max_iter=NO_LIMIT,
                random_state=0,
                fit_intercept=False,
            ),
            options=_sklearn_options,
            layout=in_rows,
            threads="pools",
        ),
        replace(specialists.INTEL, fit=partial(specialists.fit_intel, fit_intercept=False)),
        specialists.SNAP_PRIMAL,
    ],
    target=(3, 1.2),
)
