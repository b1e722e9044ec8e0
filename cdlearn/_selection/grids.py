"""Automatic grids, which run from the most regularised model to the least."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning

from .._data.dataset import Dataset
from .._estimators.group_lasso import ParallelCDGroupLasso
from .._estimators.lasso import ElasticNetRegressor, elastic_net_penalty, emptying_factor
from .._estimators.logistic import ParallelCDLogisticRegression
from .._estimators.nonconvex import NonconvexCDRegressor
from .._estimators.ridge import DualCDRidge
from .._input.gate import read_targets
from .._input.parameters import check_integer, check_real, check_weights
from .._solvers.glm.least_squares import PenalisedLeastSquares
from .._solvers.glm.working_sets import solve_with_working_sets
from .._solvers.least_squares.problem import mean_weight
from .._solvers.settings import Settings
from .._types import Data, Floats

# Where y is constant, every alpha gives one model, and this one stands for them.
NEGLIGIBLE_ALPHA = 1e-15
# How far a sparse model's grid falls, on tall data and on wide.
TALL_SPAN, WIDE_SPAN = 1e-3, 1e-2
# A model counts as empty while its objective is this close to that of the emptiest.
NEARLY_EMPTY = 1e-3
EXACTLY = Settings(None, None, None, None, False, 1e-13, 1000, 0, {})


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


def strongest_alpha(model: ElasticNetRegressor, data: Dataset, y: Floats) -> float:
    """The smallest alpha at which all penalised coefficients are zero."""
    unit = elastic_net_penalty(data, 1.0, model.l1_ratio, model.penalty_weights, model.positive)
    if unit.l1 == 0:
        raise ValueError("At l1_ratio=0 no alpha empties the model. Give the alphas as an array.")
    problem = PenalisedLeastSquares(data.columns, unit, data.centre_target(y)[0])
    w, free = np.zeros(data.n_features), np.flatnonzero(unit.weights == 0)
    if len(free):
        w[free] = solve_with_working_sets(problem.restrict(free), w[free], EXACTLY).x
    return emptying_factor(unit, -problem.examine(w).gradient)


def grows_freer(model: Any) -> bool:
    """Whether a larger value regularises less: a C, or the radius of a ball."""
    penalty = getattr(model, "penalty", None)
    return hasattr(model, "C") or (isinstance(penalty, str) and penalty.endswith("_ball"))


def automatic_grid(model: Any, data: Dataset, arguments: tuple, count: int) -> Floats:
    """Values of alpha or C for a model, given the arguments of `fit` and their `data`."""
    span = TALL_SPAN if data.n_samples > data.n_features else WIDE_SPAN
    is_sparse = ElasticNetRegressor | ParallelCDLogisticRegression
    if hasattr(model, "C") or isinstance(model, DualCDRidge):
        first, last = _spectral_range(data, mean_weight(data))
        first, last = (
            (1 / first, 0.01 / last * _share(data)) if hasattr(model, "C") else (first, last)
        )
    elif isinstance(model, is_sparse) and check_real(model.l1_ratio, "l1_ratio", 0, 1) == 0:
        first, last = _spectral_range(data, 1 / data.n_samples)
    elif grows_freer(model):
        coef = DualCDRidge(_spectral_range(data, mean_weight(data))[1]).fit(*arguments).coef_
        order = 1 if model.penalty == "l1_ball" else 2
        last = float(np.linalg.norm(np.atleast_2d(coef), order, axis=1).max())
        first = WIDE_SPAN * last
    else:
        first = _emptying_alpha(model, data, arguments)
        last = span * first * _typical_share(data)
    if not 0 < first < math.inf:
        return np.full(count, 1.0)
    return np.geomspace(first, last, count)


def _typical_share(data: Dataset) -> float:
    """A typical column's length over the longest's, which sets the top of the grid.

    On sparse or wide data, a grid that fell so far would end in large, slow and useless models.
    """
    norms = data.columns.norms[data.columns.norms > 0]
    if not (data.columns.is_dense and data.n_samples > data.n_features and len(norms)):
        return 1.0
    return max(float(np.median(norms) / norms.max()), TALL_SPAN)


def _share(data: Dataset) -> float:
    """The rows for each dimension of their span."""
    return data.n_samples / min(data.n_samples, data.n_features)


def _spectral_range(data: Dataset, unit: float) -> tuple[float, float]:
    """From a ridge above every eigenvalue of X.T @ X to one far below a typical one."""
    squared_norms = unit * data.columns.squared_norms[data.columns.squared_norms > 0]
    if len(squared_norms) == 0:
        return 1.0, 1.0
    is_tall = data.n_samples > data.n_features
    typical = np.median(squared_norms) if is_tall else squared_norms.sum() / data.n_samples
    return 10 * float(squared_norms.sum()), 1e-4 * float(typical)


def _emptying_alpha(model: Any, data: Dataset, arguments: tuple) -> float:
    X, y, _ = arguments
    if isinstance(model, ElasticNetRegressor):
        columns = read_targets(model, y, data.n_samples).reshape(data.n_samples, -1).T
        return max(strongest_alpha(model, data, np.ascontiguousarray(c)) for c in columns)

    values = np.ones(1) if is_classifier(model) else read_targets(model, y, data.n_samples)
    # Far above any correlation of a feature with a residual.
    huge = 1e6 * float(data.columns.norms.max()) * (float(np.abs(values).max()) or 1.0) or 1.0
    probe = clone(model).set_params(solver="auto", solver_options=None, verbose=0, max_iter=1000)
    probe.set_params(sampling="auto", batch_size="auto", step_rule="auto", relaxation="auto")

    def fitted(alpha: float, tol: float = 1e-4) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return probe.set_params(alpha=alpha, tol=tol, monotone=False).fit(*arguments)

    known = ParallelCDGroupLasso | ParallelCDLogisticRegression | NonconvexCDRegressor
    if not isinstance(model, known):
        return _search(lambda alpha: fitted(alpha).objective_, huge)
    empty = fitted(huge, 1e-13)
    if is_classifier(model):
        labels = np.asarray(y).reshape(-1, 1) == empty.classes_[-len(empty.coef_) :]
        residuals = labels - expit(empty._decision(X))
    else:
        residuals = values.reshape(len(values), -1) - empty.predict(X).reshape(len(values), -1)
    design = data.columns
    pulls = [design.products(design.weigh(np.ascontiguousarray(r))) for r in residuals.T]
    return max(model._emptying_alpha(data, pull) for pull in pulls)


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
