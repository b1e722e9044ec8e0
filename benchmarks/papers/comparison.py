"""Our median epoch counts beside the reference's."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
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


def comparison(
    header: Sequence[str],
    ours: Mapping[str, Sequence[Run]],
    reference: Sequence[Sequence[int | str]],
) -> str:
    """Return a table of "ours (reference)" by row title, and the range of their ratios.

    A reference that is text, such as ">1000", has no ratio.
    """
    rows, ratios = [], []
    for (title, runs), counts in zip(ours.items(), reference, strict=True):
        pairs = list(zip(runs, counts, strict=True))
        rows.append([title, *(f"{run} ({count})" for run, count in pairs)])
        ratios += [run.cost / count for run, count in pairs if not isinstance(count, str)]
    table = markdown_table(header, rows)
    if not ratios:
        return table
    return f"{table}\n\nOurs over the reference: {min(ratios):.2f} to {max(ratios):.2f}."


def draw_runs(
    axis: Any, title: str, labels: Iterable[str], runs: Sequence[Run], accuracy: float
) -> None:
    """Plot error against epochs, down to `accuracy`."""
    for label, run in zip(labels, runs, strict=True):
        shown = (run.epoch > 0) & (run.epoch <= run.n_epochs)
        axis.loglog(run.epoch[shown], run.error[shown], label=label)
    axis.set(title=title, xlabel="epochs", ylim=(accuracy, 2))


def report(
    name: str,
    title: str,
    header: Sequence[str],
    ours: Mapping[str, Sequence[Run]],
    reference: Sequence[Sequence[int | str]],
) -> None:
    """Publish the comparison, and draw a panel for each row, with a curve for each column."""
    publish(name, f"## {title}, ours (reference)", comparison(header, ours, reference))
    with panels(name, title.partition(":")[0], len(ours), 2 if len(ours) == 4 else 3) as axes:
        for axis, (row, runs) in zip(axes, ours.items(), strict=True):
            ends = [run.error[run.epoch == run.n_epochs][0] for run in runs if not run.failure]
            draw_runs(axis, row, header[1:], runs, max(ends, default=1e-6))
            axis.set_ylabel("relative error")
        axes[0].legend(loc="lower left")
