"""`LassoCV` and `ElasticNetCV`."""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import Any, ClassVar

from sklearn.model_selection import check_cv

from .. import ParallelCDElasticNetCV
from .._adapters.docstrings import public
from .._adapters.translation import (
    check_alphas,
    check_precompute,
    float_type,
    gap_of,
    grid_end,
    iterations,
    solver_parameters,
    tol_power,
)
from .._base.fields import with_fields
from .._types import Data
from ._adapter import RegressorAdapter, SearchAdapter
from ._paths import enet_path, lasso_path


class _Quiet(ParallelCDElasticNetCV):
    """As in scikit-learn, the best alpha may be the smallest with no warning."""

    _warns_at_end = False


class ElasticNetSearchAdapter(RegressorAdapter, SearchAdapter):
    _native_search: ClassVar[type[ParallelCDElasticNetCV]] = _Quiet
    _shortfall_opening = "Objective did not converge: "

    eps: float
    alphas: Data
    max_iter: int
    intercept_: float
    alpha_: float

    def _search(self, X: Data, y: Data, sample_weight: Data, cv: Any) -> None:
        check_precompute(vars(self).get("precompute", False), may_be_auto=True)
        check_alphas(self.alphas)
        l1_ratio = vars(self).get("l1_ratio", 1.0)
        native = self._native_search(
            l1_ratio=l1_ratio,
            eps=grid_end(self.eps, self.alphas),
            alphas=self.alphas,
            cv=check_cv(cv),
            positive=vars(self).get("positive", False),
            **solver_parameters(vars(self), tol_power(l1_ratio)),
        )
        self._copy_model(self._fit_native(native, X, y, sample_weight), dtype := float_type(X))
        self.alpha_, self.alphas_, self.mse_path_ = native.alpha_, native.alphas_, native.mse_path_
        self.n_iter_ = iterations(native.n_iter_, self.max_iter)
        self.dual_gap_: float = dtype(gap_of(native))
        if "l1_ratio" in vars(self):
            self.l1_ratio_: float = native.l1_ratio_


@public()
@with_fields
class LassoCV(ElasticNetSearchAdapter):
    """scikit-learn's ``LassoCV``: `ElasticNetCV` at ``l1_ratio=1``, with no `l1_ratio_`.

    %(parameters)s
    """

    path = staticmethod(lasso_path)

    _: KW_ONLY
    eps: float = 1e-3
    alphas: Data = 100
    fit_intercept: bool = True
    precompute: Any = "auto"
    max_iter: int = 1000
    tol: float = 1e-4
    copy_X: bool = True
    cv: Any = None
    verbose: int = False
    n_jobs: int | None = None
    positive: bool = False
    random_state: Any = None
    selection: str = "cyclic"


@public(l1_ratio=("float or list of float", "The shares of the penalty that is L1 to try."))
@with_fields
class ElasticNetCV(ElasticNetSearchAdapter):
    """scikit-learn's ``ElasticNetCV``, fitted by `ParallelCDElasticNetCV`.

    %(parameters)s

    Attributes
    ----------
    alpha_, l1_ratio_ : float
    alphas_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
    mse_path_ : ndarray of shape (n_l1_ratios, n_alphas, n_folds)
        Without any axis of length one.
    coef_ : ndarray of shape (n_features,)
    intercept_, dual_gap_ : float
    n_iter_, n_features_in_ : int
    feature_names_in_ : ndarray of str
    """

    path = staticmethod(enet_path)

    _: KW_ONLY
    l1_ratio: Any = 0.5
    eps: float = 1e-3
    alphas: Data = 100
    fit_intercept: bool = True
    precompute: Any = "auto"
    max_iter: int = 1000
    tol: float = 1e-4
    cv: Any = None
    copy_X: bool = True
    verbose: int = 0
    n_jobs: int | None = None
    positive: bool = False
    random_state: Any = None
    selection: str = "cyclic"
