"""Our median epoch counts beside the reference's."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.tables import markdown_table


class Run(NamedTuple):
    """The epochs that a run needed, and its relative error on the way."""

    n_epochs: int
    epoch: NDArray[np.float64]
    error: NDArray[np.float64]


def median_run(runs: Sequence[Run]) -> Run:
    """Return the run with the median count; of two, the longer."""
    return sorted(runs, key=lambda run: run.n_epochs)[len(runs) // 2]


def comparison(
    header: Sequence[str],
    ours: Mapping[str, Sequence[Run]],
    reference: Sequence[Sequence[int]],
) -> str:
    """Return a table of "ours (reference)" by row title, and the range of their ratios."""
    rows, ratios = [], []
    for (title, runs), counts in zip(ours.items(), reference, strict=True):
        pairs = list(zip(runs, counts, strict=True))
        rows.append([title, *(f"{run.n_epochs} ({count})" for run, count in pairs)])
        ratios += [run.n_epochs / count for run, count in pairs]
    spread = f"Ours over the reference: {min(ratios):.2f} to {max(ratios):.2f}."
    return f"{markdown_table(header, rows)}\n\n{spread}"


def draw_runs(
    axis: Any,
    title: str,
    labels: Iterable[str],
    runs: Sequence[Run],
    counts: Sequence[int],
    accuracy: float,
) -> None:
    """Plot error against epochs, with a cross where the reference reached `accuracy`."""
    for label, run, count in zip(labels, runs, counts, strict=True):
        shown = (run.epoch > 0) & (run.epoch <= run.n_epochs)
        (line,) = axis.loglog(run.epoch[shown], run.error[shown], label=label)
        axis.plot(count, accuracy, "x", color=line.get_color())
    axis.set(title=title, xlabel="epochs", ylim=(accuracy / 3, 2))
