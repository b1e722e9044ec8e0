"""scikit-learn's ``KernelRidge``, in bounded memory."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import pairwise_kernels
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from . import DualCDRidge
from ._adapters.docstrings import public
from ._adapters.names import explain_missing
from ._adapters.translation import float_type, require_numeric_columns
from ._base.bases import AutoRequestMixin, MultiOutputMixin, RegressorMixin
from ._base.drop_in import DropIn
from ._base.fields import with_fields
from ._base.saving import SavedEstimator
from ._data.kernel import Kernel
from ._data.kernel_design import kernel_products
from ._data.source import DEFAULT_CACHE_BYTES
from ._forking import importing
from ._input.containers import as_array
from ._input.feature_names import SKLEARN_FEATURES, check_features, copy_features
from ._input.gate import (
    linear_scores,
    read_sample_weight,
    read_targets,
    read_test_data,
    refuse_dask,
)
from ._input.parameters import check_option, check_real, check_weights
from ._input.threads import count_threads
from ._solvers.kernel.indefinite_ridge import INDEFINITE_BYTES, solve_indefinite
from ._types import Data, Self

__all__ = ["KernelRidge"]

INDEFINITE = ("sigmoid", "additive_chi2")
KERNELS = ("linear", "rbf", "laplacian", "poly", "polynomial", "cosine", "chi2", "precomputed")
# Where the fit iterates, its predictions then agree with a direct solve to about five digits.
TOL = 1e-10


@public(
    alpha=("float or array-like of shape (n_targets,)", "The strength of the penalty."),
    kernel=(
        "str or callable",
        'One of scikit-learn\'s names, "precomputed", or a function of two rows that returns a\n'
        "    number. The last two must be positive semi-definite.",
    ),
    gamma=(
        "float",
        'For "rbf", "laplacian", "poly", "sigmoid", "chi2". None is ``1 / n_features``.',
    ),
    degree=("int", 'For "poly", which needs a whole number.'),
    coef0=("float", 'For "poly" and "sigmoid".'),
    kernel_params=("dict", "Keyword arguments for a callable kernel."),
)
@with_fields
class KernelRidge(MultiOutputMixin, RegressorMixin, DropIn, AutoRequestMixin, SavedEstimator):
    """scikit-learn's ``KernelRidge``, fitted by `DualCDRidge` with no intercept.

    %(parameters)s

    Attributes
    ----------
    dual_coef_ : ndarray of shape (n_samples,) or (n_samples, n_targets)
    X_fit_ : ndarray or sparse matrix of shape (n_samples, n_features)
        The training rows. They are not copied unless they had to be converted.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from cdlearn.kernel_ridge import KernelRidge
    >>> model = KernelRidge(alpha=0.01, kernel="rbf").fit([[0], [1], [2]], [0, 1, 0])
    >>> model.predict([[1]]).round(2)
    array([0.99])
    """

    _doc_link_template = (
        "https://scikit-learn.org/stable/modules/generated/sklearn.kernel_ridge.KernelRidge.html"
    )

    alpha: Any = 1
    _: KW_ONLY
    kernel: Any = "linear"
    gamma: float | None = None
    degree: float = 3
    coef0: float = 1
    kernel_params: dict[str, Any] | None = None

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            With kernel="precomputed", the kernel matrix of the training rows.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : float or array-like of shape (n_samples,), default=None

        Returns
        -------
        self
        """
        self._check_parameters()
        refuse_dask(X, y)
        require_numeric_columns(X)
        # A fit that fails must leave this estimator's record of the features as it was.
        check_features(features := KernelRidge(), X, y, reset=True)
        matrix = rows = read_test_data(features, X)
        y = as_array(y, "y")
        kernel = self._kernel_parameters(rows.shape[1])
        if self._is_indefinite:
            duals = self._indefinite_duals(rows, y, sample_weight, kernel)
        else:
            if callable(kernel["kernel"]) and 16 * rows.shape[0] ** 2 <= DEFAULT_CACHE_BYTES:
                # Such a kernel may call Python for each entry, so none is computed twice.
                matrix = kernel["kernel"](rows.astype(np.float64))
                kernel = {"kernel": "precomputed"}
            duals = self._fit_as_self(self._native_on(kernel), matrix, y, sample_weight).dual_coef_
        dtype = np.promote_types(float_type(X), float_type(y))
        copy_features(features, self, SKLEARN_FEATURES)
        # Large duals cancel in a prediction, so it needs the digits that float32 would drop.
        self._duals = duals.T.reshape(y.shape)
        self.dual_coef_ = self._duals.astype(dtype, copy=False)
        self.X_fit_ = rows
        return self

    @property
    def _is_indefinite(self) -> bool:
        is_polynomial = self.kernel in ("poly", "polynomial") and self.degree % 1 == 0
        return self.kernel in INDEFINITE or (is_polynomial and self.coef0 < 0)

    def _indefinite_duals(self, rows: Any, y: Data, weights: Data, kernel: dict[str, Any]) -> Any:
        """With a row for each target."""
        if INDEFINITE_BYTES * (n := rows.shape[0]) ** 2 > DEFAULT_CACHE_BYTES:
            raise ValueError(
                f"This {self.kernel!r} kernel is not positive semi-definite, so its whole matrix "
                f"must fit in the cache, and that of {n} rows does not. Use kernel='rbf', or SVR."
            )
        y, weights = read_targets(self, y, n).reshape(n, -1), read_sample_weight(weights, n)
        alphas = np.repeat(self.alpha, y.shape[1]) if np.size(self.alpha) == 1 else self.alpha
        alphas = check_weights(alphas, "alpha", y.shape[1], "target")
        options = {name: value for name, value in kernel.items() if name != "kernel"}
        K = pairwise_kernels(rows.astype(np.float64), metric=self.kernel, **options)
        return solve_indefinite(K, y, alphas, weights).T

    def predict(self, X: Data) -> NDArray[np.floating]:
        """Predict K(X, X_fit_) @ dual_coef_.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            With kernel="precomputed", the kernel between the new rows and the training rows.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
        """
        check_is_fitted(self, "dual_coef_")
        duals, rows = self._duals, self.X_fit_
        parameters = self._kernel_parameters(self.n_features_in_)
        kernel = Kernel(parameters.pop("kernel"), **parameters)
        if kernel.is_precomputed or kernel.function == "linear":
            coef = duals if kernel.is_precomputed else rows.T @ duals
            scores = linear_scores(self, X, coef.T)
        else:
            matrix = read_test_data(self, X)
            n_threads = count_threads(None, matrix.shape[0] * rows.size)
            scores = kernel_products(kernel, matrix, rows, duals.T, n_threads)
        return scores.astype(np.promote_types(float_type(X), self.dual_coef_.dtype), copy=False)

    _scores = predict

    def _as_sklearn(self, offset: float | None) -> Any:
        with importing:
            from ._base.sklearn_models import kernel_ridge

        return kernel_ridge(self, self.X_fit_, self._duals)

    def _native(self, X: Data, y: Data, sample_weight: Data) -> Any:
        self._check_parameters()
        if self._is_indefinite:
            raise ValueError(
                f"This {self.kernel!r} kernel is not positive semi-definite, so the problem is not "
                "convex and has no path. Use GridSearchCV."
            )
        check_features(features := KernelRidge(), X, reset=True)
        return self._native_on(self._kernel_parameters(getattr(features, "n_features_in_", 1)))

    def _native_on(self, kernel: dict[str, Any]) -> Any:
        tol = 0.0 if kernel["kernel"] == "linear" else TOL
        return DualCDRidge(self.alpha, fit_intercept=False, tol=tol, **kernel)

    def _check_parameters(self) -> None:
        """As in scikit-learn, those of other kernels are checked and then ignored."""
        if not callable(self.kernel):
            check_option(self.kernel, "kernel", KERNELS + INDEFINITE)
        if self.gamma is not None:
            check_real(self.gamma, "gamma")
        check_real(self.degree, "degree")
        check_real(self.coef0, "coef0", -math.inf)
        if not isinstance(self.kernel_params, dict | None):
            raise ValueError(f"kernel_params must be a dict or None; got {self.kernel_params!r}.")

    def _kernel_parameters(self, n_features: int) -> dict[str, Any]:
        """Those of `DualCDRidge`."""
        name, gamma = self.kernel, 1 / n_features if self.gamma is None else float(self.gamma)
        if name in ("linear", "precomputed"):
            return {"kernel": name}
        if name in ("rbf", "laplacian"):
            return {"kernel": name, "gamma": gamma}
        if name == "sigmoid":
            return {"kernel": name, "gamma": gamma, "coef0": self.coef0}
        if name in ("poly", "polynomial"):
            # A fraction goes on as it is, to be refused: such a kernel is not semi-definite.
            degree = int(self.degree) if self.degree % 1 == 0 else self.degree
            return {"kernel": "poly", "gamma": gamma, "degree": degree, "coef0": self.coef0}
        options = {"gamma": gamma} if name == "chi2" else {}
        options = (self.kernel_params or {}) if callable(name) else options
        return {"kernel": partial(pairwise_kernels, metric=name, **options)}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = isinstance(self.kernel, str) and self.kernel == "precomputed"
        return tags


# Hidden from type checkers, which would then accept any name.
if not TYPE_CHECKING:
    __getattr__ = explain_missing(__name__)
