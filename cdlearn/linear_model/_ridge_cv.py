"""`RidgeCV`."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
from sklearn import get_config
from sklearn.base import MultiOutputMixin
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from .. import DualCDRidgeCV
from .._input.parameters import check_flag, check_option
from .._types import Data
from ._adapter import RegressorAdapter
from ._docstrings import NO_EFFECT, public
from ._translation import check_alphas, float_type, refuse_metadata

Self = TypeVar("Self", bound="RidgeCV")


@public(
    alphas=("array-like", "The values to try."),
    alpha_per_target=("bool", "Whether each target chooses its own alpha."),
    cv=("int, splitter or iterable", "The folds. None leaves out one row at a time."),
    gcv_mode=('{"auto", "svd", "eigen"}', NO_EFFECT),
    scoring=("str or callable", "None is minus the squared error, or with `cv` the R2 score."),
    store_cv_results=("bool", "Must be False."),
)
class RidgeCV(MultiOutputMixin, RegressorAdapter):
    """scikit-learn's ``RidgeCV``, fitted by `DualCDRidgeCV`.

    %(parameters)s

    Attributes
    ----------
    alpha_, best_score_ : float or ndarray of shape (n_targets,)
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    n_features_in_ : int
    feature_names_in_ : ndarray of str
    """

    alphas: Data
    scoring: Any
    cv: Any
    gcv_mode: str | None
    store_cv_results: bool
    alpha_per_target: bool
    alpha_: Any
    best_score_: Any

    def __init__(
        self,
        alphas: Data = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        scoring: Any = None,
        cv: Any = None,
        gcv_mode: str | None = None,
        store_cv_results: bool = False,
        alpha_per_target: bool = False,
    ) -> None:
        self._keep_parameters(locals())

    def fit(self: Self, X: Data, y: Data, sample_weight: Data = None, **params: Any) -> Self:
        """Choose alpha, and fit with it.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : float or array-like of shape (n_samples,), default=None
        **params
            Under metadata routing, what the splitter requests.

        Returns
        -------
        self
        """
        check_alphas(self.alphas)
        if self.gcv_mode is not None:
            check_option(self.gcv_mode, "gcv_mode", ("auto", "svd", "eigen"))
        if check_flag(self.store_cv_results, "store_cv_results"):
            raise ValueError("store_cv_results=True is not supported: no row's error is kept.")
        cv = self.cv
        if cv is not None and get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", sample_weight=sample_weight, **params)
            cv, params = list(check_cv(cv).split(X, y, **routed["splitter"]["split"])), {}
        refuse_metadata(params)
        native = DualCDRidgeCV(
            np.atleast_1d(self.alphas),
            cv=cv,
            scoring=self.scoring,
            alpha_per_target=self.alpha_per_target,
            fit_intercept=self.fit_intercept,
            tol=0.0,
        )
        self._copy_model(self._fit_native(native, X, y, sample_weight), float_type(X))
        self.alpha_, self.best_score_ = native.alpha_, native.best_score_
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Weights are the estimator's own, and any metadata may go to the splitter."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        to_split = MethodMapping().add(caller="fit", callee="split")
        return router.add(splitter=check_cv(self.cv), method_mapping=to_split)
