"""What `SVC` and `SVR` share: LIBSVM's parameters, and its way of holding support vectors."""

from __future__ import annotations

import math
import warnings
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._adapters.docstrings import NO_EFFECT
from .._adapters.translation import require_numeric_columns
from .._base.bases import AutoRequestMixin
from .._base.drop_in import DropIn
from .._base.offsets import stand_in
from .._base.saving import SavedEstimator
from .._caching import cached_property
from .._data.kernel import NotSemidefiniteError
from .._input.feature_names import SKLEARN_FEATURES, copy_features
from .._input.gate import read_sample_weight, read_test_data, read_training_data
from .._input.kernels import KERNELS, WITH_GAMMA, read_kernel
from .._input.parameters import check_flag, check_integer, check_option, check_real
from .._types import Data, Floats, Indices

# LIBSVM's tol is about margins. The relative error of its objective is seldom below this share.
GAP_PER_TOL = 1e-3
# A C that no dual coefficient reaches gives the same model as an infinite one.
HARD_MARGIN_C = 1e10
DOC_LINK = "https://scikit-learn.org/stable/modules/generated/sklearn.svm.{estimator_name}.html"

PARAMETERS = {
    "C": (
        "float",
        "The cost of the loss. A smaller one regularises more. Infinity is a hard margin.",
    ),
    "kernel": (
        '{"rbf", "linear", "poly", "sigmoid", "laplacian", "precomputed"} or callable',
        'If it is not positive semi-definite, as "sigmoid" is not, the fit ends at one of the\n'
        "    points that meet the optimality conditions.",
    ),
    "degree": ("int", 'The power of "poly". Other kernels ignore it.'),
    "gamma": (
        '{"scale", "auto"} or float',
        '"scale" is ``1 / (n_features * X.var())``, and "auto" is ``1 / n_features``.',
    ),
    "coef0": ("float", 'The constant in "poly" and "sigmoid". Other kernels ignore it.'),
    "shrinking": ("bool", NO_EFFECT),
    "tol": (
        "float",
        "The objective is proved within ``tol / 1000`` of optimal, relatively. If the kernel is\n"
        "    not semi-definite, that bounds only the violation of the optimality conditions.",
    ),
    "cache_size": ("float", "The cache budget, in MiB."),
    "max_iter": ("int", "The most epochs, each of which is many of LIBSVM's steps. -1 is 100,000."),
}
INDEFINITE = (
    "The kernel matrix is not positive semi-definite, so {} has found a model that meets the "
    "optimality conditions, but others may meet them too. If it holds distances, pass similarities."
)


