"""`SVR`."""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from .. import DualCDSVR
from .._adapters.docstrings import public
from .._adapters.translation import single_target
from .._base.bases import RegressorMixin
from .._base.fields import with_fields
from .._input.gate import refuse_dask
from .._types import Data, Floats, Self
from ._libsvm import PARAMETERS, LibsvmAdapter, without_negatives


@public(**PARAMETERS, epsilon=("float", "Residuals up to this size cost nothing."))
@with_fields
class SVR(RegressorMixin, LibsvmAdapter):
    """scikit-learn's ``SVR``, fitted by `DualCDSVR`.

    %(parameters)s

    Attributes
    ----------
    support_ : ndarray of shape (n_SV,)
        The training rows that the model uses.
    support_vectors_ : ndarray or CSR matrix of shape (n_SV, n_features)
        Empty if the kernel is precomputed or a callable.
    n_support_ : ndarray of shape (1,)
    dual_coef_ : ndarray or CSR matrix of shape (1, n_SV)
    coef_ : ndarray or CSR matrix of shape (1, n_features)
        Only with the linear kernel.
    intercept_ : ndarray of shape (1,)
    n_iter_ : int
    fit_status_ : int
        0 if the fit converged, and otherwise 1.
    shape_fit_ : tuple of int
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from cdlearn.svm import SVR
    >>> SVR(C=10).fit([[0], [1], [2]], [0, 1, 0]).predict([[0], [1]]).round(2)
    array([0.1, 0.9])
    """

    _: KW_ONLY
    kernel: Any = "rbf"
    degree: int = 3
    gamma: float | str = "scale"
    coef0: float = 0.0
    tol: float = 1e-3
    C: float = 1.0
    epsilon: float = 0.1
    shrinking: bool = True
    cache_size: float = 200
    verbose: int = False
    max_iter: int = -1

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            If the kernel is precomputed, its matrix between the training rows.
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), default=None
            A factor on each row's C. A negative one counts as zero, with a warning.

        Returns
        -------
        self
        """
        refuse_dask(X, y, sample_weight)
        native = DualCDSVR(epsilon=self.epsilon)
        self._fit_native(native, X, single_target(y), without_negatives(sample_weight))
        support = native.support_
        self._copy_model(native, X, np.arange(len(support)), native.dual_coef_[None, support])
        self.n_support_ = np.array([len(support)], np.int32)
        self.intercept_, self.n_iter_ = np.array([native.intercept_]), int(native.n_iter_)
        return self

    def _native(self, X: Data, y: Data, sample_weight: Data) -> Any:
        return self._configured(DualCDSVR(epsilon=self.epsilon))

    def predict(self, X: Data) -> Floats:
        """Predict K(X, support_vectors_) @ dual_coef_[0] + intercept_.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            If the kernel is precomputed, its matrix between these rows and all the training rows.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._scores(X)
