"""`LogisticRegression`."""

from __future__ import annotations

import math
import warnings
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax

from .. import ParallelCDLogisticRegression
from .._adapters.deprecations import warn_of_deprecations
from .._adapters.docstrings import public
from .._adapters.translation import (
    float_type,
    iterations,
    least_rounds,
    rounds_of,
    solver_parameters,
    total_weight,
)
from .._base.callbacks import CallbackSupportMixin, Tasks, check_requested, with_callbacks
from .._base.classifier import CERTAIN, read_labels, with_class_weights
from .._base.fields import with_fields
from .._input.gate import read_sample_weight, refuse_dask
from .._input.parameters import check_option, check_real
from .._types import Data, Self
from ._adapter import ClassifierAdapter, SparsifyMixin

SOLVERS = (
    *("auto", "lbfgs", "liblinear", "newton-cd", "newton-cd-gram", "newton-cg", "newton-cholesky"),
    *("sag", "saga"),
)
L1_RATIOS = {"l1": 1.0, "l2": 0.0}
TOL = (
    "float",
    "Under an L2 penalty the fit may stop once no slope of the mean objective is above a quarter\n"
    "    of this. Otherwise the objective is proved within ``tol**2`` of optimal, relatively.",
)


@public(
    alpha=("float", "The strength of the penalty, against the summed loss."),
    C=("float", "The older way to give `alpha`, as its inverse. Infinity is no penalty."),
    tol=TOL,
)
@with_fields
class LogisticRegression(SparsifyMixin, CallbackSupportMixin, ClassifierAdapter):
    """scikit-learn's ``LogisticRegression``, fitted by `ParallelCDLogisticRegression`.

    More than two classes give the multinomial model.

    Every `solver` takes every penalty. The intercept is never penalised, though it is under
    scikit-learn's "liblinear".

    The signature is that of scikit-learn 1.10, with `penalty` and `n_jobs` from 1.6 to 1.9.

    %(parameters)s

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,)
    n_iter_ : ndarray of shape (1,)
    solver_ : str
        The value of `solver`.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
    """

    penalty: str | None = "deprecated"
    _: KW_ONLY
    alpha: float = 1.0
    C: float | str = "deprecated"
    l1_ratio: float | None = 0.0
    dual: bool | str = "deprecated"
    tol: float = 1e-4
    fit_intercept: bool = True
    intercept_scaling: float | str = "deprecated"
    class_weight: Any = None
    random_state: Any = None
    solver: str = "auto"
    max_iter: int = 100
    verbose: int = 0
    warm_start: bool = False
    n_jobs: int | None = None

    @with_callbacks
    def fit(self, X: Data, y: Data, sample_weight: Data = None, **params: Any) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : float or array-like of shape (n_samples,), default=None
        **params
            Under metadata routing, what the callbacks request.

        Returns
        -------
        self
        """
        if params:
            check_requested(self, params)
        native = self._native(X, y, sample_weight)
        warn_of_deprecations(vars(self), stacklevel=4)
        dtype = np.float64 if self.solver == "liblinear" else float_type(X)
        tasks = Tasks(self, X, y, sample_weight, **params)
        with tasks.passing_to(native):
            self._fit_native(native, X, y, sample_weight)
        if self.max_iter == 0:
            self._undo_epoch(native)
        if len(native.coef_) > 1:
            _centre_classes(native)
        self._copy_model(native, dtype)
        self.classes_, self.solver_ = native.classes_, self.solver
        self.intercept_: NDArray[np.floating] = np.full(
            len(self.coef_), native.intercept_, self.coef_.dtype
        )
        self.n_iter_: NDArray[np.int32] = np.array(
            [iterations(rounds_of(native), self.max_iter)], np.int32
        )
        tasks.end()
        return self

    def _undo_epoch(self, native: Any) -> None:
        """A native fit takes at least one epoch, and max_iter=0 asks for the starting point."""
        start = getattr(self, "coef_", None) if self.warm_start else None
        if isinstance(start, np.ndarray) and start.shape == native.coef_.shape:
            native.coef_, native.intercept_ = start.copy(), self.intercept_
        else:
            native.coef_, native.intercept_ = np.zeros_like(native.coef_), 0.0

    def _native(self, X: Data, y: Data, sample_weight: Data) -> Any:
        check_option(self.solver, "solver", SOLVERS)
        given = {name: value for name, value in vars(self).items() if _is_given(value)}
        check_real(given.get("intercept_scaling", 1), "intercept_scaling", strict=True)
        refuse_dask(X, y, sample_weight)
        native: Any = ParallelCDLogisticRegression(
            self._strength() / self._total_weight(y, sample_weight),
            l1_ratio=self._l1_ratio(),
            class_weight=self.class_weight,
            multi_class="multinomial",
            **solver_parameters(given),
        )
        native._gradient_tol = self.tol
        native._least_rounds = least_rounds(self.solver, self.max_iter)
        return native

    def _upgrade_format_1(self) -> None:
        if hasattr(self, "coef_"):
            self.solver_ = self.solver

    def _strength(self) -> float:
        alpha = check_real(self.alpha, "alpha")
        if _is_given(self.C):
            if alpha != 1:
                raise ValueError("You must set either 'alpha' or the deprecated 'C', but not both.")
            alpha = 0.0 if math.inf == self.C else 1 / check_real(self.C, "C", strict=True)
        if self.penalty is None and alpha not in (0, 1):
            warnings.warn("Setting penalty=None will ignore the C and l1_ratio.", stacklevel=5)
        return 0.0 if self.penalty is None else alpha

    def _l1_ratio(self) -> float:
        """`penalty`, where it is given, overrules `l1_ratio`."""
        if self.penalty is not None:
            check_option(self.penalty, "penalty", (*L1_RATIOS, "elasticnet", "deprecated"))
        if self.penalty == "elasticnet" and self.l1_ratio is None:
            raise ValueError("l1_ratio must be specified when penalty is 'elasticnet'.")
        given = 0.0 if self.l1_ratio is None else check_real(self.l1_ratio, "l1_ratio", 0, 1)
        ratio = L1_RATIOS.get(self.penalty or "l2", given)
        if given not in (0, ratio):
            warnings.warn(f"penalty={self.penalty!r} overrules l1_ratio={given}.", stacklevel=5)
        return ratio

    def _total_weight(self, y: Data, sample_weight: Data) -> float:
        # Balanced weights keep the total.
        if not (self.class_weight is None or isinstance(self.class_weight, str) or y is None):
            classes, labels = read_labels(y)
            weights = read_sample_weight(sample_weight, len(labels))
            sample_weight = with_class_weights(self.class_weight, classes, labels, weights)
        return total_weight(y, sample_weight)

    def _logits(self, X: Data) -> NDArray[np.floating]:
        """A score for every class. The first of two has zero."""
        scores = self.decision_function(X)
        return np.column_stack([np.zeros_like(scores), scores]) if scores.ndim == 1 else scores

    def predict_log_proba(self, X: Data) -> NDArray[np.floating]:
        """The logarithm of `predict_proba`, accurate where that rounds to zero."""
        return log_softmax(self._logits(X), axis=1)

    def predict_proba(self, X: Data) -> NDArray[np.floating]:
        """For each row of X, the probabilities of `classes_`."""
        return np.exp(self.predict_log_proba(X))


def _is_given(value: Any) -> bool:
    """False for the default of a parameter that scikit-learn has deprecated."""
    return not (isinstance(value, str) and value == "deprecated")


def _centre_classes(native: Any) -> None:
    """Adding the same to every class changes no probability. scikit-learn's sum to zero."""
    intercepts = np.full(len(native.coef_), native.intercept_)
    counted = np.abs(intercepts) < CERTAIN
    if counted.any():
        native.intercept_ = intercepts - intercepts[counted].mean()
        if native.alpha == 0:
            native.coef_[counted] -= native.coef_[counted].mean(axis=0)
