"""The epochs and seconds of every solver, on a few kinds of problem."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from benchmarks import datasets
from benchmarks.cli import make_parser, positive_int
from benchmarks.families.linear_systems import consistent_system
from benchmarks.papers.comparison import fit_quietly
from benchmarks.penalised import alpha_max
from benchmarks.tables import markdown_table, publish
from benchmarks.timing import interleave, take_turn
from cdlearn import DualCDRidge, DualCDSVM, KaczmarzRegressor, ParallelCDLasso
from cdlearn.datasets import make_sparse_lasso

SOLVERS = ("auto", "plain", "accelerated", "async", "partitioned", "psca", "primal_dual")
PILOT_EPOCHS = 4

Task = tuple[Any, datasets.Dataset]


def _lasso(data: datasets.Dataset, divisor: int) -> Task:
    X = data.X.tocsc() if hasattr(data.X, "tocsc") else data.X
    return ParallelCDLasso(alpha_max(X, data.y) / divisor, tol=1e-6), data._replace(X=X)


def _uncorrelated() -> datasets.Dataset:
    X, y, _ = make_sparse_lasso(20_000, 5000, nonzeros_per_row=50, n_informative=5000)
    return datasets.Dataset(X, y, real=False)


TASKS: dict[str, Callable[[Path | None], Task]] = {
    "sparse text": lambda folder: _lasso(datasets.reuters(folder), 100),
    "wide dense": lambda folder: _lasso(datasets.leukemia(folder), 100),
    "tall dense": lambda folder: _lasso(datasets.fashion(folder), 100),
    "uncorrelated": lambda folder: _lasso(_uncorrelated(), 100),
    "ridge": lambda folder: (DualCDRidge(1, tol=1e-6), datasets.reuters(folder)),
    "ill-conditioned ridge": lambda folder: (DualCDRidge(0.01, tol=1e-6), datasets.reuters(folder)),
    "SVM": lambda folder: (DualCDSVM(1, tol=1e-4), datasets.reuters(folder)),
    "linear system": lambda folder: (
        KaczmarzRegressor(fit_intercept=False, tol=1e-6),
        consistent_system(datasets.reuters(folder)),
    ),
}


class Result(NamedTuple):
    """A fitted model, and its best time."""

    model: Any
    seconds: float

    def __str__(self) -> str:
        cost = f"{1e3 * self.seconds:,.0f} ms ({self.model.n_iter_})"
        if self.model.converged_:
            return cost
        return f"{'stalls' if self.model.stop_reason_ == 'stalled' else '>'} {cost}"


def affordable_epochs(model: Any, X: Any, y: Any, seconds: float) -> int:
    """Return about how many epochs fit in `seconds`, judging by a short run."""
    history = fit_quietly(clone(model).set_params(max_iter=PILOT_EPOCHS), X, y).history_
    pace = np.ptp(history["seconds"]) / history["epoch"][-1]
    return max(math.ceil(seconds / pace), PILOT_EPOCHS) if pace > 0 else PILOT_EPOCHS


def measure(base: Any, X: Any, y: Any, cap: float, rounds: int) -> dict[str, Result]:
    """Fit with each solver that suits the model. Those that converge are timed in turns."""
    results, calls = {}, {}
    for solver in SOLVERS:
        if solver == "primal_dual" and not isinstance(base, DualCDSVM):
            continue
        model = clone(base).set_params(solver=solver)
        if solver != "auto":
            # The cap must not hide a solver that would have beaten "auto".
            seconds = max(cap, 2 * results["auto"].seconds)
            model.set_params(max_iter=affordable_epochs(model, X, y, seconds))
        fit = partial(fit_quietly, model, X, y)
        results[solver] = Result(model, take_turn(fit)[0])
        if model.converged_:
            calls[solver] = fit
    for solver, seconds in interleave(calls, rounds - 1).items():
        results[solver] = Result(results[solver].model, min(seconds, results[solver].seconds))
    return results


def main() -> None:
    """Measure the problems that the command line names, or all."""
    parser = make_parser("benchmarks.solvers", __doc__)
    parser.add_argument("--problem", action="append", choices=TASKS, help="may be repeated")
    parser.add_argument("--cap", type=positive_int, default=3, help="seconds for a named solver")
    parser.add_argument("--rounds", type=positive_int, default=3, help="turns for each solver")
    parser.add_argument("--threads", type=positive_int, help="n_jobs; all cores by default")
    arguments = parser.parse_args()

    rows, upsets = [], []
    for name in arguments.problem or TASKS:
        base, data = TASKS[name](arguments.data)
        base.set_params(n_jobs=arguments.threads)
        results = measure(base, data.X, data.y, arguments.cap, arguments.rounds)
        rows.append([data.label(name), *(str(results.get(solver, "-")) for solver in SOLVERS)])
        auto = results["auto"].seconds
        upsets += [
            f"{solver} on {name}, by {auto / result.seconds:.2f}x"
            for solver, result in results.items()
            if result.model.converged_ and result.seconds < auto
        ]
    publish(
        "solvers",
        "## Time (epochs) of each solver; > marks a fit that was cut short",
        markdown_table(["problem", *SOLVERS], rows),
        f"Faster than auto: {'; '.join(upsets) or 'none'}.",
    )


if __name__ == "__main__":
    main()
