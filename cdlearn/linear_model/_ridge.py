"""`Ridge`."""

from __future__ import annotations

from dataclasses import KW_ONLY, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .. import DualCDRidge, ParallelCDElasticNet
from .._adapters.docstrings import public
from .._adapters.translation import (
    float_type,
    iterations,
    solver_parameters,
    tol_power,
    total_weight,
)
from .._base.bases import MultiOutputMixin
from .._base.fields import with_fields
from .._data.dataset import Dataset
from .._input.containers import as_array
from .._input.parameters import check_flag, check_option, check_real
from .._solvers.settings import Settings
from .._types import Data
from ._adapter import Adapter, RegressorAdapter

DIRECT_SOLVERS = ("svd", "cholesky")
SOLVERS = ("auto", *DIRECT_SOLVERS, "lsqr", "sparse_cg", "sag", "saga", "lbfgs")
# The coefficients then have ten digits or more, as those of a Cholesky solve do. In float32 the
# objective has all the digits that such coefficients can give.
DIRECT_TOL: dict[type, float] = {np.float64: 1e-20, np.float32: 1e-10}
TOL_POWER = tol_power(0.0)
PARAMETERS = {
    "alpha": ("float or array-like of shape (n_targets,)", "The strength of the penalty."),
    "solver": ("str", "One of scikit-learn's. Where that would be exact, `tol` has no effect."),
}


class PrimalRidge(DualCDRidge):
    """The drop-ins keep only `coef_` and `intercept_`."""

    _needs_duals = False

    def _settings(self, data: Dataset) -> Settings:
        """Where scikit-learn would iterate, the fit may stop once well within that test."""
        is_direct = self.tol in DIRECT_TOL.values()
        gradient_tol = 0.0 if is_direct else self.tol ** (1 / TOL_POWER)
        return replace(super()._settings(data), gradient_tol=gradient_tol)


class RidgeAdapter(Adapter):
    """The fit of `Ridge`, which `RidgeClassifier` applies to signs."""

    alpha: Any
    max_iter: int | None
    solver: str
    positive: bool

    def _native(self, X: Data, y: Data, sample_weight: Data) -> Any:
        return self._native_at(self.alpha, X, y, sample_weight)

    def _native_at(self, alpha: Any, X: Data, y: Data, sample_weight: Data) -> Any:
        check_option(self.solver, "solver", SOLVERS)
        common = solver_parameters(vars(self), TOL_POWER)
        if check_flag(self.positive, "positive"):
            alpha = check_real(alpha, "alpha") / total_weight(y, sample_weight)
            return ParallelCDElasticNet(alpha, l1_ratio=0.0, positive=True, **common)
        if self.solver in DIRECT_SOLVERS or (self.solver == "auto" and not sparse.issparse(X)):
            # These factorise in scikit-learn, whatever tol and max_iter are.
            common["tol"] = DIRECT_TOL[float_type(X)]
            common.pop("max_iter", None)
        return PrimalRidge(alpha, **common)

    def _fit(self, X: Data, y: Data, sample_weight: Data) -> None:
        alphas = [self.alpha] if np.isscalar(self.alpha) else np.ravel(self.alpha).tolist()
        if len(alphas) != 1:
            y = as_array(y, "y")
            if (n_targets := y.shape[1] if y.ndim == 2 else 1) != len(alphas):
                raise ValueError(
                    "Number of targets and number of penalties do not correspond: "
                    f"{len(alphas)} != {n_targets}. Give one alpha, or one for each target."
                )
        if check_flag(self.positive, "positive"):
            native = self._fit_positive(alphas, X, y, sample_weight)
        else:
            native = self._native_at(alphas[0] if len(alphas) == 1 else alphas, X, y, sample_weight)
            self._fit_native(native, X, y, sample_weight)
        self._copy_model(native, float_type(X))
        n_targets = len(self.coef_) if self.coef_.ndim == 2 else 1
        n_iter = iterations(native.n_iter_, self.max_iter)
        self.n_iter_: NDArray[np.int32] = np.full(n_targets, n_iter, np.int32)
        self.solver_ = self.solver

    def _fit_positive(self, alphas: list[Any], X: Data, y: Data, sample_weight: Data) -> Any:
        """One native estimator, which holds the models of all the targets."""
        fits = []
        for alpha, target in zip(alphas, [y] if len(alphas) == 1 else y.T, strict=True):
            native = self._native_at(alpha, X, target, sample_weight)
            fits.append(self._fit_native(native, X, target, sample_weight))
        whole = max(fits, key=lambda fit: fit.n_iter_)
        if len(fits) > 1:
            whole.coef_ = np.array([fit.coef_ for fit in fits])
            whole.intercept_ = np.array([fit.intercept_ for fit in fits])
        return whole


@public(**PARAMETERS)
@with_fields
class Ridge(MultiOutputMixin, RegressorAdapter, RidgeAdapter):
    """scikit-learn's ``Ridge``, fitted by `DualCDRidge`, or if positive by the elastic net.

    %(parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    n_iter_ : ndarray of shape (n_targets,)
    solver_ : str
        The value of `solver`.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
    """

    alpha: Any = 1.0
    _: KW_ONLY
    fit_intercept: bool = True
    copy_X: bool = True
    max_iter: int | None = None
    tol: float = 1e-4
    solver: str = "auto"
    positive: bool = False
    random_state: Any = None
