"""Batch size, step rule and over-relaxation on a sparse Lasso.

Figures 1 and 2 of Salzo and Villa, "Parallel Random Block-Coordinate Forward-Backward
Algorithm: A Unified Convergence Analysis".
"""

import math
from functools import cache
from typing import Any

import numpy as np
from sklearn.linear_model import Lasso

from benchmarks.papers.comparison import Run, median_run, report
from cdlearn import ParallelCDLasso
from cdlearn.datasets import make_sparse_lasso

ACCURACY = 1e-6  # the gap, over the objective at w = 0

BATCH_SIZES = (1, 10, 50, 100, 500)
RELAXATIONS = (0.5, 1.0, 1.3, 1.5, 1.7, 1.9)
ETAS = (10, 100)  # non-zeros in a row


@cache
def _problem(eta: int) -> tuple[Any, Any, float]:
    X, y, _ = make_sparse_lasso(nonzeros_per_row=eta)
    return X, y, float(0.05 * np.abs(X.T @ y).max() / len(y))


@cache
def _optimum(eta: int) -> float:
    X, y, alpha = _problem(eta)
    coef = Lasso(alpha, fit_intercept=False, tol=1e-10, max_iter=100_000).fit(X, y).coef_
    return float(np.mean((y - X @ coef) ** 2) / 2 + alpha * np.abs(coef).sum())


def run(eta: int, step_rule: str, batch_size: int, relaxation: float, seed: int) -> Run:
    """Solve the problem with one stream of uniform batches."""
    X, y, alpha = _problem(eta)
    at_zero = np.mean(y**2) / 2
    model = ParallelCDLasso(
        alpha,
        fit_intercept=False,
        solver="plain",
        sampling="uniform",
        batch_size=batch_size,
        step_rule=step_rule,
        relaxation=relaxation,
        tol=ACCURACY * at_zero / _optimum(eta),  # tol is relative to the final objective
        max_iter=100_000,
        random_state=seed,
    ).fit(X, y)
    return Run(model.n_iter_, model.history_["epoch"], model.history_["gap"] / at_zero)


def reproduce(runs: int) -> None:
    """Print both tables and draw both figures."""

    def median(eta: int, rule: str, tau: int, delta: float) -> Run:
        # Under "descent" a run is long and varies little, so a third as many will do.
        seeds = range(math.ceil(runs / 3) if rule == "descent" and tau > 1 else runs)
        return median_run([run(eta, rule, tau, delta, seed) for seed in seeds])

    by_batch_size = {
        f"eta={eta}, {rule}": [median(eta, rule, tau, 1.0) for tau in BATCH_SIZES]
        for eta in ETAS
        for rule in ("eso_global", "descent")
    }
    by_relaxation = {
        f"eta={eta}, batch {tau}": [median(eta, "eso_global", tau, d) for d in RELAXATIONS]
        for eta in ETAS
        for tau in (1, 10, 100)
    }
    for parameter, values, medians in (
        ("batch_size", BATCH_SIZES, by_batch_size),
        ("relaxation", RELAXATIONS, by_relaxation),
    ):
        labels = [f"{parameter}={value}" for value in values]
        report(
            f"salzo_villa_{parameter}", "Salzo and Villa", labels, medians, "gap / objective at 0"
        )
