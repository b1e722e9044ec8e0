"""What the adapters share: the fit of a native estimator, and the copy of its model."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._base.saving import SavedEstimator
from .._input.gate import linear_scores, refuse_dask
from .._types import Data


class Adapter(SavedEstimator):
    """It keeps no native estimator: as in scikit-learn, `coef_` and `intercept_` are the model."""

    fit_intercept: bool
    coef_: NDArray[np.floating]
    intercept_: Any
    n_features_in_: int
    feature_names_in_: NDArray[np.object_]

    def _fit_native(self, native: Any, X: Data, y: Data, weights: Data, **params: Any) -> Any:
        refuse_dask(X)
        if vars(self).get("warm_start") and hasattr(self, "coef_"):
            native.coef_, native.intercept_ = self.coef_, getattr(self, "intercept_", 0.0)
        return native.fit(X, y, weights, **params)

    def _copy_model(self, native: Any, dtype: type) -> None:
        self.coef_ = native.coef_.astype(dtype, copy=False)
        self.intercept_ = dtype(native.intercept_) if self.fit_intercept else 0.0
        self.n_features_in_ = native.n_features_in_
        self.__dict__.pop("feature_names_in_", None)
        if "feature_names_in_" in vars(native):
            self.feature_names_in_ = native.feature_names_in_

    def _scores(self, X: Data) -> NDArray[np.floating]:
        check_is_fitted(self, "coef_")
        scores: Any = linear_scores(self, X, self.coef_)
        # Both factors may be sparse.
        return (scores.toarray() if hasattr(scores, "toarray") else scores) + self.intercept_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class RegressorAdapter(RegressorMixin, Adapter):
    def predict(self, X: Data) -> NDArray[np.floating]:
        """Predict X @ coef_.T + intercept_.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
        """
        return self._scores(X)
