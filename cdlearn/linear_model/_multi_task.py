"""`MultiTaskLasso` and `MultiTaskElasticNet`."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from sklearn.utils import Tags

from .. import ParallelCDMultiTaskLasso
from .._input.containers import as_floats
from .._input.gate import refuse_dask
from .._types import Data
from ._adapter import RegressorAdapter
from ._docstrings import public
from ._paths import enet_path
from ._translation import float_type, iterations, solver_parameters

Self = TypeVar("Self", bound="MultiTaskElasticNet")


@public()
class MultiTaskElasticNet(RegressorAdapter):
    """scikit-learn's ``MultiTaskElasticNet``, fitted by `ParallelCDMultiTaskLasso`.

    %(parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_targets, n_features)
    sparse_coef_ : sparse matrix of shape (n_targets, n_features)
    intercept_ : ndarray of shape (n_targets,)
    dual_gap_ : float
    eps_ : float
        The most that `tol` allows `dual_gap_` to be.
    n_iter_, n_features_in_ : int
    feature_names_in_ : ndarray of str
    """

    path = staticmethod(enet_path)

    alpha: float
    l1_ratio: float
    max_iter: int
    tol: float
    n_iter_: int
    dual_gap_: float
    eps_: float

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self._keep_parameters(locals())

    def fit(self: Self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples, n_targets)
        sample_weight : float or array-like of shape (n_samples,), default=None

        Returns
        -------
        self
        """
        refuse_dask(X, y)
        if y is not None and as_floats(y, "y", self, ensure_2d=False).ndim == 1:
            raise ValueError("y is 1-D. For mono-task outputs, use ElasticNet or Lasso.")
        common = solver_parameters(vars(self))
        native = ParallelCDMultiTaskLasso(self.alpha, l1_ratio=self.l1_ratio, **common)
        self._copy_model(self._fit_native(native, X, y, sample_weight), float_type(X))
        self.coef_, self.n_iter_ = (
            np.atleast_2d(self.coef_),
            iterations(native.n_iter_, self.max_iter),
        )
        self.dual_gap_, self.eps_ = native.dual_gap_, native.tol * native.objective_
        return self

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a CSR matrix."""
        return sparse.csr_matrix(self.coef_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags


@public()
class MultiTaskLasso(MultiTaskElasticNet):
    """scikit-learn's ``MultiTaskLasso``: `MultiTaskElasticNet` with ``l1_ratio=1``.

    %(parameters)s
    """

    l1_ratio = 1.0

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self._keep_parameters(locals())
