"""Coordinate orders and step sizes on convex quadratics.

The experiment of section 3.8 in Wright, "Coordinate Descent Algorithms".
"""

import warnings

import numpy as np
from joblib import Parallel, delayed
from sklearn.exceptions import ConvergenceWarning

from benchmarks.figures import panels
from benchmarks.papers.comparison import Run, comparison, draw_runs, median_run
from benchmarks.papers.generators import Quadratic
from benchmarks.tables import publish
from cdlearn import ParallelCDLasso

ACCURACY = 1e-6  # the objective, over its first value
LEG = 500  # epochs in one fit: few enough that `history_` keeps them all
MAX_LEGS = 1000

# On single coordinates "descent" steps by 1/L_i, and "max" by 1/Lmax.
METHODS = [
    (step_rule, sampling)
    for step_rule in ("max", "descent")
    for sampling in ("cyclic", "uniform", "shuffle")
]
REFERENCE = {
    Quadratic(100, 1e3, 0, 0): (499, 708, 582, 248, 413, 328),
    Quadratic(50, 1e3, 0, 0): (403, 500, 427, 172, 237, 196),
    Quadratic(100, 1e3, 0.9, 0): (2793, 2825, 2812, 15, 31, 20),
    Quadratic(100, 10, 0, 10): (47582, 381, 374, 48635, 379, 370),
}


def run(quadratic: Quadratic, step_rule: str, sampling: str, seed: int) -> Run:
    """Minimise x'Qx/2 from x0, as least squares in w = x - x0 from zero."""
    A, start = quadratic.draw(seed)
    y = -A @ start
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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            model.set_params(random_state=seed * MAX_LEGS + leg).fit(A, y)
        history = model.history_
        legs.append([leg * LEG + history["epoch"], history["objective"] / (np.mean(y**2) / 2)])
        if legs[-1][1][-1] <= ACCURACY:
            epoch, error = np.hstack(legs)
            return Run(int(epoch[np.argmax(error <= ACCURACY)]), epoch, error)
    raise RuntimeError(f"{sampling} did not solve {quadratic} in {MAX_LEGS * LEG} epochs.")


def reproduce(runs: int) -> None:
    """Print the table and draw the median runs."""
    labels = [", ".join(method) for method in METHODS]
    parallel = Parallel(n_jobs=-1)
    ours = {
        ", ".join(f"{value:g}" for value in quadratic): [
            median_run(parallel(delayed(run)(quadratic, *method, seed) for seed in range(runs)))
            for method in METHODS
        ]
        for quadratic in REFERENCE
    }
    fields = ", ".join(Quadratic._fields)
    publish(
        "wright",
        f"## Wright: median epochs on {runs} quadratics, ours (reference)",
        comparison([fields, *labels], ours, [*REFERENCE.values()]),
    )
    title = f"Wright, by {fields}: the median run (crosses: reference counts)"
    with panels("wright", title, len(ours), columns=2) as axes:
        for axis, row, counts in zip(axes, ours, REFERENCE.values(), strict=True):
            draw_runs(axis, row, labels, ours[row], counts, ACCURACY)
            axis.set_ylabel("objective / first objective")
        axes[0].legend(loc="lower left")
