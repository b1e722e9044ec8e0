"""Ridge regression, with alpha chosen by leave-one-out errors or by cross-validation."""

from __future__ import annotations

import math
import warnings
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import check_scoring

from .._base.docstrings import public
from .._base.fields import with_fields
from .._base.offsets import stand_in
from .._data.dataset import Dataset
from .._estimators.ridge import DualCDRidge, RidgeRegressor, rescaled_alpha
from .._input.gate import read_targets, refuse_dask
from .._input.parameters import check_flag
from .._solvers.certificate import Certificate
from .._solvers.least_squares.coefficients import finished
from .._solvers.least_squares.inverses import reciprocal
from .._solvers.least_squares.leave_one_out import Errors, LeaveOneOut, sum_squares
from .._solvers.least_squares.many_targets import centre_targets
from .._solvers.least_squares.problem import mean_weight, n_present
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._types import Data, Floats, Mask, Self
from .curves import warn_if_cut_short
from .folds import make_splits
from .grids import read_values
from .routing import for_splitter, splitter_routing
from .scores.own_loss import DEVIANCE
from .search import OWN_SCORE, Scoring, Search
from .tuning import Candidate, Tuner

LOST_IN_ROUNDING = (
    "Rounding hides {} beside the largest features or weights, so leave-one-out errors would be "
    "wrong{}. Scale the features, raise the alphas, or give cv."
)
CURE = "Give smaller alphas, or a count of them."


class _Predictions(RegressorMixin, BaseEstimator):
    """Stands in for a model before a scorer, and is given its predictions as X."""

    def predict(self, X: Floats) -> Floats:
        return X