class LibsvmAdapter(DropIn, AutoRequestMixin, SavedEstimator):
    """It keeps the native estimator, which makes the predictions."""

    _doc_link_template = DOC_LINK
    _shortfall_opening = "Solver terminated early: "
    # The training samples, if they are strings or other objects that only the kernel can read.
    _objects: Any = None

    C: float
    kernel: Any
    degree: int
    gamma: float | str
    coef0: float
    shrinking: bool
    tol: float
    cache_size: float
    verbose: int
    max_iter: int

    def _configured(self, native: Any) -> Any:
        vars(native).update(self._solver_parameters() | self._kernel_parameters())
        if self._has_indefinite_formula:
            native._takes_indefinite = True
        return native

    @property
    def _has_indefinite_formula(self) -> bool:
        return self.kernel == "sigmoid" or (self.kernel == "poly" and self.coef0 < 0)

    def _needs_own_fits(self, sample_weight: Data) -> bool:
        """Weights count in the native estimators' "scale" and "balanced", and not in these.

        Where the problem is not convex, a warm start would lead to another model.
        """
        is_scaled = self.kernel in WITH_GAMMA and self.gamma == "scale"
        is_balanced = isinstance(vars(self).get("class_weight"), str)
        is_weighed_otherwise = sample_weight is not None and (is_scaled or is_balanced)
        return is_weighed_otherwise or self._has_indefinite_formula

    def _fit_native(self, native: Any, X: Data, y: Data, sample_weight: Data) -> None:
        self._configured(native)
        if callable(self.kernel) and _holds_objects(X):
            native.kernel, X = "precomputed", self.kernel(X, X)
        require_numeric_columns(X)
        if sample_weight is not None and self.kernel in WITH_GAMMA and self.gamma == "scale":
            # scikit-learn's variance ignores the weights, and the native one counts them.
            unweighted = read_training_data(
                stand_in(native, _drop_in=self), X, y, None, by_columns=False
            )
            native.gamma = read_kernel(native, unweighted).gamma
        try:
            self._fit_as_self(native, X, y, sample_weight)
        except NotSemidefiniteError:
            native._takes_indefinite = True
            self._fit_as_self(native, X, y, sample_weight)
            warnings.warn(INDEFINITE.format(type(self).__name__), stacklevel=3)
        if math.inf == self.C and _reaches_its_cost(native, sample_weight):
            raise ValueError(
                "C=inf asks for a model with no loss on any row, and this kernel has none with "
                f"dual coefficients under {HARD_MARGIN_C:g}. Use a finite C, or rescale X."
            )

    def _solver_parameters(self) -> dict[str, Any]:
        check_flag(self.shrinking, "shrinking")
        cap = check_integer(self.max_iter, "max_iter", -1)
        return {
            "C": HARD_MARGIN_C if math.inf == self.C else self.C,
            "tol": GAP_PER_TOL * check_real(self.tol, "tol"),
            "solver_options": {"cache_size": check_real(self.cache_size, "cache_size")},
            "verbose": self.verbose,
            **({"max_iter": max(cap, 1)} if cap >= 0 else {}),
        }

    def _kernel_parameters(self) -> dict[str, Any]:
        """Those that the kernel uses: a grid over kernels sets the others too."""
        if isinstance(self.gamma, str):
            check_option(self.gamma, "gamma", ("scale", "auto"))
        else:
            check_real(self.gamma, "gamma")
        check_integer(self.degree, "degree", 0)
        check_real(self.coef0, "coef0", -math.inf)
        used = ["kernel"]
        if not callable(self.kernel):
            check_option(self.kernel, "kernel", (*KERNELS, "sigmoid"))
            used += ["gamma"] * (self.kernel in WITH_GAMMA)
            used += ["coef0"] * (self.kernel in ("poly", "sigmoid"))
            used += ["degree"] * (self.kernel == "poly")
        return {name: getattr(self, name) for name in used}

    def _copy_model(self, native: Any, X: Data, order: Indices, dual_coef: Floats) -> None:
        """`order` puts the native support vectors as the columns of `dual_coef` are."""
        if native.kernel == "linear":
            matrix = read_test_data(native, X)
            self._rows = (matrix.tocsr() if sparse.issparse(X) else matrix)[native.support_]
        else:
            self._rows = native.support_vectors_ if native.kernel in WITH_GAMMA else None
        self._model, self._order = native, order
        vars(self).pop("support_vectors_", None)
        self.support_: NDArray[np.int32] = native.support_[order].astype(np.int32)
        self.dual_coef_ = self._stored_like_rows(dual_coef)
        self.shape_fit_: tuple[int, ...] = native.dual_coef_.shape[-1], native.n_features_in_
        self.fit_status_ = int(not native.converged_)
        copy_features(native, self, SKLEARN_FEATURES)
        self._objects = None
        if callable(self.kernel) and native.kernel == "precomputed":
            self._objects, self.shape_fit_ = copy(X), self.shape_fit_[:1]
            del self.n_features_in_  # type: ignore[attr-defined]

    @property
    def _predictor(self) -> Any:
        """The native model, with this class's name in its messages."""
        return stand_in(self._model, _drop_in=self)

    def _readable(self, X: Data) -> Data:
        return X if self._objects is None else self.kernel(X, self._objects)

    def _stored_like_rows(self, values: Floats) -> Any:
        return sparse.csr_matrix(values) if sparse.issparse(self._rows) else values

    @cached_property
    def support_vectors_(self) -> Any:
        """The rows `support_` of X. They are a second copy, so it is made only on request."""
        check_is_fitted(self)
        if self._rows is None:
            return np.empty((0, 0))
        rows = self._rows[self._order].astype(np.float64, copy=False)
        return sparse.csr_matrix(rows) if sparse.issparse(rows) else rows

    @property
    def coef_(self) -> Any:
        """The weights of the features, read-only. Only the linear kernel has them."""
        check_is_fitted(self)
        if self._model.kernel != "linear":
            raise AttributeError("coef_ exists only with kernel='linear'.")
        coef = self._stored_like_rows(self._signed(np.atleast_2d(self._model.coef_)))
        (coef.data if sparse.issparse(coef) else coef).flags.writeable = False
        return coef

    def _signed(self, values: Floats) -> Floats:
        """A copy of the native estimator's values, with scikit-learn's sign."""
        return values.copy()

    def _scores(self, X: Data) -> Floats:
        check_is_fitted(self)
        return self._predictor._decision(self._readable(X))

    def _as_sklearn(self, offset: float | None) -> Any:
        if self._objects is not None:
            raise ValueError("to_sklearn needs numbers in X. Fit with kernel='precomputed'.")
        return self._model.to_sklearn()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags


def without_negatives(sample_weight: Data) -> Data:
    """LIBSVM leaves out a row of negative weight. Any other fault is left for the gate to name."""
    weights = np.asarray(sample_weight)
    if weights.dtype.kind not in "if" or not np.isfinite(weights).all():
        return sample_weight
    if not weights.min(initial=0) < 0 < weights.max(initial=0):
        return sample_weight
    warnings.warn(
        f"sample_weight is negative for {np.count_nonzero(weights < 0)} of the rows. They are left "
        "out, as in LIBSVM. Give them a weight of zero to do that without a warning.",
        stacklevel=3,
    )
    return np.maximum(sample_weight, 0)


def _holds_objects(X: Data) -> bool:
    """Whether X is a sequence of strings, graphs or the like, and not a table of numbers."""
    if len(getattr(X, "shape", ())) > 1:
        return False
    try:
        return np.asarray(X).dtype.kind in "OSU"
    except ValueError:
        # Sequences of several lengths.
        return True


def _reaches_its_cost(native: Any, sample_weight: Data) -> bool:
    """Whether a dual coefficient is near the least of the rows' bounds, or above it."""
    weights = read_sample_weight(sample_weight, native.dual_coef_.shape[-1])
    least = 1.0 if weights is None else weights[weights > 0].min()
    factors = (getattr(native, "class_weight", None) or {0: 1.0}).values()
    return abs(native.dual_coef_).max() > native.C * least * min(filter(None, factors)) / 2
