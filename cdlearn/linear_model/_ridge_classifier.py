"""`RidgeClassifier` and `RidgeClassifierCV`: ridge regression on a sign for each class."""

from __future__ import annotations

from dataclasses import KW_ONLY
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.metrics import check_scoring
from sklearn.model_selection import GridSearchCV
from sklearn.utils import Tags, compute_sample_weight

from .. import DualCDRidge
from .._adapters.docstrings import public
from .._base.bases import ClassifierMixin
from .._base.classifier import read_labels, with_class_weights
from .._base.fields import with_fields
from .._data.dataset import Dataset
from .._input.feature_names import SKLEARN_FEATURES, copy_features
from .._input.gate import read_sample_weight, refuse_dask
from .._input.label_matrices import is_label_matrix, read_label_matrix
from .._types import Data, Floats
from . import _ridge, _ridge_cv
from ._adapter import ClassifierAdapter, class_of


class _Signs(NamedTuple):
    """y as columns of -1 and 1: one for each label or class, but only one for two classes."""

    targets: Floats
    weights: Floats | None
    classes: NDArray[Any]
    # The names of a label matrix's container and type, or None if each row has one class.
    label_format: tuple[str, str] | None

    @classmethod
    def of(cls, y: Data, sample_weight: Data = None, class_weight: Any = None) -> _Signs:
        refuse_dask(y, sample_weight)
        if y is None:
            raise ValueError("A classifier requires y to be passed, but the target y is None.")
        if is_label_matrix(y):
            if not sparse.issparse(y) and np.isin(y, (-1, 1)).all():
                y = np.maximum(y, 0)
            labels, label_format = read_label_matrix(y)
            is_member, classes = labels.toarray() > 0, np.arange(labels.shape[1])
            factors = compute_sample_weight(class_weight, is_member) if class_weight else None
        else:
            (classes, labels), label_format = read_labels(y), None
            is_member = labels[:, None] == (np.arange(len(classes)) if len(classes) > 2 else 1)
            factors = with_class_weights(class_weight, classes, labels, None)
        weights = read_sample_weight(sample_weight, len(is_member))
        if factors is not None:
            weights = factors if weights is None else factors * weights
        return cls(2.0 * is_member - 1, weights, classes, label_format)


class _RidgeOnLabels(DualCDRidge):
    """It reads the classes for a search, which takes its grid and its loss from the signs."""

    def _read(self, X: Data, y: Data, sample_weight: Data) -> tuple[Dataset, Data]:
        return super()._read(X, _Signs.of(y).targets, sample_weight)


class SignClassifier(ClassifierAdapter):
    class_weight: Any
    _label_format: tuple[str, str] | None = None

    def _keep_classes(self, signs: _Signs) -> None:
        self.classes_, self._label_format = signs.classes, signs.label_format

    def predict(self, X: Data) -> Any:
        """For each row of X the best class or, after a fit on a label matrix, a row of 0 and 1."""
        if self._label_format is None:
            return super().predict(X)
        container, dtype = self._label_format
        labels = (self.decision_function(X) > 0).astype(dtype)
        return labels if container == "ndarray" else getattr(sparse, container)(labels)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


@public(**_ridge.PARAMETERS)
@with_fields
class RidgeClassifier(SignClassifier, _ridge.RidgeAdapter):
    """scikit-learn's ``RidgeClassifier``: `Ridge` on targets of -1 and 1.

    %(parameters)s

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (n_classes, n_features), or (n_features,) for two classes
    intercept_ : float or ndarray of shape (n_classes,) or (1,)
    n_iter_ : ndarray of shape (n_classes,) or (1,)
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
    class_weight: Any = None
    solver: str = "auto"
    positive: bool = False
    random_state: Any = None

    def _fit(self, X: Data, y: Data, sample_weight: Data) -> None:
        signs = _Signs.of(y, sample_weight, self.class_weight)
        super()._fit(X, signs.targets, signs.weights)
        self._keep_classes(signs)

    def _native(self, X: Data, y: Data, sample_weight: Data) -> Any:
        return _RidgeOnLabels(self.alpha, fit_intercept=self.fit_intercept)

    def _needs_own_fits(self, sample_weight: Data) -> bool:
        return True


class _GivenScores(ClassifierMixin, BaseEstimator):
    """Stands in for a classifier before a scorer, and is given its scores as X."""

    def __init__(self, signs: _Signs) -> None:
        self.signs, self.classes_ = signs, signs.classes

    def decision_function(self, X: Floats) -> Floats:
        return X.ravel() if X.size == len(X) else X

    def predict(self, X: Floats) -> NDArray[Any]:
        if self.signs.label_format is None:
            return class_of(self.decision_function(X), self.classes_)
        return (X > 0).astype(int)


def _score_signs(
    scoring: Any, given: _GivenScores, model: Any, X: Data, y: Floats, **weights: Floats
) -> float:
    """A classifier's score, for a regressor of signs."""
    return check_scoring(scoring=scoring)(given, model.predict(X), given.predict(y), **weights)


@public(
    scoring=("str or callable", "None is minus the squared error, or with `cv` the accuracy."),
    **_ridge_cv.PARAMETERS,
)
@with_fields
class RidgeClassifierCV(SignClassifier, _ridge_cv.RidgeSearchAdapter):
    """scikit-learn's ``RidgeClassifierCV``: `RidgeCV` on targets of -1 and 1.

    %(parameters)s

    Attributes
    ----------
    alpha_, best_score_ : float
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (n_classes, n_features), or (n_features,) for two classes
    intercept_ : float or ndarray of shape (n_classes,) or (1,)
    cv_results_ : ndarray of shape (n_samples, n_classes or 1, n_alphas)
        If stored: each left-out row's weighted squared error or, with `scoring`, its prediction.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
    """

    alphas: Data = (0.1, 1.0, 10.0)
    _: KW_ONLY
    fit_intercept: bool = True
    scoring: Any = None
    cv: Any = None
    class_weight: Any = None
    store_cv_results: bool = False

    def _search(self, X: Data, y: Data, sample_weight: Data, cv: Any) -> None:
        signs = _Signs.of(y, sample_weight, self.class_weight)
        if cv is None:
            scorer = partial(_score_signs, self.scoring, _GivenScores(signs))
            scoring = None if self.scoring is None else scorer
            self._search_by(scoring, X, signs.targets, signs.weights, cv)
        else:
            self._search_folds(X, _GivenScores(signs).predict(signs.targets), signs.weights, cv)
        self._keep_classes(signs)

    def _search_folds(self, X: Data, labels: Data, weights: Floats | None, cv: Any) -> None:
        """Accuracies often tie, and this search settles ties as scikit-learn's class does."""
        self._check_search(cv)
        model, grid = RidgeClassifier(fit_intercept=self.fit_intercept), np.atleast_1d(self.alphas)
        search = GridSearchCV(
            model, {"alpha": grid}, scoring=self.scoring, cv=cv, error_score="raise"
        )
        with config_context(enable_metadata_routing=False):
            search.fit(X, labels, **({} if weights is None else {"sample_weight": weights}))
        best = search.best_estimator_
        copy_features(best, self, ("coef_", "intercept_", "cv_results_", *SKLEARN_FEATURES))
        self.alpha_, self.best_score_ = best.alpha, search.best_score_
