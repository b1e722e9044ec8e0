"""Ridge regression, with alpha chosen by leave-one-out errors or by cross-validation."""

from __future__ import annotations

from dataclasses import KW_ONLY, replace
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv

from .._base.docstrings import public
from .._base.fields import with_fields
from .._data.dataset import Dataset
from .._estimators.ridge import DualCDRidge, RidgeRegressor, rescaled_alpha
from .._input.gate import read_targets, refuse_dask
from .._input.parameters import check_flag, check_weights
from .._solvers.least_squares.inverses import reciprocal
from .._solvers.least_squares.leave_one_out import leave_one_out
from .._solvers.least_squares.problem import mean_weight, present_rows
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._types import Data, Floats, Self
from .path_cv import PathCV
from .routing import route, splitter_routing


class _Predictions(RegressorMixin, BaseEstimator):
    """Stands in for a model before a scorer, and is given its predictions as X."""

    def predict(self, X: Floats) -> Floats:
        return X


@public
@with_fields
class DualCDRidgeCV(RidgeRegressor):
    """Ridge regression with the best of several alphas, as in scikit-learn's ``RidgeCV``.

    By default one eigendecomposition gives the exact leave-one-out errors of every alpha. The
    shorter side of X must then fit the cache: up to 4,729 rows or columns, unless it is raised.
    The settings of the solver apply to the fits, which are those of `DualCDRidge`.

    Parameters
    ----------
    alphas : array-like, default=(0.1, 1.0, 10.0)
        The values to try. They must be positive unless `cv` is given.
    cv : int, splitter or iterable, default=None
        None leaves out one row at a time, with its whole weight. Anything else is as in `PathCV`.
    scoring : str or callable, default=None
        None is minus the weighted mean squared error for leave-one-out, and otherwise R^2.
    alpha_per_target : bool, default=False
        Whether each target gets its own alpha. It needs ``cv=None``.
    %(solver)s
    %(common_parameters)s

    Attributes
    ----------
    alpha_ : float or ndarray of shape (n_targets,)
    best_score_ : float or ndarray of shape (n_targets,)
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    dual_coef_ : ndarray of shape (n_samples,) or (n_targets, n_samples)
    %(common_attributes)s

    Examples
    --------
    >>> from cdlearn import DualCDRidgeCV
    >>> DualCDRidgeCV([0.1, 1, 10]).fit([[0], [1], [2], [3]], [0, 1, 2, 3]).alpha_
    0.1
    """

    alphas: Data = (0.1, 1.0, 10.0)
    _: KW_ONLY
    cv: Any = None
    scoring: Any = None
    alpha_per_target: bool = False

    def fit(self, X: Data, y: Data, sample_weight: Data = None, **params: Any) -> Self:
        """Choose alpha, and fit with it.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : array-like of shape (n_samples,), default=None
            Weighs the fits and the scores.
        **params
            For the splitter, such as `groups`.

        Returns
        -------
        self
        """
        refuse_dask(X, y, sample_weight)
        if check_flag(self.alpha_per_target, "alpha_per_target") and self.cv is not None:
            raise ValueError("alpha_per_target=True needs leave-one-out errors: set cv=None.")
        if self.cv is None:
            if given := [name for name, value in params.items() if value is not None]:
                raise ValueError(f"Leave-one-out errors cannot use {given}. Give a splitter as cv.")
            return super().fit(X, y, sample_weight)
        splits = check_cv(self.cv).split(X, y, **route(self, "fit", y, params)["splitter"])
        with self._all_or_nothing():
            self._choose_by_folds(X, y, sample_weight, list(splits))
            return super().fit(X, y, sample_weight)

    def _checked_alphas(self) -> Floats:
        alphas = np.atleast_1d(self.alphas)
        if alphas.size == 0:
            raise ValueError("alphas is empty.")
        return check_weights(alphas, "alphas", alphas.size, "value to try")

    def _choose_by_folds(self, X: Data, y: Data, sample_weight: Data, splits: list) -> None:
        own = self.get_params(deep=False)
        model = DualCDRidge(**{name: own[name] for name in own.keys() & DualCDRidge().get_params()})
        search = PathCV(
            model,
            values=self._checked_alphas(),
            cv=splits,
            scoring=self.scoring,
            n_jobs=self.n_jobs,
        )
        with config_context(enable_metadata_routing=False):
            search.fit(X, y, sample_weight=sample_weight)
        self.alpha_: float | Floats = search.best_params_["alpha"]
        self.best_score_: float | Floats = search.best_score_

    def _fit(self, data: Dataset, y: Data, settings: Settings) -> list[Solution]:
        if self.cv is not None:
            return super()._fit(data, y, settings)
        y, alphas = read_targets(self, y, data.n_samples), self._checked_alphas()
        if not alphas.all():
            raise ValueError("alphas must be positive for leave-one-out errors. Give cv to try 0.")
        if present_rows(data).sum() < 2:
            raise ValueError("Leave-one-out errors need 2 samples with weight; got 1 sample.")
        scores = self._leave_one_out_scores(data, y, alphas)
        if np.isnan(scores).all(axis=0).any():
            raise ValueError("scoring gave NaN for every alpha.")
        best = np.nanargmax(scores, axis=0)
        self.alpha_, self.best_score_ = alphas[best], np.nanmax(scores, axis=0)
        if len(best) == 1:
            self.alpha_, self.best_score_ = float(self.alpha_[0]), float(self.best_score_[0])
        solutions = super()._fit(data, y, settings)
        solutions[0] = replace(solutions[0], methods=("eigendecomposition", *solutions[0].methods))
        return solutions

    def _leave_one_out_scores(self, data: Dataset, y: Floats, alphas: Floats) -> Floats:
        """A row for each alpha, with a column for each target or with one for all."""
        columns, unit = np.ascontiguousarray(y.reshape(len(y), -1).T), mean_weight(data)
        targets = np.array([data.centre_target(column)[0] for column in columns])
        pieces = leave_one_out(data, targets, np.array([rescaled_alpha(a, unit) for a in alphas]))
        if self.scoring is None:
            squares = np.zeros((len(alphas), len(targets)))
            for k, _, errors in pieces:
                squares[k] += np.einsum("ti,ti->t", errors, errors)
            scores = -unit / data.n_samples * squares
            return scores if self.alpha_per_target else scores.mean(axis=1, keepdims=True)

        scorer, weights = check_scoring(scoring=self.scoring), data.sample_weight
        keywords = {} if weights is None else {"sample_weight": weights}
        scale = np.ones(len(y)) if data.weights is None else reciprocal(np.sqrt(data.weights))
        predictions = np.empty((len(alphas), *columns.shape))
        for k, rows, errors in pieces:
            predictions[k, :, rows] = columns[:, rows] - errors * scale[rows]

        def scores_of(predicted: Floats) -> list[float]:
            pairs = zip(predicted, columns, strict=True)
            chosen = pairs if self.alpha_per_target else [(predicted.T.reshape(y.shape), y)]
            return [scorer(_Predictions(), *pair, **keywords) for pair in chosen]

        with config_context(enable_metadata_routing=False):
            return np.array([scores_of(predicted) for predicted in predictions], dtype=float)

    def _alpha(self) -> Data:
        return self.alpha_

    get_metadata_routing = splitter_routing
