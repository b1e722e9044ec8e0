"""`HuberRegressor` and `QuantileRegressor`."""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from .. import CompositeCDRegressor
from .._adapters.docstrings import public
from .._adapters.translation import iterations, single_target, solver_parameters, total_weight
from .._base.fields import with_fields
from .._input.gate import read_targets
from .._input.parameters import check_option, check_real
from .._solvers.glm.huber_scale import LEAST_SHARE, spread_of
from .._types import Data, Floats
from ._adapter import RegressorAdapter
from ._natives import JointHuber

LINEAR_PROGRAM_SOLVERS = ("highs", "highs-ds", "highs-ipm", "revised simplex")
# scikit-learn solves a linear program exactly, and so has no tol.
QUANTILE_TOL = 1e-10
# The residual of a row that should fit exactly: in duality gaps, and at most in spreads of y.
GAPS_IN_ERROR, MOST_ERROR = 100, 1e-4


def _outlier_threshold(native: Any, target: Floats) -> float:
    """Where the scale is zero, the fit's error must not make outliers of rows that fit exactly."""
    if native.delta_ > MOST_ERROR * np.ptp(target) > 0:
        return native.delta_
    spread = spread_of(target - np.median(target), None)
    error = np.fmax(GAPS_IN_ERROR * native.dual_gap_, LEAST_SHARE * spread)
    return max(native.delta_, min(error, MOST_ERROR * spread))


@public(
    epsilon=("float", "A residual above this many times `scale_` is an outlier. At least 1."),
    alpha=("float", "The factor on the coefficients' squared norm, against the summed loss."),
)
@with_fields
class HuberRegressor(RegressorAdapter):
    """scikit-learn's ``HuberRegressor``: the coefficients and the scale, estimated together.

    %(parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    scale_ : float
    outliers_ : ndarray of bool of shape (n_samples,)
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of str
    """

    _: KW_ONLY
    epsilon: float = 1.35
    max_iter: int = 100
    alpha: float = 1e-4
    warm_start: bool = False
    fit_intercept: bool = True
    tol: float = 1e-5

    def _fit(self, X: Data, y: Data, sample_weight: Data) -> None:
        y = single_target(y)
        native = self._fit_native(self._native(X, y, sample_weight), X, y, sample_weight)
        self._copy_model(native, np.float64)
        self.scale_ = np.float64(native.delta_ / self.epsilon)
        self.n_iter_ = iterations(native.n_iter_, self.max_iter)
        target = read_targets(self, y, len(y))
        self.outliers_ = np.abs(target - self._scores(X)) > _outlier_threshold(native, target)

    def _native(self, X: Data, y: Data, sample_weight: Data) -> Any:
        alpha = check_real(self.alpha, "alpha") / total_weight(y, sample_weight)
        return JointHuber(alpha, epsilon=self.epsilon, **solver_parameters(vars(self)))


@public(
    quantile=("float", "The level to predict, strictly between 0 and 1."),
    alpha=("float", "The strength of the L1 penalty."),
    solver_options=("dict", "Options of SciPy's solver, which is not used. Any is refused."),
)
@with_fields
class QuantileRegressor(RegressorAdapter):
    """scikit-learn's ``QuantileRegressor``, fitted by `CompositeCDRegressor`.

    The objective is proved within 1e-10 of optimal, relatively. Where many models are optimal,
    scikit-learn may choose another.

    %(parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of str
    """

    _: KW_ONLY
    quantile: float = 0.5
    alpha: float = 1.0
    fit_intercept: bool = True
    solver: str = "highs"
    solver_options: dict[str, Any] | None = None

    def _fit(self, X: Data, y: Data, sample_weight: Data) -> None:
        native = self._native(X, y, sample_weight)
        self._copy_model(self._fit_native(native, X, single_target(y), sample_weight), np.float64)
        self.n_iter_ = native.n_iter_

    def _native(self, X: Data, y: Data, sample_weight: Data) -> Any:
        check_option(self.solver, "solver", LINEAR_PROGRAM_SOLVERS)
        if self.solver_options not in (None, {}):
            raise ValueError(
                "solver_options are for SciPy's linprog, which cdlearn does not use. Leave them "
                "None, or set tol and max_iter in cdlearn.CompositeCDRegressor."
            )
        return CompositeCDRegressor(
            self.alpha,
            loss="quantile",
            quantile=self.quantile,
            tol=QUANTILE_TOL,
            **solver_parameters(vars(self)),
        )
