"""Coordinate orders and step sizes on convex quadratics.

The experiment of section 3.8 in Wright, "Coordinate Descent Algorithms".
"""

from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from benchmarks.papers.comparison import Run, fit_quietly, median_run, report
from cdlearn import ParallelCDLasso
from cdlearn.datasets import make_quadratic

ACCURACY = 1e-6  # the objective, over its first value
LEG = 500  # epochs in one fit: few enough that `history_` keeps them all
MAX_LEGS = 1000


class Quadratic(NamedTuple):
    """The arguments of `make_quadratic`."""

    rank: int
    condition: float
    alignment: float
    coupling: float


# On single coordinates "descent" steps by 1/L_i, and "max" by 1/Lmax.
METHODS = [
    (step_rule, sampling)
    for step_rule in ("max", "descent")
    for sampling in ("cyclic", "uniform", "shuffle")
]
QUADRATICS = (
    Quadratic(100, 1e3, 0, 0),
    Quadratic(50, 1e3, 0, 0),
    Quadratic(100, 1e3, 0.9, 0),
    Quadratic(100, 10, 0, 10),
)


def run(quadratic: Quadratic, step_rule: str, sampling: str, seed: int) -> Run:
    """Minimise one quadratic of the family, from zero."""
    A, y, _ = make_quadratic(**quadratic._asdict(), random_state=seed)
    model = ParallelCDLasso(
        alpha=0,
        fit_intercept=False,
        solver="plain",
        sampling=sampling,
        step_rule=step_rule,
        tol=0,
        max_iter=LEG,
        warm_start=True,
    )
    legs = []
    for leg in range(MAX_LEGS):
        history = fit_quietly(model.set_params(random_state=seed * MAX_LEGS + leg), A, y).history_
        legs.append([leg * LEG + history["epoch"], history["objective"] / (np.mean(y**2) / 2)])
        if legs[-1][1][-1] <= ACCURACY:
            break
    return Run.until(ACCURACY, *np.hstack(legs))


def reproduce(runs: int) -> None:
    """Print the table and draw the median runs."""
    labels = [", ".join(method) for method in METHODS]
    parallel = Parallel(n_jobs=-1)
    ours = {
        ", ".join(f"{key} {value:g}" for key, value in quadratic._asdict().items() if value): [
            median_run(parallel(delayed(run)(quadratic, *method, seed) for seed in range(runs)))
            for method in METHODS
        ]
        for quadratic in QUADRATICS
    }
    report("wright", "Wright: step rules and orders", labels, ours)
