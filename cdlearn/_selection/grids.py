"""Automatic grids, which run from the most regularised model to the least."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning

from .._base.kernel_model import has_kernel
from .._data.dataset import Dataset
from .._estimators.linear_maps import has_maps
from .._estimators.penalised import PenalisedModel
from .._estimators.penalty_objects import L2
from .._estimators.ridge import DualCDRidge
from .._input.gate import read_targets
from .._input.parameters import check_integer, check_real, check_weights
from .._solvers.glm.path import emptying_strength
from .._solvers.least_squares.problem import mean_weight
from .._solvers.maps.hinges import Hinges
from .._solvers.outliers import typical_size
from .._types import ROUNDING, VISIBLE, Data, Floats
from .scales import ceiling, kernel_eigenvalues, ridge_ceilings, weakest, weakest_direction

# How far a sparse model's grid falls, on tall data and on wide.
TALL_SPAN, WIDE_SPAN = 1e-3, 1e-2
# A grid with no scores to guide it falls at least this far below its ceiling. A search may fall
# as far as the second, in at most the third times as many values as its usual span has.
CEILING_SPAN, DEEPEST_SPAN, MOST_SPANS = 1e-2, 1e-6, 10
# A support vector machine's ceiling stops at this share of ridge's last alpha: a feature 1e8 times
# smaller than the typical one would need a C at which rounding decides the others' coefficients.
HARDEST_MARGIN = 1e-12
# With a kernel, C times a typical row's squared norm goes no higher. The duals then cancel so far
# that on data with no noise, rounding would hide the gap.
HARDEST_KERNEL = 3e3
# A model counts as empty while its objective is this close to that of the emptiest.
NEARLY_EMPTY = 1e-3


@dataclass(frozen=True)
class Grid:
    """A geometric sequence with `count` values from `first` to `last`, which may go on beyond.

    `scales.py` defines the `ceiling`. It is None if there is nothing to find beyond `last`.
    Correlated columns move it further by the factor `margin`, which is None if it is unknown.
    """

    first: float
    last: float
    count: int
    ceiling: float | None = None
    margin: float | None = 1.0

    @classmethod
    def falling(cls, top: float, span: float, count: int, ceiling: float) -> Grid:
        return cls(top, span * top, count, min(ceiling, top / span) or None)

    @property
    def _sign(self) -> int:
        return 1 if self.last > self.first else -1

    def _depth(self, span: float) -> float:
        """The logarithmic distance from `first` to `last` or, if further, beyond the ceiling."""
        ends = [math.log(self.last)]
        if self.ceiling is not None:
            ends.append(math.log(self.ceiling) - self._sign * math.log(span))
        return max(self._sign * (end - math.log(self.first)) for end in ends)

    @property
    def _step(self) -> float:
        usual = abs(math.log(self.last / self.first))
        return max(usual, self._depth(DEEPEST_SPAN) / MOST_SPANS) / max(self.count - 1, 1)

    @property
    def longest(self) -> int:
        """The most values that a search can need."""
        if self.count == 1:
            return 1
        depth = self._depth(DEEPEST_SPAN * (self.margin or 1.0))
        return max(math.ceil(depth / self._step) + 1, self.count)

    def steps_in(self, factor: float) -> int:
        return math.ceil(math.log(factor) / self._step)

    def values(self, count: int) -> Floats:
        return self.first * np.exp(self._sign * self._step * np.arange(count))

    def held_back(self, count: int) -> Floats:
        """At each value, the share of the empty model's loss that a feature may yet remove."""
        assert self.ceiling is not None
        shares = (self.values(count) / self.ceiling) ** (-2 * self._sign)
        if self.margin is None:
            return np.where(np.arange(count) < self.count - 1, np.inf, shares)
        return shares / self.margin**2

    def for_correlations(self, model: Any, data: Dataset, y: Data) -> Grid:
        """With its margin: a direction's length under an L1 term, and its square under a ridge."""
        if has_kernel(model):
            return self
        eigenvalue, penalty = weakest_direction(model, data, y), getattr(model, "penalty", None)
        has_ridge = isinstance(model, DualCDRidge) or isinstance(penalty, L2) or penalty == "l2"
        has_ridge |= hasattr(model, "C") or getattr(model, "l1_ratio", 1) < 1
        return replace(self, margin=eigenvalue and eigenvalue ** (1 if has_ridge else 0.5))

    def spanning(self) -> Floats:
        """`count` values, over a range that lets every feature in."""
        depths = np.linspace(0, self._depth(CEILING_SPAN), self.count)
        return self.first * np.exp(self._sign * depths)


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
        # y is constant, so every alpha gives one model. scikit-learn takes this one.
        return np.full(values, np.finfo(float).resolution)
    return np.geomspace(top, top * eps, values)


