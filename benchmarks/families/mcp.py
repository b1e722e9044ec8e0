"""Least squares with the MCP penalty and an intercept, at equal stationarity."""

from pathlib import Path

import numpy as np

from benchmarks import datasets
from benchmarks.family import (
    OURS,
    Case,
    Entrant,
    Family,
    Loader,
    Model,
    Problem,
    by_columns,
    estimator,
)
from benchmarks.peers.scikit import LIMITS, skglm_options
from benchmarks.penalised import alpha_max

CONCAVITY = 3


def stationarity(problem: Problem, model: Model) -> float:
    """Return the largest distance from a slope to the penalty's subdifferential, over alpha."""
    w, alpha, (X, y) = np.ravel(model[0]), problem.parameters["alpha"], problem.data[:2]
    residual = y - X @ w - model[1]
    correlation, slope = X.T @ residual / len(y), np.maximum(alpha - np.abs(w) / CONCAVITY, 0)
    distances = np.where(
        w == 0, np.abs(correlation) - alpha, np.abs(correlation - np.sign(w) * slope)
    )
    return float(max(distances.max(), abs(residual.mean())) / alpha)


def _case(loader: Loader, divisor: int, is_scaled: bool = False) -> Case:
    def load(folder: Path | None) -> Problem:
        from sklearn.preprocessing import scale

        data = loader(folder)
        X = by_columns(scale(data.X, with_mean=False) if is_scaled else data.X)
        return Problem(data._replace(X=X), {"alpha": alpha_max(X, data.y) / divisor})

    name = f"{loader.__name__}/{divisor}{'-scaled' if is_scaled else ''}"
    return Case(name, load, error=lambda distance, best: distance)


MCP = Family(
    name="mcp",
    cases=[
        _case(datasets.leukemia, 20),
        _case(datasets.leukemia, 100),
        _case(datasets.reuters, 20),
        _case(datasets.reuters, 100, is_scaled=True),
    ],
    objective=stationarity,
    accuracy=1e-4,
    entrants=[
        Entrant(OURS, estimator("cdlearn.NonconvexCDRegressor", concavity=CONCAVITY)),
        Entrant(
            "skglm",
            estimator("skglm.MCPRegression", gamma=CONCAVITY, **LIMITS),
            options=skglm_options,
            digits=6,
        ),
    ],
    target=(2, 1),
)
