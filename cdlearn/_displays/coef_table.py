"""A table of coefficients, with their confidence intervals."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._input.frames import column_names
from .._input.parameters import check_flag
from .._types import Data
from .display import MARK, Display, spelled_out

# In inches: a new figure's height for each row and for its margins, and the most in all.
ROW_HEIGHT, MARGINS, MOST_HEIGHT = 0.25, 1.0, 100.0


class CoefficientTableDisplay(Display):
    """Each coefficient as a dot, and its confidence interval as a line.

    Parameters
    ----------
    table : pandas.DataFrame
        What `coef_table` returns, or some of its rows in any order.

    Attributes
    ----------
    points_ : matplotlib Line2D
    intervals_ : matplotlib LineCollection
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
    """

    def __init__(self, table: Any) -> None:
        self.table = table

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Data,
        y: Data,
        *,
        table_params: dict[str, Any] | None = None,
        **plot_options: Any,
    ) -> CoefficientTableDisplay:
        """Draw the table of a fitted model that has no penalty.

        Parameters
        ----------
        estimator : ParallelCDGLM, ParallelCDLogisticRegression or ParallelCDCox
        X, y
            Those that it was fitted on.
        table_params : dict, default=None
            The other arguments of `coef_table`, such as `offset`, `cov` and `level`.
        **plot_options
            Passed to `plot`.

        Returns
        -------
        CoefficientTableDisplay
        """
        if not hasattr(estimator, "coef_table"):
            raise ValueError(
                f"{type(estimator).__name__} has no coef_table. Pass a ParallelCDGLM, "
                "ParallelCDLogisticRegression or ParallelCDCox, with X as that model saw it."
            )
        return cls(estimator.coef_table(X, y, **(table_params or {}))).plot(**plot_options)

    def plot(
        self,
        ax: Any = None,
        *,
        exponentiate: bool = False,
        intercept: bool = False,
        **line_options: Any,
    ) -> CoefficientTableDisplay:
        """Draw the rows from the top down. One that was not estimated has a label and no dot.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            None makes a new figure, as tall as the rows need.
        exponentiate : bool, default=False
            Whether to show exp(coef) on a logarithmic axis: a ratio of rates, odds or hazards.
        intercept : bool, default=False
            Whether to show the intercept, which is often far from the rest.
        **line_options
            Passed to matplotlib's `plot`, for the dots. The intervals take their colour.

        Returns
        -------
        self
        """
        table = self._rows(check_flag(intercept, "intercept"))
        values = table[["coef", "lower", "upper"]].to_numpy(float).T
        is_estimated = ~np.isnan(values).any(axis=0)
        if check_flag(exponentiate, "exponentiate"):
            with np.errstate(over="ignore"):
                values = np.exp(values)
        coefs, lower, upper = np.where(is_estimated, values, np.nan)

        is_new, rows = ax is None, np.arange(len(table))
        ax = self._take_axes(ax)
        if is_new:
            ax.figure.set_figheight(min(MARGINS + ROW_HEIGHT * len(rows), MOST_HEIGHT))
        ax.axvline(float(exponentiate), **MARK)
        style = {"marker": "o", "markersize": 4, "linestyle": "none"}
        (self.points_,) = ax.plot(coefs, rows, **(style | spelled_out(line_options)))
        self.intervals_ = ax.hlines(rows, lower, upper, color=self.points_.get_color())
        notes = np.where(is_estimated, "", " (not estimated)")
        labels = [f"{name}{note}" for name, note in zip(table.index, notes, strict=True)]
        ax.set_yticks(rows, labels, parse_math=False, usetex=False)
        ax.set(xlabel="exp(coefficient)" if exponentiate else "coefficient")
        ax.set_ylim(len(rows) - 0.5, -0.5)
        if exponentiate:
            _ratio_axis(ax)
        return self

    def _rows(self, with_intercept: bool) -> Any:
        if not {"coef", "lower", "upper"} <= set(column_names(self.table) or ()):
            raise ValueError("table must be a frame from coef_table, with coef, lower and upper.")
        table = self.table if with_intercept else self.table[self.table.index != "intercept"]
        if len(table) == 0:
            raise ValueError("The table has no rows to draw.")
        return table


def _ratio_axis(ax: Any) -> None:
    """A logarithmic axis that reads 0.5, 1, 2 where its range is narrow."""
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high < 1000 * low:
        steps = ticker.LogLocator(subs=(1, 2, 5)) if high > 8 * low else ticker.AutoLocator()
        ax.xaxis.set_major_locator(steps)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_locator(ticker.NullLocator())
