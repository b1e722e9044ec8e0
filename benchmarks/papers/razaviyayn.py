"""PSCA's batch sizes, damping and orders, on a Lasso with a known optimum.

After Razaviyayn, Hong, Luo and Pang, "Parallel Successive Convex Approximation for Nonsmooth
Nonconvex Optimization".
"""

from typing import Any, NamedTuple

import numpy as np

from benchmarks.papers.comparison import Run, fit_quietly, median_run, report
from cdlearn import ParallelCDLasso
from cdlearn.datasets import make_known_lasso

ACCURACY = 1e-6  # the objective's relative excess over the optimum
MOST_EPOCHS = 1000

STEPS = {
    **{f"damping {damping}": {"damping": damping} for damping in (0.9, 0.5, 0.2)},
    "line search": {"step": "line_search"},
}
BATCHES = ((40, "cyclic"), (40, "uniform"), (200, "cyclic"), (200, "uniform"), (1000, "cyclic"))


class KnownLasso(NamedTuple):
    """|y - Xw|**2 / 2 + |w|_1, over the number of rows, with its least value."""

    X: Any
    y: Any
    optimum: float

    @classmethod
    def draw(cls, n: int, p: int, n_informative: int, shuffle: int = 0) -> "KnownLasso":
        """The generator puts the support first, so shuffle it among the cyclic batches."""
        X, y, coef = make_known_lasso(n, p, n_informative=n_informative, alpha=1 / n)
        order = np.random.RandomState(shuffle).permutation(p)
        return cls(np.asfortranarray(X[:, order]), y, (0.5 + np.abs(coef).sum()) / n)

    def solve(self, max_iter: int = MOST_EPOCHS, **settings: Any) -> Run:
        """Return the run of the true error."""
        model = ParallelCDLasso(
            1 / len(self.y), fit_intercept=False, tol=ACCURACY, max_iter=max_iter, **settings
        )
        try:
            history = fit_quietly(model, self.X, self.y).history_
        except ValueError as error:
            if "diverged" not in str(error):
                raise
            return Run(0, np.zeros(0), np.zeros(0), "diverges")
        return Run.until(ACCURACY, history["epoch"], history["objective"] / self.optimum - 1)


def reproduce(runs: int) -> None:
    """Print the table and draw the median runs."""
    problems = [KnownLasso.draw(200, 1000, 10, shuffle) for shuffle in range(runs)]

    def median(**settings: Any) -> Run:
        return median_run(
            [p.solve(solver="psca", random_state=k, **settings) for k, p in enumerate(problems)]
        )

    ours = {
        f"batches of {size}, {sampling}": [
            median(batch_size=size, sampling=sampling, solver_options=options)
            for options in STEPS.values()
        ]
        for size, sampling in BATCHES
    }
    report("razaviyayn", "Razaviyayn, Hong, Luo and Pang", [*STEPS], ours)
