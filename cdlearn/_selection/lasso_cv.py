"""The Lasso and the elastic net, with alpha chosen by cross-validation."""

from __future__ import annotations

from dataclasses import KW_ONLY
from inspect import signature
from typing import Any, ClassVar

import numpy as np
from sklearn.utils import Tags, column_or_1d

from .._base.callbacks import Tasks, with_callbacks
from .._base.docstrings import public
from .._base.estimator import LinearRegressor
from .._base.fields import with_fields
from .._base.offsets import stand_in
from .._estimators.lasso import ParallelCDElasticNet
from .._input.feature_names import copy_features
from .._input.gate import read_targets
from .._input.parameters import check_real
from .._types import Data, Floats, Self
from .folds import make_splits
from .following import read_for_path
from .grids import read_lasso_grid
from .routing import for_splitter, splitter_routing
from .scores.own_loss import DEVIANCE
from .search import Scoring, Search
from .tuning import Candidate, Tuner

CURE = "Give smaller alphas, or a count of them with eps=None."


@with_fields
class ElasticNetSearch(LinearRegressor):
    """Paths on each fold, and then one fit to all the data."""

    _tuned: ClassVar[type] = ParallelCDElasticNet
    _warns_at_end: ClassVar[bool] = True

    _: KW_ONLY
    eps: float | None = None
    alphas: Data = 100
    cv: Any = None
    positive: bool = False
    penalty_weights: Data = None
    bounds: Any = None
    standardize: bool = False

    def _model(self, **changes: Any) -> Any:
        own = self.get_params(deep=False)
        shared = {name: own[name] for name in own.keys() & signature(self._tuned).parameters}
        return stand_in(self._tuned(**{**shared, **changes}), _drop_in=self._drop_in)

    def _read_target(self, y: Data, n_samples: int) -> Floats:
        return column_or_1d(read_targets(self, y, n_samples), warn=True)

    def _ratios(self) -> list[float]:
        return [1.0]

    @with_callbacks
    def fit(self, X: Data, y: Data, sample_weight: Data = None, **params: Any) -> Self:
        """Choose alpha by the mean squared error on the test folds, and fit with it.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), default=None
            Weighs the fits and the test errors.
        **params
            For the splitter, such as `groups`.

        Returns
        -------
        self
        """
        tasks, ratios = Tasks(self, X, y, sample_weight), self._ratios()
        model = self._model(l1_ratio=ratios[0])
        data = read_for_path(model, X, y, sample_weight)
        target = self._read_target(y, data.n_samples)
        weights, extras = data.sample_weight, for_splitter(self, target, sample_weight, params)
        tuner = Tuner(
            lambda search: read_lasso_grid(search.model, data, target, self.alphas, self.eps),
            lambda _: make_splits(self.cv, self.random_state, self, X, target, target, extras),
            Scoring(DEVIANCE, None, {"sample_weight": weights}),
            self.n_jobs,
            CURE if self._warns_at_end else None,
            same_depth=True,
        )
        settings = [{"l1_ratio": ratio} for ratio in ratios]
        outcome = tuner.run(
            Candidate(k, each, Search(stand_in(model, **each), X, target, weights, data, target))
            for k, each in enumerate(settings)
        )
        best = self._model(**outcome.best.params, alpha=outcome.best.at(outcome.column)[0])
        with tasks.passing_to(best):
            best.fit(X, target, sample_weight)

        copy_features(best, self)
        self.__dict__.update({name: v for name, v in vars(best).items() if name.endswith("_")})
        errors = [trial.curves.losses.T for trial in outcome.trials]
        self.alpha_, self.mse_path_ = best.alpha, np.squeeze(errors)
        alphas = np.array([trial.values for trial in outcome.trials])
        self.alphas_ = alphas[0] if len(alphas) == 1 or np.ndim(self.alphas) == 1 else alphas
        if "l1_ratio" in vars(self):
            self.l1_ratio_ = best.l1_ratio
        tasks.end()
        return self

    def _upgrade_format_1(self) -> None:
        """`eps` used to be ignored beside given alphas."""
        super()._upgrade_format_1()
        if np.ndim(self.alphas):
            self.eps = None

    get_metadata_routing = splitter_routing

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        return tags


@public
@with_fields
class ParallelCDLassoCV(ElasticNetSearch):
    """The Lasso, with alpha chosen by cross-validation, as in scikit-learn's ``LassoCV``.

    Folds run side by side within `n_jobs`. `warm_start` must be False, as paths always are warm.

    Parameters
    ----------
    %(search)s
    %(solver)s
    %(common_parameters)s

    Attributes
    ----------
    alpha_ : float
    alphas_ : ndarray of shape (n_alphas,)
    mse_path_ : ndarray of shape (n_alphas, n_folds)
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    %(common_attributes)s
    """

    l1_ratio = 1.0


@public
@with_fields
class ParallelCDElasticNetCV(ElasticNetSearch):
    """The elastic net, tuned by cross-validation, as in scikit-learn's ``ElasticNetCV``.

    Folds run side by side within `n_jobs`. `warm_start` must be False, as paths always are warm.

    Parameters
    ----------
    l1_ratio : float or list of float, default=0.5
        The values to try, in [0, 1]. Zero needs explicit `alphas`.
    %(search)s
    %(solver)s
    %(common_parameters)s

    Attributes
    ----------
    alpha_, l1_ratio_ : float
    alphas_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
    mse_path_ : ndarray of shape (n_l1_ratios, n_alphas, n_folds)
        Without any axis of length one.
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    %(common_attributes)s
    """

    _: KW_ONLY
    l1_ratio: Any = 0.5

    @property
    def penalty(self) -> str:
        """``"l1"`` if the Lasso was chosen. ``SelectFromModel`` reads it."""
        return "l1" if vars(self).get("l1_ratio_") == 1 else "elasticnet"

    def _ratios(self) -> list[float]:
        ratios = [self.l1_ratio] if np.ndim(self.l1_ratio) == 0 else list(self.l1_ratio)
        if not ratios:
            raise ValueError("l1_ratio is empty.")
        return [check_real(ratio, "l1_ratio", 0, 1) for ratio in ratios]
