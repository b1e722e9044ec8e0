"""Coefficients laid out in space."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._input.structure import read_mask
from .._types import Data, Floats
from .display import PLAIN, Display, coef_names, fitted_part, one_model, spelled_out

MOST_SLICES = 16
# More names than this would overlap on an axis.
MOST_NAMES = 40


class WeightMapDisplay(Display):
    """Coefficients on their mask: a curve in one dimension, an image in two, slices in three.

    Zero is white, and cells outside the mask are grey.

    Parameters
    ----------
    image : array-like
        The weights, with NaN outside the mask. Axes of length one are dropped.
    feature_names : array-like of shape (n_features,), default=None
        Labels for the positions on a curve, which are shown if there are at most 40.

    Attributes
    ----------
    artist_ : matplotlib AxesImage, or Line2D for a curve
    colorbar_ : matplotlib Colorbar or None
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
    """

    def __init__(self, image: Data, *, feature_names: Data = None) -> None:
        self.image, self.feature_names = image, feature_names

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, mask: Data = None, index: int | None = None, **plot_options: Any
    ) -> WeightMapDisplay:
        """Draw the `coef_` of a fitted linear model.

        Parameters
        ----------
        estimator : estimator
            Any linear model, or a pipeline or search that ends in one.
        mask : array-like of bool, default=None
            A grid whose True cells, in C order, are the features. None takes the estimator's
            own `mask`, or else puts the features in a line.
        index : int, default=None
            The row of `coef_`, if there are several targets or classes.
        **plot_options
            Passed to `plot`.

        Returns
        -------
        WeightMapDisplay
        """
        model = fitted_part(estimator, "coef_", "a linear model")
        coef = one_model(model.coef_, index)
        cells = read_mask(getattr(model, "mask", None) if mask is None else mask, len(coef))
        image = np.full(cells.shape, np.nan)
        image[cells] = coef
        names = coef_names(estimator) if cells.all() else None
        return cls(image, feature_names=names).plot(**plot_options)

    def plot(self, ax: Any = None, *, colorbar: bool = True, **options: Any) -> WeightMapDisplay:
        """Draw the map. Of a volume it shows up to 16 slices, evenly spaced along the last axis.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            None makes a new figure.
        colorbar : bool, default=True
            Whether to put a colour bar beside an image.
        **options
            Passed to matplotlib's `imshow`, or for a curve to `plot`. `vmax` alone sets both
            ends of the colour scale.

        Returns
        -------
        self
        """
        image = np.atleast_1d(np.squeeze(np.asarray(self.image, dtype=np.float64)))
        if image.ndim > 3:
            raise ValueError(
                f"A weight map has at most 3 dimensions; got shape {image.shape}. "
                "Pass a slice of coef_image_ to WeightMapDisplay."
            )
        names = [] if self.feature_names is None else list(map(str, self.feature_names))
        if names and len(names) != image.size:
            raise ValueError(f"feature_names has {len(names)} names for {image.size} features.")
        ax, self.colorbar_ = self._take_axes(ax), None
        if image.ndim == 1:
            (self.artist_,) = ax.plot(image, **{"drawstyle": "steps-mid", **spelled_out(options)})
            ax.set(xlabel="position", ylabel="weight")
            if 0 < len(names) <= MOST_NAMES:
                ax.set_xticks(range(len(names)), names, rotation=90, **PLAIN)
                ax.set_xlabel("")
            return self

        style = {"cmap": "RdBu_r", "interpolation": "nearest"}
        options = {name: value for name, value in options.items() if value is not None}
        if "norm" not in options:
            limit = options.get("vmax", np.abs(image[np.isfinite(image)]).max(initial=0) or 1.0)
            style |= {"vmin": -limit, "vmax": limit}
        sheet = image if image.ndim == 2 else _lay_out_slices(image, ax)
        self.artist_ = ax.imshow(sheet, **{**style, **options})
        ax.set(xticks=[], yticks=[], facecolor="0.8")
        if colorbar:
            self.colorbar_ = self.figure_.colorbar(self.artist_, ax=ax, label="weight")
        return self


def _lay_out_slices(volume: Floats, ax: Any) -> Floats:
    """Slices in rows, one cell apart. Each gets its number on the axes."""
    height, width, depth = volume.shape
    shown = np.linspace(0, depth - 1, min(depth, MOST_SLICES)).round().astype(int)
    n_columns = math.ceil(math.sqrt(len(shown)))
    n_rows = math.ceil(len(shown) / n_columns)
    sheet = np.full((n_rows * (height + 1) - 1, n_columns * (width + 1) - 1), np.nan)
    for place, k in enumerate(shown):
        top, left = place // n_columns * (height + 1), place % n_columns * (width + 1)
        sheet[top : top + height, left : left + width] = volume[:, :, k]
        ax.text(left, top, str(k), fontsize="small", verticalalignment="top")
    return sheet
