"""`RidgeCV`."""

from __future__ import annotations

import warnings
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv

from .. import DualCDRidgeCV
from .._adapters.docstrings import NO_EFFECT, public
from .._adapters.translation import check_alphas, float_type
from .._base.bases import MultiOutputMixin
from .._base.fields import with_fields
from .._input.parameters import check_flag, check_option
from .._types import Data, Floats
from ._adapter import RegressorAdapter, SearchAdapter
from ._ridge import DIRECT_TOL

SPARSE_SVD = (
    "The 'svd' mode is not supported for sparse X in scikit-learn, which will come to refuse it. "
    "Leave out gcv_mode: here it has no effect."
)
PARAMETERS = {
    "alphas": ("array-like", "The values to try."),
    "cv": ("int, splitter or iterable", "The folds. None leaves out one row at a time."),
    "store_cv_results": ("bool", "Whether to keep `cv_results_`. It needs ``cv=None``."),
}


class RidgeSearchAdapter(SearchAdapter):
    """The search of `RidgeCV`, which `RidgeClassifierCV` applies to signs."""

    alphas: Data
    store_cv_results: bool
    alpha_per_target: bool = False

    def _check_search(self, cv: Any) -> None:
        check_alphas(self.alphas, may_be_zero=cv is not None)
        for name in "store_cv_results", "alpha_per_target":
            if check_flag(getattr(self, name), name) and cv is not None:
                raise ValueError(f"cv!=None and {name}=True are incompatible. Leave cv at None.")

    def _search_by(self, scoring: Any, X: Data, y: Data, sample_weight: Data, cv: Any) -> None:
        self._check_search(cv)
        alphas, recorder = np.atleast_1d(self.alphas), _Recorder(scoring)
        native = _Quiet(
            alphas,
            cv=None if cv is None else check_cv(cv),
            scoring=recorder if self.store_cv_results else scoring,
            alpha_per_target=self.alpha_per_target,
            fit_intercept=self.fit_intercept,
            tol=DIRECT_TOL[float_type(X)],
        )
        self._copy_model(self._fit_native(native, X, y, sample_weight), float_type(X))
        self.alpha_, self.best_score_ = native.alpha_, native.best_score_
        self.__dict__.pop("cv_results_", None)
        if self.store_cv_results:
            # The scorer was called for each alpha in turn, with all targets or with one at a time.
            scored = np.column_stack(recorder.rows).reshape(len(y), len(native.alphas_), -1)
            by_alpha = np.full((len(y), len(alphas), scored.shape[2]), np.nan)
            by_alpha[:, np.isin(alphas, native.alphas_)] = scored
            results = by_alpha.transpose(0, 2, 1).reshape(*np.shape(y), len(alphas))
            self.cv_results_: NDArray[np.floating] = results.astype(self.coef_.dtype)


@public(
    alpha_per_target=("bool", "Whether each target chooses its own alpha."),
    gcv_mode=('{"auto", "svd", "eigen"}', NO_EFFECT),
    scoring=("str or callable", "None is minus the squared error, or with `cv` the R2 score."),
    **PARAMETERS,
)
@with_fields
class RidgeCV(MultiOutputMixin, RegressorAdapter, RidgeSearchAdapter):
    """scikit-learn's ``RidgeCV``, fitted by `DualCDRidgeCV`.

    %(parameters)s

    Attributes
    ----------
    alpha_, best_score_ : float or ndarray of shape (n_targets,)
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    cv_results_ : ndarray of shape (n_samples, n_alphas) or (n_samples, n_targets, n_alphas)
        If stored: each left-out row's weighted squared error or, with `scoring`, its prediction.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
    """

    alphas: Data = (0.1, 1.0, 10.0)
    _: KW_ONLY
    fit_intercept: bool = True
    scoring: Any = None
    cv: Any = None
    gcv_mode: str | None = None
    store_cv_results: bool = False
    alpha_per_target: bool = False

    def _search(self, X: Data, y: Data, sample_weight: Data, cv: Any) -> None:
        if self.gcv_mode is not None:
            check_option(self.gcv_mode, "gcv_mode", ("auto", "svd", "eigen"))
        if self.gcv_mode == "svd" and cv is None and sparse.issparse(X):
            warnings.warn(SPARSE_SVD, FutureWarning, stacklevel=3)
        self._search_by(self.scoring, X, y, sample_weight, cv)


class _Quiet(DualCDRidgeCV):
    """As in scikit-learn, the smallest alpha may win with no warning, and ties go by order."""

    _needs_duals = _warns_at_end = False
    _prefers_first_of_ties = True


class _Recorder:
    """A scorer that keeps the held-out predictions or, if `scoring` is None, the squared errors."""

    def __init__(self, scoring: Any) -> None:
        self.scoring, self.rows = scoring, list[Floats]()

    def __call__(self, model: Any, X: Data, y: Floats, **weights: Floats) -> float:
        if self.scoring is not None:
            self.rows.append(model.predict(X))
            return check_scoring(scoring=self.scoring)(model, X, y, **weights)
        self.rows.append((weights.get("sample_weight", 1.0) * (y - model.predict(X)).T ** 2).T)
        return -float(self.rows[-1].mean())
