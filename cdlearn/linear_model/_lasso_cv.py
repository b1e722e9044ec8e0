"""`LassoCV` and `ElasticNetCV`."""

from __future__ import annotations

from typing import Any, TypeVar

from sklearn import get_config
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from .. import ParallelCDElasticNetCV
from .._types import Data, Floats
from ._adapter import RegressorAdapter
from ._docstrings import public
from ._paths import enet_path, lasso_path
from ._translation import (
    check_alphas,
    check_precompute,
    float_type,
    iterations,
    refuse_metadata,
    solver_parameters,
)

Self = TypeVar("Self", bound="SearchAdapter")


class SearchAdapter(RegressorAdapter):
    eps: float
    alphas: Data
    precompute: Any
    max_iter: int
    tol: float
    cv: Any
    positive: bool
    alpha_: float
    alphas_: Floats
    mse_path_: Floats
    n_iter_: int
    dual_gap_: Any

    def fit(self: Self, X: Data, y: Data, sample_weight: Data = None, **params: Any) -> Self:
        """Choose alpha by the mean squared error on the test folds, and fit with it.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : float or array-like of shape (n_samples,), default=None
        **params
            Under metadata routing, what the splitter requests.

        Returns
        -------
        self
        """
        check_precompute(self.precompute, may_be_auto=True)
        check_alphas(self.alphas)
        cv = self.cv
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", sample_weight=sample_weight, **params)
            cv, params = check_cv(cv).split(X, y, **routed["splitter"]["split"]), {}
        refuse_metadata(params)
        native = ParallelCDElasticNetCV(
            l1_ratio=vars(self).get("l1_ratio", 1.0),
            eps=self.eps,
            alphas=self.alphas,
            cv=cv,
            positive=self.positive,
            **solver_parameters(vars(self)),
        )
        self._copy_model(self._fit_native(native, X, y, sample_weight, **params), float_type(X))
        self.alpha_, self.alphas_, self.mse_path_ = native.alpha_, native.alphas_, native.mse_path_
        self.n_iter_ = iterations(native.n_iter_, self.max_iter)
        self.dual_gap_ = self.coef_.dtype.type(native.dual_gap_)
        if "l1_ratio" in vars(self):
            self.l1_ratio_: float = native.l1_ratio_
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Weights are the estimator's own, and any metadata may go to the splitter."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        to_split = MethodMapping().add(caller="fit", callee="split")
        return router.add(splitter=check_cv(self.cv), method_mapping=to_split)


@public()
class LassoCV(SearchAdapter):
    """scikit-learn's ``LassoCV``: `ElasticNetCV` at ``l1_ratio=1``, with no `l1_ratio_`.

    %(parameters)s
    """

    path = staticmethod(lasso_path)

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Data = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        copy_X: bool = True,
        cv: Any = None,
        verbose: int = False,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self._keep_parameters(locals())


@public(l1_ratio=("float or list of float", "The shares of the penalty that is L1 to try."))
class ElasticNetCV(SearchAdapter):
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

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Data = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        cv: Any = None,
        copy_X: bool = True,
        verbose: int = 0,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self._keep_parameters(locals())
