"""Batch size, step rule and over-relaxation on a sparse Lasso.

Figures 1 and 2 of Salzo and Villa, "Parallel Random Block-Coordinate Forward-Backward
Algorithm: A Unified Convergence Analysis".
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from sklearn.linear_model import Lasso

from benchmarks.figures import panels
from benchmarks.papers.comparison import Run, comparison, draw_runs, median_run
from benchmarks.tables import publish
from cdlearn import ParallelCDLasso
from cdlearn.datasets import make_sparse_lasso

ACCURACY = 1e-6  # the gap, over the objective at w = 0

BATCH_SIZES = (1, 10, 50, 100, 500)
BY_BATCH_SIZE = {  # (eta, step_rule): reference epochs
    (10, "eso_global"): (44, 45, 49, 60, 135),
    (10, "descent"): (44, 425, 402, 392, 420),
    (100, "eso_global"): (22, 32, 70, 116, 492),
    (100, "descent"): (22, 199, 940, 1904, 1959),
}
RELAXATIONS = (0.5, 1.0, 1.3, 1.5, 1.7, 1.9)
BY_RELAXATION = {  # (eta, batch_size): reference epochs
    (10, 1): (87, 44, 37, 39, 56, 133),
    (10, 10): (89, 45, 37, 37, 45, 85),
    (10, 100): (118, 60, 48, 38, 37, 36),
    (100, 1): (43, 22, 26, 36, 56, 145),
    (100, 10): (59, 32, 25, 23, 24, 28),
    (100, 100): (229, 116, 93, 78, 70, 63),
}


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
        for eta, rule in BY_BATCH_SIZE
    }
    by_relaxation = {
        f"eta={eta}, batch {tau}": [median(eta, "eso_global", tau, d) for d in RELAXATIONS]
        for eta, tau in BY_RELAXATION
    }
    publish(
        "salzo_villa",
        f"## Salzo and Villa: median epochs of up to {runs} runs, ours (reference)",
        comparison(
            ["batch_size", *map(str, BATCH_SIZES)], by_batch_size, [*BY_BATCH_SIZE.values()]
        ),
        comparison(
            ["relaxation", *map(str, RELAXATIONS)], by_relaxation, [*BY_RELAXATION.values()]
        ),
    )
    _draw("batch_size", BATCH_SIZES, by_batch_size)
    _draw("relaxation", RELAXATIONS, by_relaxation)


def _draw(parameter: str, values: Sequence[float], ours: Mapping[str, Sequence[Run]]) -> None:
    title = f"Salzo and Villa, by {parameter}"
    with panels(f"salzo_villa_{parameter}", title, len(ours), len(ours) // 2) as axes:
        for axis, (row, medians) in zip(axes, ours.items(), strict=True):
            draw_runs(axis, row, map(str, values), medians, ACCURACY)
            axis.set_ylabel("gap / objective at 0")
        axes[0].legend(title=parameter, loc="lower left")
