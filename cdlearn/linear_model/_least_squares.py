"""`LinearRegression`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn import linear_model

from .. import ParallelCDElasticNet
from .._adapters.docstrings import public
from .._adapters.translation import float_type
from .._base.bases import MultiOutputMixin
from .._base.fields import with_fields
from .._data.dataset import Dataset
from .._estimators.row_regressor import RowRegressor
from .._input.parameters import check_flag, check_real
from .._solvers.least_squares.short_side import Side
from .._solvers.linalg.factors import singular_values
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._types import Data, Floats
from ._adapter import RegressorAdapter
from ._ridge import DIRECT_TOL

# scikit-learn's LSQR multiplies tol by an estimate of X's norm that grows as it iterates. Over the
# hundreds of iterations that nearly square X takes, that comes to far more than the first of these.
# Tangled levels take thousands.
SQUARE_NORM, TANGLED_NORM = 10, 100


@with_fields
class _LeastSquares(RowRegressor):
    """The solution of smallest norm. If `keeps_gram`, it is found from `gram_`."""

    resolution: float = 0.0
    keeps_gram: bool = False

    def _fit_targets(
        self, data: Dataset, targets: Sequence[Floats], settings: Settings
    ) -> tuple[Floats, list[Solution]]:
        data.resolution = self.resolution
        if self.keeps_gram:
            data.make_room_for_gram()
            self.gram_ = Side.shorter(data).keep_gram()
        side, exact = Side.shorter(data), replace(settings, tol=DIRECT_TOL[np.float64])
        # The levels of a factor are dependent.
        may_be_regular = not data.columns.source.holds_only_indicators
        is_direct = (self.keeps_gram or side.is_cheap) and self._may_skip_runs(targets, settings)
        if may_be_regular and is_direct:
            data.require_no_underflow()
            if fitted := self._coefficients(data, targets, 0.0, exact):
                return fitted
        if side.has_tangled_levels:
            settings = replace(settings, tol=TANGLED_NORM * settings.tol)
        elif not (self.keeps_gram or side.is_cheap):
            shortfall = 1 - math.sqrt(np.count_nonzero(side.norms) / side.length)
            data.resolution /= max(shortfall, 1 / SQUARE_NORM)
            settings = replace(settings, tol=data.resolution)
        fits = self._solve_systems(data, list(targets), [None] * len(targets), settings)
        return np.array([fit.solution.x for fit in fits]), [fit.solution for fit in fits]


@public(
    tol=(
        "float",
        "For dense X, a column this near to the span of the others, beside its own norm, counts "
        "as dependent.\n    For sparse X, it bounds the errors' cosines with the columns, "
        "more loosely if X is nearly square.",
    )
)
@with_fields
class LinearRegression(MultiOutputMixin, RegressorAdapter):
    """scikit-learn's ``LinearRegression``: the least-squares solution of smallest norm.

    %(parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Notes
    -----
    After a fit on dense X without `positive`, the model holds the Gram matrix of X's shorter side.
    It gives that up for the singular values when they or the rank are first read, or when it is
    saved.
    """

    _: KW_ONLY
    fit_intercept: bool = True
    copy_X: bool = True
    tol: float = 1e-6
    n_jobs: int | None = None
    positive: bool = False

    def _fit(self, X: Data, y: Data, sample_weight: Data) -> None:
        check_flag(self.copy_X, "copy_X")
        tol = check_real(self.tol, "tol")
        common: dict[str, Any] = {"fit_intercept": self.fit_intercept, "n_jobs": self.n_jobs}
        native: Any
        if check_flag(self.positive, "positive"):
            native = ParallelCDElasticNet(0.0, positive=True, tol=0.0, **common)
        elif sparse.issparse(X):
            native = _LeastSquares(tol, tol=tol, **common)
        else:
            native = _LeastSquares(tol, keeps_gram=True, tol=0.0, **common)
        self._copy_model(self._fit_native(native, X, y, sample_weight), float_type(X))
        if len(y.shape if hasattr(y, "shape") else np.asarray(y).shape) == 2:
            self.coef_ = np.atleast_2d(self.coef_)
        # The Gram matrix until the singular values, which have one axis, replace it.
        self._spectrum: Floats | None = getattr(native, "gram_", None)
        self._rank_tol = tol

    @property
    def singular_(self) -> NDArray[np.floating]:
        """The falling singular values of X, as centred and weighted."""
        if (spectrum := vars(self).get("_spectrum")) is None:
            raise AttributeError("singular_ and rank_ need a fit on dense X, with positive=False.")
        if spectrum.ndim == 2:
            # Rows of no weight can make the rows the shorter side, though the matrix has them all.
            values = singular_values(spectrum)[: self.n_features_in_]
            self._spectrum = spectrum = values.astype(self.coef_.dtype)
        return spectrum

    @property
    def rank_(self) -> int:
        """How many singular values exceed `tol` times the largest."""
        return int(np.sum(self.singular_ > self._rank_tol * self.singular_[0]))

    def __getstate__(self) -> dict[str, Any]:
        spectrum = {"_spectrum": self.singular_} if hasattr(self, "singular_") else {}
        return {**super().__getstate__(), **spectrum}


# RANSACRegressor has a default for min_samples only if its estimator is an instance of this class.
linear_model.LinearRegression.register(LinearRegression)