def read_lasso_grid(model: Any, data: Dataset, y: Data, alphas: Data, eps: Any) -> Grid | Floats:
    """The grid of an elastic net. It is left open only if neither `alphas` nor `eps` ends it."""
    count = read_values(100 if alphas is None else alphas, "alphas")
    if not isinstance(count, int):
        if eps is not None:
            raise ValueError(f"eps={eps!r} has no effect if alphas are given. Leave it at None.")
        return -np.sort(-count)
    if eps is not None:
        return read_alphas(count, eps, lambda: strongest_alpha(model, data, y))
    if (top := strongest_alpha(model, data, y)) == 0:
        [alpha] = read_alphas(1, 1, lambda: top)
        return Grid(alpha, alpha, count)
    return Grid.falling(top, TALL_SPAN, count, ceiling(model, data, y))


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


def automatic_grid(model: Any, data: Dataset, y: Data, arguments: tuple, count: int) -> Grid:
    """Values of alpha or C for a model, given the arguments of `fit` and what it read."""
    if isinstance(model, PenalisedModel) and _is_ridge(model, data):
        return _ridge_grid(ridge_ceilings(model, data), data, count)
    if isinstance(model, DualCDRidge):
        return _ridge_grid_of(model, data, count)
    if hasattr(model, "C"):
        ridge, unit = _ridge_grid_of(model, data, count), 1.0
        if getattr(model, "loss", None) == "epsilon_insensitive":
            # This loss is in the units of y and the penalty in their square, so C is in them too.
            unit = typical_size(y - data.fit_intercept * np.median(y, axis=0)) or 1.0
        last = 0.01 * unit / ridge.last
        if has_kernel(model):
            hardest = ridge.ceiling and HARDEST_KERNEL * DEEPEST_SPAN * unit / ridge.ceiling
        else:
            last *= _share(data)
            hardest = ridge.ceiling and unit / max(ridge.ceiling, HARDEST_MARGIN * ridge.last)
        return Grid(unit / ridge.first, last, count, hardest)
    if grows_freer(model):
        return _radius_grid(model, data, y, arguments, count)
    rows, strongest_row = model._mapped_terms(data, 1.0)[1] if has_maps(model) else None, 1.0
    if rows is not None and rows.radii.any():
        top = _fused_from(model, data, arguments, rows.take(rows.radii > 0))
        strongest_row = abs(model._l1_matrix(data)).sum(axis=0).max()
    elif isinstance(model, PenalisedModel):
        top = strongest_alpha(model, data, y)
    else:
        # A ridge would rise for ever under constraints that exclude zero.
        free = model if rows is None else clone(model).set_params(constraints=None)
        top = _flat_from(free, data, arguments)
    if not 0 < top < math.inf:
        return Grid(1.0, 1.0, count)
    span = TALL_SPAN if data.n_samples > data.n_features else WIDE_SPAN
    return Grid.falling(top, span, count, ceiling(model, data, y) / strongest_row)


def _ridge_grid(squared_norms: Floats, data: Dataset, count: int) -> Grid:
    """From a ridge above every eigenvalue of X.T @ X to one far below a typical one."""
    squared_norms = squared_norms[squared_norms > 0]
    if len(squared_norms) == 0:
        return Grid(1.0, 1.0, count)
    trace, is_tall = float(squared_norms.sum()), data.n_samples > data.n_features
    typical = float(np.median(squared_norms)) if is_tall else trace / data.n_samples
    # On wide data, the features that are too small to count alone act together.
    rest = np.sort(squared_norms)[: -data.n_samples].sum() / data.n_samples
    return Grid(10 * trace, 1e-4 * typical, count, weakest(squared_norms, data.n_samples) + rest)


