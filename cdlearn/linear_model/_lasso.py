"""`Lasso` and `ElasticNet`."""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import metadata_routing

from .. import ParallelCDElasticNet
from .._adapters.docstrings import public
from .._adapters.translation import (
    check_gram,
    check_precompute,
    float_type,
    gap_of,
    iterations,
    solver_parameters,
    tol_power,
)
from .._base.bases import MultiOutputMixin
from .._base.fields import with_fields
from .._types import Data, Self
from ._adapter import RegressorAdapter
from ._paths import enet_path


@public()
@with_fields
class ElasticNet(MultiOutputMixin, RegressorAdapter):
    """scikit-learn's ``ElasticNet``, fitted by `ParallelCDElasticNet`.

    %(parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    sparse_coef_ : sparse matrix of shape (1, n_features) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    n_iter_ : int or list of int
        For several targets, each entry is the largest count.
    dual_gap_ : float or ndarray of shape (n_targets,)
        For several targets, each entry is the sum of the gaps, which bounds them all.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
    """

    __metadata_request__fit: ClassVar = {"check_input": metadata_routing.UNUSED}
    _shortfall_opening = "Objective did not converge: "
    path = staticmethod(enet_path)

    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 0.5
    fit_intercept: bool = True
    precompute: Any = False
    max_iter: int = 1000
    copy_X: bool = True
    tol: float = 1e-4
    warm_start: bool = False
    positive: bool = False
    random_state: Any = None
    selection: str = "cyclic"

    def fit(self, X: Data, y: Data, sample_weight: Data = None, check_input: bool = True) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : float or array-like of shape (n_samples,), default=None
        check_input : bool, default=True
            Input is always checked.

        Returns
        -------
        self
        """
        native = self._native(X, y, sample_weight)
        self._copy_model(self._fit_native(native, X, y, sample_weight), float_type(X))
        if sample_weight is None:
            check_gram(self.precompute, X)
        n_iter = iterations(native.n_iter_, self.max_iter)
        gaps: Any = np.full(self.coef_.shape[:-1], gap_of(native), self.coef_.dtype)
        self.n_iter_: int | list[int] = [n_iter] * len(gaps) if gaps.ndim else n_iter
        self.dual_gap_: float | NDArray[np.floating] = gaps[()]
        return self

    def _native(self, X: Data, y: Data, sample_weight: Data) -> Any:
        check_precompute(self.precompute, may_be_auto=False)
        common = solver_parameters(vars(self), tol_power(self.l1_ratio))
        return ParallelCDElasticNet(
            self.alpha, l1_ratio=self.l1_ratio, positive=self.positive, **common
        )

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a CSR matrix."""
        return sparse.csr_matrix(self.coef_)


@public()
@with_fields
class Lasso(ElasticNet):
    """scikit-learn's ``Lasso``: `ElasticNet` with ``l1_ratio=1``, and with its attributes.

    %(parameters)s

    Examples
    --------
    >>> from cdlearn.linear_model import Lasso
    >>> Lasso(alpha=0.1).fit([[0], [1], [2]], [0, 1, 2]).coef_.round(2)
    array([0.85])
    """

    l1_ratio: ClassVar[float] = 1.0  # type: ignore[misc]
    alpha: float = 1.0
    _: KW_ONLY
    fit_intercept: bool = True
    precompute: Any = False
    copy_X: bool = True
