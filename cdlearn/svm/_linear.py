"""`LinearSVC` and `LinearSVR`."""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from scipy import sparse

from .._adapters.docstrings import NO_EFFECT, public
from .._adapters.translation import iterations, single_target, solver_parameters, total_weight
from .._base.classifier import read_labels
from .._base.fields import with_fields
from .._input.gate import refuse_dask
from .._input.parameters import check_flag, check_option, check_real
from .._solvers.svm.lanes import EASY, TALL
from .._types import Data
from ..linear_model._adapter import Adapter, ClassifierAdapter, RegressorAdapter, SparsifyMixin
from ._liblinear import CrammerSingerSVC, LiblinearSVC, LiblinearSVR, PrimalLiblinearSVC
from ._libsvm import DOC_LINK

# Beyond these, the square of the constant feature or its inverse would swamp the other numbers.
LEAST_SCALING, MOST_SCALING = 1e-50, 1e50
# The power of `tol` that is about the least relative error that LIBLINEAR leaves. It stops
# much earlier under the loss "epsilon_insensitive", which takes the second.
TOL_POWER, LOOSE_POWER = 2.25, 1.25
# The squared hinge is quicker in the primal with `TALL` rows for each feature. This many are enough
# if the features are dense and few, since their Gram matrix is then cheap.
TALL_IF_FEW, FEW_FEATURES = 2, 150
# The values of X, and the labels, from which the solver is chosen.
SAMPLE_SIZE = 1000

PARAMETERS = {
    "C": ("float", "The cost of the loss. A smaller one regularises more."),
    "tol": (
        "float",
        "The objective is proved within ``tol**2.25`` of optimal, relatively; or "
        " ``tol**1.25`` under the loss that is `LinearSVR`'s default.",
    ),
    "dual": ('"auto" or bool', NO_EFFECT),
    "fit_intercept": ("bool", "Whether to fit an intercept. It is penalised."),
    "intercept_scaling": ("float", "The penalty is on the intercept divided by this."),
}


class LiblinearAdapter(Adapter):
    _doc_link_template = DOC_LINK

    dual: bool | str
    intercept_scaling: float
    loss: str
    max_iter: int

    def _shared_parameters(self) -> dict[str, Any]:
        given = dict(vars(self))
        if isinstance(self.dual, str):
            check_option(given.pop("dual"), "dual", ("auto",))
        scaling = 0.0
        if check_flag(self.fit_intercept, "fit_intercept"):
            limits = LEAST_SCALING, MOST_SCALING
            scaling = check_real(self.intercept_scaling, "intercept_scaling", *limits)
        power = LOOSE_POWER if self.loss == "epsilon_insensitive" else TOL_POWER
        return solver_parameters(given, power) | {
            "fit_intercept": False,
            "intercept_scaling": scaling,
        }

    def _fit_and_copy(self, native: Any, X: Data, y: Data, sample_weight: Data) -> None:
        self._fit_native(native, X, y, sample_weight)
        self._copy_model(native, np.float64)
        if self.fit_intercept or np.any(native.intercept_):
            self.intercept_ = np.atleast_1d(native.intercept_)
        self.n_iter_ = iterations(native.n_iter_, self.max_iter)


