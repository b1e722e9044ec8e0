"""The course of one fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._input.parameters import check_option
from .._types import EPSILON, Floats
from .display import MARK, Display, fitted_part, spelled_out

# A longer history is drawn without a dot for each certificate.
MOST_DOTS = 50


class ConvergenceDisplay(Display):
    """The duality gap, or the objective, in the course of a fit.

    Parameters
    ----------
    history : dict of ndarray
        An estimator's `history_`.
    tol : float, default=None
        The relative gap to mark with a line.

    Attributes
    ----------
    line_ : matplotlib Line2D
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
    """

    def __init__(self, history: Mapping[str, Floats], *, tol: float | None = None) -> None:
        self.history, self.tol = history, tol

    @classmethod
    def from_estimator(cls, estimator: Any, **plot_options: Any) -> ConvergenceDisplay:
        """Draw the history of a fitted estimator.

        Parameters
        ----------
        estimator : estimator
            One of cdlearn's, or a pipeline or search that ends in one.
        **plot_options
            Passed to `plot`.

        Returns
        -------
        ConvergenceDisplay
        """
        model = fitted_part(estimator, "history_", "one of cdlearn's estimators")
        return cls(model.history_, tol=model.tol).plot(**plot_options)

    def plot(
        self,
        ax: Any = None,
        *,
        x: str = "epoch",
        y: str = "auto",
        name: str | None = None,
        **line_options: Any,
    ) -> ConvergenceDisplay:
        """Draw the curve. Several fits can share one `ax`.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            None makes a new figure.
        x : {"epoch", "seconds"}, default="epoch"
            An epoch of ``solver="auto"`` may cover few coordinates: compare it in seconds.
        y : {"auto", "gap", "objective"}, default="auto"
            "gap" is the gap over the objective, drawn no lower than the precision of float64.
            "auto" takes it if the model has one.
        name : str, default=None
            The curve's entry in the legend.
        **line_options
            Passed to matplotlib's `plot`.

        Returns
        -------
        self
        """
        check_option(x, "x", ("epoch", "seconds"))
        check_option(y, "y", ("auto", "gap", "objective"))
        heights, gap = np.asarray(self.history["objective"]), np.asarray(self.history["gap"])
        has_gap = not np.isnan(gap).all()
        if y == "gap" and not has_gap:
            raise ValueError("This model has no duality gap. Pass y='objective'.")
        shows_gap = has_gap and y != "objective"
        if shows_gap:
            heights = np.maximum(gap / np.where(heights > 0, heights, np.inf), EPSILON)

        ax = self._take_axes(ax)
        style = {"label": name, "marker": "." if len(heights) <= MOST_DOTS else None}
        (self.line_,) = ax.plot(self.history[x], heights, **(style | spelled_out(line_options)))
        if shows_gap and self.tol:
            ax.axhline(self.tol, **MARK)
        ax.set(
            xlabel=x,
            ylabel="duality gap / objective" if shows_gap else "objective",
            yscale="log" if shows_gap or heights.max() > 100 * heights.min() > 0 else "linear",
        )
        if name is not None:
            ax.legend()
        return self
