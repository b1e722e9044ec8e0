"""`MultiTaskLassoCV` and `MultiTaskElasticNetCV`."""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np

from .. import ParallelCDMultiTaskLasso
from .._adapters.docstrings import public
from .._base.fields import with_fields
from .._input.gate import read_targets
from .._types import Data, Floats
from ._lasso_cv import ElasticNetSearchAdapter, _Quiet
from ._multi_task import MultiTaskAdapter
from ._paths import enet_path, lasso_path


class _MultiTaskSearch(_Quiet):
    _tuned = ParallelCDMultiTaskLasso

    def _model(self, **changes: Any) -> Any:
        """The folds need fewer digits than the last fit to be as accurate as scikit-learn's."""
        tol = self.tol if "alpha" in changes else self.tol**0.75
        return super()._model(tol=tol, **changes)

    def _read_target(self, y: Data, n_samples: int) -> Floats:
        if (targets := read_targets(self, y, n_samples)).ndim == 1:
            raise ValueError("y is 1-D. For mono-task outputs, use ElasticNetCV or LassoCV.")
        return targets


@public(l1_ratio=("float or list of float", "The shares of the penalty that is L1 to try."))
@with_fields
class MultiTaskElasticNetCV(MultiTaskAdapter, ElasticNetSearchAdapter):
    """scikit-learn's ``MultiTaskElasticNetCV``, fitted by paths of `ParallelCDMultiTaskLasso`.

    %(parameters)s

    Attributes
    ----------
    alpha_, l1_ratio_ : float
    alphas_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
    mse_path_ : ndarray of shape (n_l1_ratios, n_alphas, n_folds)
        Without any axis of length one.
    coef_ : ndarray of shape (n_targets, n_features)
    intercept_ : ndarray of shape (n_targets,)
    dual_gap_ : float
    n_iter_, n_features_in_ : int
    feature_names_in_ : ndarray of str
    """

    _native_search = _MultiTaskSearch
    path = staticmethod(enet_path)

    _: KW_ONLY
    l1_ratio: Any = 0.5
    eps: float = 1e-3
    alphas: Data = 100
    fit_intercept: bool = True
    max_iter: int = 1000
    tol: float = 1e-4
    cv: Any = None
    copy_X: bool = True
    verbose: int = 0
    n_jobs: int | None = None
    random_state: Any = None
    selection: str = "cyclic"

    def _search(self, X: Data, y: Data, sample_weight: Data, cv: Any) -> None:
        super()._search(X, y, sample_weight, cv)
        self.coef_ = np.atleast_2d(self.coef_)
        # The native errors are summed over the targets.
        self.mse_path_ = self.mse_path_ / len(self.coef_)


@public()
@with_fields
class MultiTaskLassoCV(MultiTaskElasticNetCV):
    """scikit-learn's ``MultiTaskLassoCV``: `MultiTaskElasticNetCV` at ``l1_ratio=1``.

    %(parameters)s
    """

    path = staticmethod(lasso_path)
    l1_ratio: ClassVar[float] = 1.0  # type: ignore[misc]

    # The same parameters, in scikit-learn's order for this class.
    _: KW_ONLY
    eps: float = 1e-3
    alphas: Data = 100
    fit_intercept: bool = True
    max_iter: int = 1000
    tol: float = 1e-4
    copy_X: bool = True
    cv: Any = None
    verbose: int = False
