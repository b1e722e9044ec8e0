"""Libraries that are built for large jobs: Snap ML and Intel's extension for scikit-learn."""

import os
from typing import Any

import numpy as np

from benchmarks.family import (
    NO_LIMIT,
    Entrant,
    Model,
    Options,
    Problem,
    Vector,
    fit_estimator,
    in_columns,
    in_rows,
)


def _in_float32(X: Any, y: Vector) -> tuple[Any, Vector]:
    """Snap ML computes in nothing else."""
    return X.astype(np.float32), y


def _fit_snap(X: Any, y: Vector, *, C: float, n_threads: int, **options: Any) -> Model:
    name = "SupportVectorMachine" if "loss" in options else "LogisticRegression"
    if options.pop("l1_ratio", 0):
        options["penalty"] = "l1"
    options |= {"regularizer": 1 / C, "n_jobs": n_threads, "max_iter": 10_000, "random_state": 0}
    return np.ravel(fit_estimator(f"snapml.{name}", X, y, **options)[0]).astype(float), 0.0


def _snap(name: str, options: Any, layout: Any) -> Entrant:
    return Entrant(name, _fit_snap, "snapml", options, layout, _in_float32, 2, "argument")


SNAP_DUAL = _snap(
    "Snap ML", lambda problem: [{}] * (not problem.parameters.get("l1_ratio")), in_rows
)
SNAP_PRIMAL = _snap("Snap ML, primal", lambda problem: [{"dual": False}], in_columns)


def fit_intel(X: Any, y: Vector, *, tol: float, n_threads: int, **options: Any) -> Model:
    """Fit the extension's logistic regression."""
    options["tol"] = tol * len(y)  # it bounds the gradient of the summed loss, not the mean
    os.environ["SKLEARNEX_PREVIEW"] = "1"  # or newton-cg falls back on scikit-learn
    path = "sklearnex.linear_model.LogisticRegression"
    return fit_estimator(path, X, y, n_jobs=n_threads, max_iter=NO_LIMIT, **options)


def _intel_options(problem: Problem) -> list[Options]:
    # It hands sparse X to scikit-learn, and newton-cg too if there is no intercept.
    solvers = ["lbfgs", *["newton-cg"] * ("spec" in problem.parameters)]
    return [{"solver": solver} for solver in solvers] * isinstance(problem.data.X, np.ndarray)


INTEL = Entrant(
    "Intel's extension",
    fit_intel,
    package="scikit-learn-intelex",
    options=_intel_options,
    layout=in_rows,
    digits=4,
    threads="argument",
)