@public
@with_fields
class DualCDRidgeCV(RidgeRegressor):
    """Ridge regression with the best of several alphas, as in scikit-learn's ``RidgeCV``.

    By default the exact leave-one-out errors come from one eigendecomposition, or for a few alphas
    from a Cholesky factor each. The shorter side of X must then fit the cache: up to 4,729 rows or
    columns, unless it is raised.
    The settings of the solver apply to the fits, which are those of `DualCDRidge`.

    Parameters
    ----------
    alphas : int or array-like, default=30
        The size of a grid that spans the eigenvalues of X.T @ X, or the values to try. They must be
        positive unless `cv` is given. One whose errors rounding would falsify is left out, with a
        warning. With `cv`, a count is as `values` in `PathCV`.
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
    alphas_ : ndarray of shape (n_alphas,)
        The values that were scored.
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

    _warns_at_end: ClassVar[bool] = True
    _prefers_first_of_ties: ClassVar[bool] = False

    alphas: Data = 30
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
        extras = for_splitter(self, y, sample_weight, params)
        with self._all_or_nothing():
            with config_context(enable_metadata_routing=False):
                self._choose_by_folds(X, y, sample_weight, extras)
            return super().fit(X, y, sample_weight)

    def _read_alphas(self) -> int | Floats:
        """A count, or the values. One float is a value."""
        is_one_value = np.ndim(self.alphas) == 0 and np.asarray(self.alphas).dtype.kind == "f"
        return read_values([self.alphas] if is_one_value else self.alphas, "alphas")

    def _choose_by_folds(self, X: Data, y: Data, sample_weight: Data, extras: dict) -> None:
        own, alphas = self.get_params(deep=False), self._read_alphas()
        model = DualCDRidge(**{name: own[name] for name in own.keys() & DualCDRidge().get_params()})
        search = Search.of(stand_in(model, _drop_in=self._drop_in), X, y, sample_weight)
        asked, weights = self.scoring or OWN_SCORE, search.data.sample_weight
        scorer = None if asked == DEVIANCE else self._scorer(model)
        scoring = Scoring(asked, scorer, {} if weights is None else {"sample_weight": weights})
        tuner = Tuner(
            lambda _: search.grid(alphas) if isinstance(alphas, int) else alphas,
            lambda _: make_splits(self.cv, self.random_state, self, X, y, search.target, extras),
            scoring,
            self.n_jobs,
            CURE if self._warns_at_end else None,
        )
        _, trial, best, *_ = tuner.run([Candidate(0, {}, search)])
        if self._prefers_first_of_ties:
            means = trial.curves.scores.mean(axis=0)
            tied = np.flatnonzero(means == means[best]).tolist()
            best = min(tied, key=trial.order.item, default=best)
        self.alphas_ = trial.values[np.argsort(trial.order)]
        self.alpha_: float | Floats = trial.at(best)[0]
        self.best_score_: float | Floats = float(trial.curves.scores[:, best].mean())

    def _scorer(self, model: Any = None) -> Any:
        if not (self.scoring is None or isinstance(self.scoring, str) or callable(self.scoring)):
            raise ValueError(f"scoring must be one name or one callable; got {self.scoring!r}.")
        return check_scoring(model, self.scoring)

    def _fit(self, data: Dataset, y: Data, settings: Settings) -> list[Solution]:
        if self.cv is not None:
            return super()._fit(data, y, settings)
        y = read_targets(self, y, data.n_samples)
        targets, means = centre_targets(data, y.reshape(len(y), -1))
        errors = self._choose_by_leaving_out(data, y, targets)
        alphas = np.broadcast_to(self.alpha_, len(targets)) / mean_weight(data)
        if not (self._needs_duals or settings.observer) and errors.are_accurate(alphas):
            # A drop-in keeps only the coefficients, which the search has found already.
            coefs = np.ascontiguousarray(errors.coefs(alphas))
            intercepts = [data.intercept(*fit) for fit in zip(coefs, means, strict=True)]
            self._set_model(coefs, np.array(intercepts), y.ndim)
            return [finished(coefs[0], Certificate(math.nan, math.nan, 0.0), errors.methods[-1])]
        start, methods = errors.solutions(alphas), errors.methods
        del errors
        # Callbacks are shown the iterates of one target.
        if len(targets) == 1 and settings.observer is not None:
            solutions = super()._fit(data, y, settings)
        else:
            solutions = self._fit_centred(data, targets, means, y.ndim, settings, start)
        solutions[0] = replace(solutions[0], methods=(*methods, *solutions[0].methods))
        return solutions

    def _choose_by_leaving_out(self, data: Dataset, y: Floats, targets: Floats) -> LeaveOneOut:
        asked = self._read_alphas()
        if not np.all(asked):
            raise ValueError("alphas must be positive for leave-one-out errors. Give cv to try 0.")
        if n_present(data) < 2:
            raise ValueError("Leave-one-out errors need 2 samples with weight; got 1 sample.")
        columns, unit = y.reshape(len(y), -1).T, mean_weight(data)
        errors = LeaveOneOut(data, targets)
        alphas = unit * errors.alphas(asked) if isinstance(asked, int) else asked
        rescaled_alpha(alphas.max(), unit)
        rescaled = alphas / unit
        if errors.prefers_cholesky(len(alphas)):
            outcomes = self._outcomes(data, columns, errors.by_cholesky(rescaled), len(alphas))
        else:
            outcomes = self._by_spectrum(data, columns, errors, rescaled)
        if "cholesky" in errors.methods and (is_lost := _has_nan(outcomes)).any():
            outcomes[is_lost] = self._by_spectrum(data, columns, errors, rescaled[is_lost])
        if errors.has_factors and (is_lost := _has_nan(outcomes)).any():
            pieces = errors.by_factors(rescaled[is_lost])
            outcomes[is_lost] = self._outcomes(data, columns, pieces, is_lost.sum())
        if (is_lost := _has_nan(outcomes)).all():
            raise ValueError(LOST_IN_ROUNDING.format("every alpha", ""))
        self.alphas_ = alphas[~is_lost]
        scores = self._scores(outcomes[~is_lost], data, y)
        if np.isnan(scores).all(axis=0).any():
            raise ValueError("scoring gave NaN for every alpha.")
        self.alpha_ = self.alphas_[np.nanargmax(scores, axis=0)]
        self.best_score_ = np.nanmax(scores, axis=0)
        # An automatic grid goes further than it needs to, so a loss at its end seldom matters.
        if is_lost.any() and (not isinstance(asked, int) or self.alphas_[0] in self.alpha_):
            lost = f"{is_lost.sum()} of the alphas, up to {alphas[is_lost].max():.3g},"
            warnings.warn(LOST_IN_ROUNDING.format(lost, ", and they are left out"), stacklevel=2)
        elif self._warns_at_end and not isinstance(asked, int):
            falling, least = np.argsort(-self.alphas_), np.argmin(self.alpha_)
            warn_if_cut_short("alpha", self.alphas_[falling], scores[falling, least], CURE)
        if scores.shape[1] == 1:
            self.alpha_, self.best_score_ = float(self.alpha_[0]), float(self.best_score_[0])
        return errors

    def _by_spectrum(
        self, data: Dataset, columns: Floats, errors: LeaveOneOut, alphas: Floats
    ) -> Floats:
        if self.scoring is None:
            return errors.squares_by_spectrum(alphas)
        return self._outcomes(data, columns, errors.by_spectrum(alphas), len(alphas))

    def _outcomes(self, data: Dataset, columns: Floats, pieces: Errors, count: int) -> Floats:
        """By alpha and target: the summed squared errors or, for a scorer, the predictions."""
        if self.scoring is None:
            return sum_squares(pieces, count, len(columns))
        weights = np.ones(data.n_samples) if data.weights is None else data.weights
        scale, predictions = reciprocal(np.sqrt(weights)), np.empty((count, *columns.shape))
        for k, rows, errors in pieces:
            predictions[k, :, rows] = columns[:, rows] - errors * scale[rows]
        return predictions

    def _scores(self, outcomes: Floats, data: Dataset, y: Floats) -> Floats:
        """A row for each alpha, with a column for each target or with one for all."""
        if self.scoring is None:
            scores = -mean_weight(data) / data.n_samples * outcomes
            return scores if self.alpha_per_target else scores.mean(axis=1, keepdims=True)
        scorer, weights = self._scorer(), data.sample_weight
        keywords = {} if weights is None else {"sample_weight": weights}

        def scores_of(predicted: Floats) -> list[float]:
            pairs = zip(predicted, y.reshape(len(y), -1).T, strict=True)
            chosen = pairs if self.alpha_per_target else [(predicted.T.reshape(y.shape), y)]
            return [scorer(_Predictions(), *pair, **keywords) for pair in chosen]

        with config_context(enable_metadata_routing=False):
            return np.array([scores_of(predicted) for predicted in outcomes], dtype=float)

    def _alpha(self) -> Data:
        return self.alpha_

    def _upgrade_format_1(self) -> None:
        """One integer used to be a value, and every value was scored."""
        super()._upgrade_format_1()
        self.alphas = float(self.alphas) if np.ndim(self.alphas) == 0 else self.alphas
        if hasattr(self, "alpha_"):
            self.alphas_ = np.array(self.alphas, dtype=np.float64, ndmin=1)

    get_metadata_routing = splitter_routing


def _has_nan(outcomes: Floats) -> Mask:
    return np.isnan(outcomes.reshape(len(outcomes), -1).sum(axis=1))
