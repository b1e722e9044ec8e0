"""`Ridge`."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.base import MultiOutputMixin

from .. import DualCDRidge, ParallelCDElasticNet
from .._input.containers import as_array
from .._input.parameters import check_flag, check_option, check_real
from .._types import Data
from ._adapter import RegressorAdapter
from ._docstrings import public
from ._translation import float_type, iterations, solver_parameters, total_weight

DIRECT_SOLVERS = ("svd", "cholesky")
SOLVERS = ("auto", *DIRECT_SOLVERS, "lsqr", "sparse_cg", "sag", "saga", "lbfgs")

Self = TypeVar("Self", bound="Ridge")


@public(
    alpha=("float or array-like of shape (n_targets,)", "The strength of the penalty."),
    solver=("str", "One of scikit-learn's. Where that would be exact, `tol` is taken as zero."),
)
class Ridge(MultiOutputMixin, RegressorAdapter):
    """scikit-learn's ``Ridge``, fitted by `DualCDRidge`, or if positive by the elastic net.

    %(parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    n_iter_ : ndarray of shape (n_targets,)
    solver_ : str
        The value of `solver`.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
    """

    alpha: Any
    max_iter: int | None
    tol: float
    solver: str
    positive: bool
    n_iter_: NDArray[np.int32]
    solver_: str

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float = 1e-4,
        solver: str = "auto",
        positive: bool = False,
        random_state: Any = None,
    ) -> None:
        self._keep_parameters(locals())

    def fit(self: Self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : float or array-like of shape (n_samples,), default=None

        Returns
        -------
        self
        """
        check_option(self.solver, "solver", SOLVERS)
        alphas = [self.alpha] if np.isscalar(self.alpha) else np.ravel(self.alpha).tolist()
        if len(alphas) == 1:
            native = self._fit_with(alphas[0], X, y, sample_weight)
        else:
            native = self._fit_each_target(alphas, X, as_array(y, "y"), sample_weight)
        self._copy_model(native, float_type(X))
        n_targets = len(self.coef_) if self.coef_.ndim == 2 else 1
        self.n_iter_ = np.full(n_targets, iterations(native.n_iter_, self.max_iter), np.int32)
        self.solver_ = self.solver
        return self

    def _fit_with(self, alpha: Any, X: Data, y: Data, sample_weight: Data) -> Any:
        common = solver_parameters(vars(self))
        if check_flag(self.positive, "positive"):
            alpha = check_real(alpha, "alpha") / total_weight(y, sample_weight)
            native: Any = ParallelCDElasticNet(alpha, l1_ratio=0.0, positive=True, **common)
        else:
            if self.solver in DIRECT_SOLVERS or (self.solver == "auto" and not sparse.issparse(X)):
                # These factorise in scikit-learn, whatever tol and max_iter are.
                common["tol"] = 0.0
                common.pop("max_iter", None)
            native = DualCDRidge(alpha, **common)
        return self._fit_native(native, X, y, sample_weight)

    def _fit_each_target(self, alphas: list[Any], X: Data, y: Data, sample_weight: Data) -> Any:
        """One native estimator, which holds the models of all the targets."""
        if (n_targets := y.shape[1] if y.ndim == 2 else 1) != len(alphas):
            raise ValueError(
                "Number of targets and number of penalties do not correspond: "
                f"{len(alphas)} != {n_targets}. Give one alpha, or one for each target."
            )
        fits = [self._fit_with(alpha, X, y[:, k], sample_weight) for k, alpha in enumerate(alphas)]
        whole = max(fits, key=lambda fit: fit.n_iter_)
        whole.coef_ = np.array([fit.coef_ for fit in fits])
        whole.intercept_ = np.array([fit.intercept_ for fit in fits])
        return whole
