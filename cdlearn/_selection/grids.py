"""Automatic grids, which run from the most regularised model to the least."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning

from .._data.dataset import Dataset
from .._estimators.penalised import PenalisedModel
from .._estimators.ridge import DualCDRidge
from .._input.gate import read_targets
from .._input.parameters import check_integer, check_real, check_weights
from .._solvers.glm.path import emptying_strength
from .._solvers.least_squares.problem import mean_weight
from .._solvers.outliers import typical_size
from .._types import Data, Floats

# Where y is constant, every alpha gives one model, and this one stands for them.
NEGLIGIBLE_ALPHA = 1e-15
# How far a sparse model's grid falls, on tall data and on wide.
TALL_SPAN, WIDE_SPAN = 1e-3, 1e-2
# A column is in other units if the typical one is shorter than this share of it.
OTHER_UNITS = 1e-4
# A model counts as empty while its objective is this close to that of the emptiest.
NEARLY_EMPTY = 1e-3


def read_values(values: Data, name: str) -> int | Floats:
    """A count, or the values themselves."""
    if isinstance(values, Integral) or np.ndim(values) == 0:
        return check_integer(values, f"{name}, as a count,", 1)
    if np.size(values) == 0:
        raise ValueError(f"{name} is empty.")
    return check_weights(values, name, np.size(values), "value")


def read_alphas(alphas: Data, eps: float, strongest: Callable[[], float]) -> Floats:
    """A path's falling alphas. None is the default count, as in scikit-learn."""
    values = read_values(100 if alphas is None else alphas, "alphas")
    if check_real(eps, "eps", 0, 1) == 0:
        raise ValueError("eps must be above 0.")
    if not isinstance(values, int):
        return -np.sort(-values)
    if (top := strongest()) == 0:
        return np.full(values, NEGLIGIBLE_ALPHA)
    return np.geomspace(top, top * eps, values)


def strongest_alpha(model: PenalisedModel, data: Dataset, y: Data) -> float:
    """The smallest alpha at which all penalised coefficients are zero."""
    if _is_ridge(model, data):
        raise ValueError("At l1_ratio=0 no alpha empties the model. Give the alphas as an array.")
    return max(map(emptying_strength, model._problems(data, 1.0, y)))


def _is_ridge(model: PenalisedModel, data: Dataset) -> bool:
    penalty = model._penalty(data, 1.0)
    return not penalty.radii().any() and len(penalty.unpenalised()) < len(penalty.weights)


def grows_freer(model: Any) -> bool:
    """Whether a larger value regularises less: a C, or the radius of a ball."""
    penalty = getattr(model, "penalty", None)
    return hasattr(model, "C") or (isinstance(penalty, str) and penalty.endswith("_ball"))


def automatic_grid(model: Any, data: Dataset, y: Data, arguments: tuple, count: int) -> Floats:
    """Values of alpha or C for a model, given the arguments of `fit` and what it read."""
    span = TALL_SPAN if data.n_samples > data.n_features else WIDE_SPAN
    if hasattr(model, "C") or isinstance(model, DualCDRidge):
        first, last = _spectral_range(data, mean_weight(data))
        first, last = (
            (1 / first, 0.01 / last * _share(data)) if hasattr(model, "C") else (first, last)
        )
        if getattr(model, "loss", None) == "epsilon_insensitive":
            # This loss is in the units of y and the penalty in their square, so C is in them too.
            y = read_targets(model, arguments[1], data.n_samples)
            unit = typical_size(y - data.fit_intercept * np.median(y, axis=0)) or 1.0
            first, last = unit * first, unit * last
    elif isinstance(model, PenalisedModel) and _is_ridge(model, data):
        first, last = _spectral_range(data, 1 / (data.n_samples * _variances(model, data)))
    elif grows_freer(model):
        coef = DualCDRidge(_spectral_range(data, mean_weight(data))[1]).fit(*arguments).coef_
        order = 1 if model.penalty == "l1_ball" else 2
        last = float(np.linalg.norm(np.atleast_2d(coef), order, axis=1).max())
        first = WIDE_SPAN * last
    else:
        has_path = isinstance(model, PenalisedModel)
        first = strongest_alpha(model, data, y) if has_path else _flat_from(model, data, arguments)
        last = (
            span * first * (1.0 if getattr(model, "standardize", False) else _typical_share(data))
        )
    if not 0 < first < math.inf:
        return np.full(count, 1.0)
    return np.geomspace(first, last, count)


def _variances(model: Any, data: Dataset) -> Floats | float:
    """What the penalty divides each column's squared norm by."""
    scales = model._scales(data)
    return 1.0 if scales is None else scales**2


def _typical_share(data: Dataset) -> float:
    """A typical column's length over the longest's, which sets the top of the grid.

    On sparse or wide data, a grid that fell so far would end in large, slow and useless models,
    unless the longest is in other units, as a timestamp is.
    """
    norms = data.columns.norms[data.columns.norms > 0]
    share = float(np.sort(norms)[(len(norms) - 1) // 2] / norms.max()) if len(norms) else 1.0
    is_tall = data.columns.is_dense and data.n_samples > data.n_features
    return share if is_tall or share < OTHER_UNITS else 1.0


def _share(data: Dataset) -> float:
    """The rows for each dimension of their span."""
    return data.n_samples / min(data.n_samples, data.n_features)


def _spectral_range(data: Dataset, unit: Floats | float) -> tuple[float, float]:
    """From a ridge above every eigenvalue of X.T @ X to one far below a typical one."""
    squared_norms = (unit * data.columns.squared_norms)[data.columns.squared_norms > 0]
    if len(squared_norms) == 0:
        return 1.0, 1.0
    is_tall = data.n_samples > data.n_features
    typical = np.median(squared_norms) if is_tall else squared_norms.sum() / data.n_samples
    return 10 * float(squared_norms.sum()), 1e-4 * float(typical)


def _flat_from(model: Any, data: Dataset, arguments: tuple) -> float:
    """About the alpha from which a model is empty, found by fitting it."""
    y = arguments[1]
    values = np.ones(1) if is_classifier(model) else read_targets(model, y, data.n_samples)
    # Far above any correlation of a feature with a residual.
    huge = 1e6 * float(data.columns.norms.max()) * (float(np.abs(values).max()) or 1.0) or 1.0
    probe = clone(model).set_params(solver="auto", solver_options=None, verbose=0, max_iter=1000)
    probe.set_params(sampling="auto", batch_size="auto", step_rule="auto", relaxation="auto")

    def objective(alpha: float) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return (
                probe.set_params(alpha=alpha, tol=1e-4, monotone=False).fit(*arguments).objective_
            )

    return _search(objective, huge)


def _search(objective: Callable[[float], float], high: float) -> float:
    """About where the objective stops rising with alpha, which it has at `high`."""
    level, low = (1 - NEARLY_EMPTY) * objective(high), high / 100
    for _ in range(10):
        if objective(low) < level:
            break
        high, low = low, low / 100
    else:
        raise ValueError("alpha hardly changes this model's fit. Give `values` as an array.")
    while high > 1.1 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if objective(middle) < level else (low, middle)
    # The objective is flat just below the point at which the model empties.
    return 1.1 * high
