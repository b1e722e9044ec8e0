"""The runs of several methods on several problems, as a table and as curves."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning

from benchmarks.figures import panels
from benchmarks.tables import markdown_table, publish


class Run(NamedTuple):
    """The epochs that a run needed, and its relative error on the way.

    A run that fell short has a `failure`, which tables show in place of the count.
    """

    n_epochs: int
    epoch: NDArray[np.float64]
    error: NDArray[np.float64]
    failure: str = ""

    @classmethod
    def until(cls, accuracy: float, epoch: Any, error: Any) -> "Run":
        """Return the run that ends where `error` first reaches `accuracy`."""
        epoch, error = np.asarray(epoch), np.asarray(error)
        if (reached := error <= accuracy).any():
            return cls(int(epoch[reached.argmax()]), epoch, error)
        return cls(int(epoch[-1]), epoch, error, f">{int(epoch[-1])}")

    @property
    def cost(self) -> float:
        """The epochs, or infinity for a failure."""
        return math.inf if self.failure else self.n_epochs

    def __str__(self) -> str:
        return self.failure or str(self.n_epochs)


def fit_quietly(model: Any, X: Any, y: Any) -> Any:
    """Fit a model that may be cut short on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return model.fit(X, y)


def run_to_tol(model: Any, X: Any, y: Any) -> Run:
    """Fit, and return the run of the duality gap over the objective."""
    history = fit_quietly(model, X, y).history_
    return Run.until(model.tol, history["epoch"], history["gap"] / history["objective"])


def median_run(runs: Sequence[Run]) -> Run:
    """Return the run with the median count; of two, the longer."""
    return sorted(runs, key=lambda run: run.cost)[len(runs) // 2]


def add_legend(axes: Sequence[Any], columns: int = 6) -> None:
    """Name each curve once, below the panels, where no curve is hidden."""
    lines = {
        line.get_label(): line for axis in axes for line in axis.get_legend_handles_labels()[0]
    }
    axes[0].figure.legend(handles=[*lines.values()], loc="outside lower center", ncols=columns)


def report(
    name: str,
    title: str,
    methods: Sequence[str],
    runs: Mapping[str, Sequence[Run]],
    error: str = "relative error",
) -> None:
    """Publish the epochs, and draw a panel for each problem, with a curve for each method."""
    rows = [[problem, *map(str, row)] for problem, row in runs.items()]
    publish(name, f"## {title}: median epochs", markdown_table(["problem", *methods], rows))
    columns = 2 if len(runs) == 4 else 3
    with panels(name, title, len(runs), columns) as axes:
        for axis, (problem, row) in zip(axes, runs.items(), strict=True):
            for method, run in zip(methods, row, strict=True):
                shown = (run.epoch > 0) & (run.epoch <= run.n_epochs)
                axis.loglog(run.epoch[shown], run.error[shown], label=method)
            ends = [run.error[run.epoch == run.n_epochs][0] for run in row if not run.failure]
            axis.set(xlabel="epochs", ylabel=error, ylim=(max(ends, default=1e-6), 2))
            axis.set_title(problem, fontsize="medium")
        add_legend(axes, 2 * columns if len(methods) <= 2 * columns else 3)