def _dual_ridge_grid(data: Dataset, count: int) -> Grid:
    return _ridge_grid(mean_weight(data) * data.columns.squared_norms, data, count)


def _ridge_grid_of(model: Any, data: Dataset, count: int) -> Grid:
    """In the model's own feature space, which with a kernel has a dimension for each row."""
    if not has_kernel(model):
        return _dual_ridge_grid(data, count)
    largest, mean = kernel_eigenvalues(model._kernel_rows(data), data)
    if mean == 0:
        return Grid(1.0, 1.0, count)
    unit = mean_weight(data)
    return Grid(10 * unit * largest, 1e-4 * unit * mean, count, unit * mean)


def _radius_grid(model: Any, data: Dataset, y: Data, arguments: tuple, count: int) -> Grid:
    """From a ball that holds little of any feature to one that holds a lightly regularised fit."""
    ridge = _dual_ridge_grid(data, count)
    coef = DualCDRidge(min(ridge.last, 1e-4 * (ridge.ceiling or 1.0))).fit(*arguments).coef_
    order = 1 if model.penalty == "l1_ball" else 2
    if not (last := float(np.linalg.norm(np.atleast_2d(coef), order, axis=1).max())):
        return Grid(1.0, 1.0, count)
    # With a coefficient of this size, the longest column is as long as y.
    least = math.sqrt(len(y)) * float(np.std(y, axis=0).max() / data.columns.norms.max())
    return Grid(WIDE_SPAN * min(last, least or last), last, count)


def _share(data: Dataset) -> float:
    """The rows for each dimension of their span."""
    return data.n_samples / min(data.n_samples, data.n_features)


def _flat_from(model: Any, data: Dataset, arguments: tuple) -> float:
    """About the alpha from which a model is empty, found by fitting it."""
    fit, huge = _prober(model, data, arguments), _huge_alpha(model, data, arguments[1])
    level = (1 - NEARLY_EMPTY) * fit(huge).objective_
    return _search(lambda alpha: fit(alpha).objective_ >= level, huge)


def _fused_from(model: Any, data: Dataset, arguments: tuple, rows: Hinges) -> float:
    """About the alpha from which the L1 term's rows are as small as the constraints allow."""
    fit, weakest_row = _prober(model, data, arguments), rows.radii.min() / data.n_samples
    huge = _huge_alpha(model, data, arguments[1]) / min(weakest_row, 1)

    def size(alpha: float) -> float:
        coefs = np.atleast_2d(fit(alpha).coef_) - model._with_offset_column(
            np.zeros(data.n_features)
        )
        rounding = VISIBLE * ROUNDING * np.abs(coefs).max() * rows.radii.sum()
        return max(sum(map(rows.value, coefs)) - rounding, 0.0)

    level = (1 + NEARLY_EMPTY) * size(huge)
    return _search(lambda alpha: size(alpha) <= level, huge)


def _huge_alpha(model: Any, data: Dataset, y: Data) -> float:
    """Far above any correlation of a feature with a residual."""
    values = np.ones(1) if is_classifier(model) else read_targets(model, y, data.n_samples)
    return 1e6 * float(data.columns.norms.max()) * (float(np.abs(values).max()) or 1.0) or 1.0


def _prober(model: Any, data: Dataset, arguments: tuple) -> Callable[[float], Any]:
    """A function that fits a copy of the model at an alpha, quickly and quietly."""
    probe = clone(model).set_params(solver="auto", solver_options=None, verbose=0, max_iter=1000)
    probe.set_params(sampling="auto", batch_size="auto", step_rule="auto", relaxation="auto")

    def fit(alpha: float) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            probe.set_params(alpha=alpha, tol=1e-4, monotone=False)
            return probe.fit(*arguments, **data.per_row)

    return fit


def _search(is_flat: Callable[[float], bool], high: float) -> float:
    """About where the fit stops changing with alpha, which it has at `high`."""
    low = high / 100
    for _ in range(10):
        if not is_flat(low):
            break
        high, low = low, low / 100
    else:
        raise ValueError("alpha hardly changes this model's fit. Give `values` as an array.")
    while high > 1.1 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if is_flat(middle) else (middle, high)
    # The objective is flat just below the point at which the model empties.
    return 1.1 * high
