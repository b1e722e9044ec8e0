"""`MultiTaskLasso` and `MultiTaskElasticNet`."""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from sklearn.utils import Tags

from .. import ParallelCDMultiTaskLasso
from .._adapters.docstrings import public
from .._adapters.translation import float_type, gap_of, iterations, solver_parameters, tol_power
from .._base.fields import with_fields
from .._input.containers import as_floats
from .._input.gate import refuse_dask
from .._types import Data
from ._adapter import RegressorAdapter
from ._paths import enet_path


class MultiTaskAdapter(RegressorAdapter):
    """A regressor whose y must have two axes."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags


@public()
@with_fields
class MultiTaskElasticNet(MultiTaskAdapter):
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

    _shortfall_opening = "Objective did not converge: "

    path = staticmethod(enet_path)

    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 0.5
    fit_intercept: bool = True
    copy_X: bool = True
    max_iter: int = 1000
    tol: float = 1e-4
    warm_start: bool = False
    random_state: Any = None
    selection: str = "cyclic"

    def _native(self, X: Data, y: Data, sample_weight: Data) -> Any:
        refuse_dask(X, y)
        if y is not None and as_floats(y, "y", self, ensure_2d=False).ndim == 1:
            raise ValueError("y is 1-D. For mono-task outputs, use ElasticNet or Lasso.")
        common = solver_parameters(vars(self), tol_power(self.l1_ratio))
        return ParallelCDMultiTaskLasso(self.alpha, l1_ratio=self.l1_ratio, **common)

    def _fit(self, X: Data, y: Data, sample_weight: Data) -> None:
        native = self._native(X, y, sample_weight)
        self._copy_model(self._fit_native(native, X, y, sample_weight), float_type(X))
        self.coef_, self.dual_gap_ = np.atleast_2d(self.coef_), gap_of(native)
        self.n_iter_ = iterations(native.n_iter_, self.max_iter)
        self.eps_ = native.tol * native.objective_

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a CSR matrix."""
        return sparse.csr_matrix(self.coef_)


@public()
@with_fields
class MultiTaskLasso(MultiTaskElasticNet):
    """scikit-learn's ``MultiTaskLasso``: `MultiTaskElasticNet` with ``l1_ratio=1``.

    %(parameters)s
    """

    l1_ratio: ClassVar[float] = 1.0  # type: ignore[misc]