@public(
    **PARAMETERS,
    penalty=('{"l2", "l1"}', '"l1" gives sparse coefficients, and needs the squared hinge.'),
    loss=('{"squared_hinge", "hinge"}', "The loss on each row."),
    multi_class=(
        '{"ovr", "crammer_singer"}',
        "Each class against the rest, or all in one model, which has a hinge and an L2 penalty "
        "whatever `loss` and `penalty` are.",
    ),
    class_weight=(
        'dict or "balanced"',
        "A factor on each class's C. Against the rest, only in that class's own model.",
    ),
)
@with_fields
class LinearSVC(SparsifyMixin, LiblinearAdapter, ClassifierAdapter):
    """scikit-learn's ``LinearSVC``, fitted as `DualCDSVM` is, or with L1 as the Lasso is.

    %(parameters)s

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,), or 0.0 without an intercept
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from cdlearn.svm import LinearSVC
    >>> LinearSVC().fit([[-1], [1]], ["low", "high"]).coef_.round(3)
    array([[-0.8]])
    """

    penalty: str = "l2"
    loss: str = "squared_hinge"
    _: KW_ONLY
    dual: bool | str = "auto"
    tol: float = 1e-4
    C: float = 1.0
    multi_class: str = "ovr"
    fit_intercept: bool = True
    intercept_scaling: float = 1
    class_weight: Any = None
    verbose: int = 0
    random_state: Any = None
    max_iter: int = 1000

    def _fit(self, X: Data, y: Data, sample_weight: Data) -> None:
        refuse_dask(X, y, sample_weight)
        if y is not None and not (type(y) is np.ndarray and y.ndim == 1):
            # The native estimators would take a label matrix.
            classes, labels = read_labels(y)
            y = classes[labels]
        native = self._native(X, y, sample_weight)
        if not self._has_hinge and _is_tall(X) and not self._suits_shared_sweeps(X, y):
            native = self._primal(y, sample_weight)
        self._fit_and_copy(native, X, y, sample_weight)
        self.classes_ = native.classes_

    def _suits_shared_sweeps(self, X: Data, y: Data) -> bool:
        """Whether there are several classes on short sparse rows, such as tf-idf, by a sample."""
        if y is None or getattr(X, "format", None) not in ("csr", "csc") or X.dtype.kind != "f":
            return False
        values = X.data[:: X.nnz // SAMPLE_SIZE + 1].astype(np.float64)
        square = np.vdot(values, values) / max(len(values), 1) * X.nnz / max(X.shape[0], 1)
        has_several = len(set(y[:: len(y) // SAMPLE_SIZE + 1].tolist())) > 2
        return has_several and check_real(self.C, "C", strict=True) * float(square) <= EASY

    @property
    def _has_hinge(self) -> bool:
        return self.loss == "hinge" or self.multi_class != "ovr"

    def _native(self, X: Data, y: Data, sample_weight: Data) -> Any:
        is_joint = check_option(self.multi_class, "multi_class", ("ovr", "crammer_singer")) != "ovr"
        loss = check_option(self.loss, "loss", ("squared_hinge", "hinge"))
        if check_option(self.penalty, "penalty", ("l2", "l1")) == "l2" or is_joint:
            kind, shared = CrammerSingerSVC if is_joint else LiblinearSVC, self._shared_parameters()
            native = kind(self.C, loss=loss, class_weight=self.class_weight, **shared)
            # A hinge's gap is of the first order in the slopes, so it outlasts LIBLINEAR's test.
            native._gradient_tol = self.tol * self._has_hinge
            return native
        if loss == "hinge":
            raise ValueError(
                "Unsupported set of arguments: penalty='l1' needs a smooth loss, and loss='hinge' "
                f"is not one, with dual={self.dual!r} or any other. Use loss='squared_hinge'."
            )
        return self._primal(y, sample_weight)

    def _primal(self, y: Data, sample_weight: Data) -> Any:
        total = total_weight(y, sample_weight)
        return PrimalLiblinearSVC(
            1 / (check_real(self.C, "C", strict=True) * total),
            l1_ratio=float(self.penalty == "l1"),
            total_weight=total,
            class_weight=self.class_weight,
            **self._shared_parameters(),
        )

    def _needs_own_fits(self, sample_weight: Data) -> bool:
        """Paths know nothing of the driver's constant feature, nor of a joint model."""
        return self.penalty == "l1" or self.class_weight is not None or self.multi_class != "ovr"


@public(
    **PARAMETERS,
    epsilon=("float", "Residuals up to this size cost nothing."),
    loss=('{"epsilon_insensitive", "squared_epsilon_insensitive"}', "The loss on each row."),
)
@with_fields
class LinearSVR(LiblinearAdapter, RegressorAdapter):
    """scikit-learn's ``LinearSVR``, fitted as `DualCDSVR` is.

    %(parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : ndarray of shape (1,), or 0.0 without an intercept
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from cdlearn.svm import LinearSVR
    >>> LinearSVR(C=10).fit([[0], [2]], [1, 5]).predict([[1]]).round(2)
    array([3.])
    """

    _: KW_ONLY
    epsilon: float = 0.0
    tol: float = 1e-4
    C: float = 1.0
    loss: str = "epsilon_insensitive"
    fit_intercept: bool = True
    intercept_scaling: float = 1.0
    dual: bool | str = "auto"
    verbose: int = 0
    random_state: Any = None
    max_iter: int = 1000

    def _fit(self, X: Data, y: Data, sample_weight: Data) -> None:
        refuse_dask(X, y, sample_weight)
        self._fit_and_copy(self._native(X, y, sample_weight), X, single_target(y), sample_weight)

    def _native(self, X: Data, y: Data, sample_weight: Data) -> Any:
        parameters = self._shared_parameters()
        return LiblinearSVR(self.C, epsilon=self.epsilon, loss=self.loss, **parameters)


def _is_tall(X: Data) -> bool:
    shape: Any = getattr(X, "shape", ())
    if len(shape) != 2:
        return False
    is_few = shape[1] <= FEW_FEATURES and not sparse.issparse(X)
    return shape[0] >= (TALL_IF_FEW if is_few else TALL) * shape[1]
