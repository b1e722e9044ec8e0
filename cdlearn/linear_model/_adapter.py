"""What the adapters share: the fit of a native estimator, and the copy of its model."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn import get_config
from sklearn.model_selection import check_cv
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import process_routing
from sklearn.utils.validation import check_is_fitted

from .._adapters.translation import require_numeric_columns
from .._base.bases import AutoRequestMixin, ClassifierMixin, RegressorMixin
from .._base.drop_in import DropIn
from .._base.saving import SavedEstimator
from .._input.feature_names import SKLEARN_FEATURES, copy_features
from .._input.gate import linear_scores, refuse_dask
from .._input.per_row import plain_labels
from .._selection.routing import splitter_routing
from .._types import Data, Self


class Adapter(DropIn, AutoRequestMixin, SavedEstimator):
    """It keeps no native estimator: as in scikit-learn, `coef_` and `intercept_` are the model."""

    _doc_link_template = (
        "https://scikit-learn.org/stable/modules/generated/"
        "sklearn.linear_model.{estimator_name}.html"
    )

    _is_linear = True

    fit_intercept: bool
    coef_: NDArray[np.floating]
    intercept_: float | NDArray[np.floating]

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : float or array-like of shape (n_samples,), default=None

        Returns
        -------
        self
        """
        self._fit(X, y, sample_weight)
        return self

    def _fit(self, X: Data, y: Data, sample_weight: Data) -> None:
        raise NotImplementedError

    def _fit_native(self, native: Any, X: Data, y: Data, weights: Data) -> Any:
        refuse_dask(X)
        require_numeric_columns(X)
        if not (vars(self).get("warm_start") and hasattr(self, "coef_")):
            return self._fit_as_self(native, X, y, weights)
        native.coef_, native.intercept_ = self.coef_, getattr(self, "intercept_", 0.0)
        self._fit_as_self(native, X, y, weights)
        # A native fit counts one epoch even if it only finds that its start is good enough.
        if native.n_iter_ == 1 and native.converged_ and not sparse.issparse(self.coef_):
            native.n_iter_ = int(not np.array_equal(native.coef_, self.coef_))
        return native

    def _copy_model(self, native: Any, dtype: type) -> None:
        self.coef_ = native.coef_.astype(dtype, copy=False)
        self.intercept_ = np.asarray(native.intercept_, dtype)[()] if self.fit_intercept else 0.0
        copy_features(native, self, SKLEARN_FEATURES)

    def _scores(self, X: Data) -> NDArray[np.floating]:
        check_is_fitted(self, "coef_")
        return linear_scores(self, X, self.coef_) + self.intercept_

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


class ClassifierAdapter(ClassifierMixin, Adapter):
    classes_: NDArray[Any]

    def decision_function(self, X: Data) -> NDArray[np.floating]:
        """The scores X @ coef_.T + intercept_.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            With two classes there is one score, and a positive one means ``classes_[1]``.
        """
        scores = self._scores(X)
        return scores.ravel() if scores.size == len(scores) else scores

    def predict(self, X: Data) -> NDArray[Any]:
        """The class with the highest score, for each row of X."""
        return class_of(self.decision_function(X), self.classes_)

    def score(self, X: Data, y: Data, sample_weight: Data = None) -> float:
        """The share of rows that are classed rightly."""
        return super().score(X, plain_labels(y), sample_weight)


class SparsifyMixin:
    coef_: Any

    def sparsify(self) -> Self:
        """Store `coef_` as a CSR matrix."""
        check_is_fitted(self, "coef_")
        self.coef_ = sparse.csr_matrix(self.coef_)
        return self

    def densify(self) -> Self:
        """Store `coef_` as an array again."""
        check_is_fitted(self, "coef_")
        self.coef_ = sparse.csr_matrix(self.coef_).toarray()
        return self


def class_of(scores: NDArray[np.floating], classes: NDArray[Any]) -> NDArray[Any]:
    return classes.take(scores > 0 if scores.ndim == 1 else scores.argmax(axis=1))


class SearchAdapter(Adapter):
    """A model that chooses its own alpha. Subclasses implement `_search`."""

    cv: Any

    def fit(self, X: Data, y: Data, sample_weight: Data = None, **params: Any) -> Self:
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
        cv = self.cv
        if cv is not None and get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", sample_weight=sample_weight, **params)
            cv = list(check_cv(cv).split(X, y, **routed["splitter"]["split"]))
        elif params:
            raise ValueError(
                f"Passing {sorted(params)} to fit is only supported if "
                "enable_metadata_routing=True and cv is a splitter. See sklearn.set_config."
            )
        self._search(X, y, sample_weight, cv)
        return self

    def _search(self, X: Data, y: Data, sample_weight: Data, cv: Any) -> None:
        raise NotImplementedError

    get_metadata_routing = splitter_routing
