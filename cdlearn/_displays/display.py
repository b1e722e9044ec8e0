"""What the displays share."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._base.kernel_model import has_kernel
from .._base.outputs import dense_rows
from .._input.parameters import check_integer
from .._types import Floats

# The style of a line that marks a threshold or a choice.
MARK = {"color": "0.3", "linestyle": "--", "linewidth": 1}
# That of a user's text, which must not be read as mathematics.
PLAIN = {"parse_math": False, "usetex": False}


class Display:
    """Numbers that can draw themselves."""

    def __init_subclass__(cls) -> None:
        cls.__module__ = "cdlearn.plotting"

    def _take_axes(self, ax: Any) -> Any:
        """The axes to draw on: those given, or those of a new figure."""
        if ax is None:
            try:
                import matplotlib.pyplot as plt
            except ImportError as error:
                raise ImportError(
                    f"{type(self).__name__} needs matplotlib: run `pip install matplotlib`."
                ) from error
            _, ax = plt.subplots(layout="constrained")
        self.ax_, self.figure_ = ax, ax.figure
        return ax


def fitted_part(estimator: Any, attribute: str, kind: str) -> Any:
    """The estimator with this attribute, looking inside pipelines and searches for it."""
    # A search may only repeat its best model's attribute, and lack the rest, such as a mask.
    while not hasattr(estimator, attribute) or hasattr(
        getattr(estimator, "best_estimator_", None), attribute
    ):
        if isinstance(estimator, Pipeline):
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            check_is_fitted(estimator)
            name = type(estimator).__name__ + " with a kernel" * has_kernel(estimator)
            raise ValueError(f"{name} has no {attribute}. Pass {kind}.")
    return estimator


def coef_names(estimator: Any) -> Any:
    """Those of the model at the end of any pipelines and searches, or None if it has none."""
    earlier = None
    while isinstance(estimator, Pipeline) or hasattr(estimator, "best_estimator_"):
        if isinstance(estimator, Pipeline):
            earlier, estimator = estimator[:-1] if len(estimator) > 1 else earlier, estimator[-1]
        else:
            estimator = estimator.best_estimator_
    names = getattr(estimator, "coef_names_", getattr(estimator, "feature_names_in_", None))
    if names is None and earlier is not None:
        # Not every transformer can name its output.
        with suppress(AttributeError):
            names = earlier.get_feature_names_out()
    return names


def one_model(coef: Any, index: int | None) -> Floats:
    """The coefficients of one target or class."""
    rows = dense_rows(coef if sparse.issparse(coef) else np.atleast_2d(coef))
    if index is None and len(rows) > 1:
        raise ValueError(f"coef_ has a row for each of {len(rows)} targets or classes: pass index.")
    if index is not None and check_integer(index, "index", 0) >= len(rows):
        raise ValueError(f"index must be below {len(rows)}, the rows of coef_; got {index}.")
    return rows[index or 0]


def spelled_out(line_options: dict[str, Any]) -> dict[str, Any]:
    """Options such as `lw` under their full names, so that they can replace a default."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    return normalize_kwargs(line_options, Line2D)
