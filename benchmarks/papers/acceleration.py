"""What momentum gains with a known modulus of strong convexity, with restarts, and with neither.

Algorithms 4 and 5 of Wright, "Coordinate Descent Algorithms"; Fercoq and Richtarik,
"Accelerated, Parallel and Proximal Coordinate Descent"; and Fercoq and Qu, "Restarting the
Accelerated Coordinate Descent Method with a Rough Strong Convexity Estimate".
"""

from typing import Any

import numpy as np

from benchmarks.papers.comparison import Run, fit_quietly, median_run, report, run_to_tol
from cdlearn import KaczmarzRegressor, ParallelCDLasso
from cdlearn.datasets import make_quadratic

MOST_EPOCHS = 5000
COMMON = {"fit_intercept": False, "sampling": "uniform", "max_iter": MOST_EPOCHS}
METHODS = ("plain", "no restart", "known modulus", "restart 2", "restart 10")


def _settings(method: str, vectors: Any, seed: int) -> dict[str, Any]:
    """The rows of `vectors` are the coordinates. A modulus is in the norm of their lengths."""
    if method == "plain":
        return {**COMMON, "random_state": seed, "solver": "plain"}
    options: dict[str, Any] = {"restart": {"restart 2": 2, "restart 10": 10}.get(method)}
    if method == "known modulus":
        units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        options["strong_convexity"] = max(np.linalg.eigvalsh(units @ units.T)[0], 0)
    return {**COMMON, "random_state": seed, "solver": "accelerated", "solver_options": options}


def _run_to_zero(model: Any, X: Any, y: Any) -> Run:
    history = fit_quietly(model, X, y).history_
    run = Run.until(1e-12, history["epoch"], history["objective"] / history["objective"][0])
    is_stalled = run.failure and model.stop_reason_ == "stalled"
    return run._replace(failure="stalls") if is_stalled else run


def quadratic(method: str, seed: int) -> Run:
    """Minimise a quadratic of condition number 1,000 to 1e-12 of its first value."""
    X, y, _ = make_quadratic(50, random_state=seed)
    return _run_to_zero(ParallelCDLasso(0, tol=1e-10, **_settings(method, X.T, seed)), X, y)


def linear_system(method: str, seed: int) -> Run:
    """Solve a Gaussian 50 x 60 system to a relative residual of 1e-6."""
    rng = np.random.RandomState(seed)
    X = rng.standard_normal((50, 60))
    y = X @ rng.standard_normal(60)
    return _run_to_zero(KaczmarzRegressor(tol=1e-7, **_settings(method, X, seed)), X, y)


def lasso(method: str, seed: int) -> Run:
    """Solve a 40 x 60 Lasso with correlations of 1/2, to a relative gap of 1e-8."""
    rng = np.random.RandomState(seed)
    X = rng.standard_normal((40, 60)) + rng.standard_normal((40, 1))
    y = X[:, :5] @ rng.standard_normal(5) + rng.standard_normal(40)
    alpha = 0.01 * np.abs(X.T @ y).max() / len(y)
    return run_to_tol(ParallelCDLasso(alpha, tol=1e-8, **_settings(method, X.T, seed)), X, y)


def reproduce(runs: int) -> None:
    """Print the table and draw the median runs."""
    ours = {
        run.__name__.replace("_", " "): [
            median_run([run(method, seed) for seed in range(runs)]) for method in METHODS
        ]
        for run in (quadratic, linear_system, lasso)
    }
    report("acceleration", "Acceleration", METHODS, ours)
