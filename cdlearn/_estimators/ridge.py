"""Ridge regression."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._data.dataset import LARGEST_SQUARE, Dataset
from .._input.parameters import check_real
from .._solvers.least_squares.linear_system import LinearSystem
from .._solvers.least_squares.minimum_norm import duals_of
from .._solvers.least_squares.problem import mean_weight
from .._solvers.least_squares.ridge import solve_ridge
from .._solvers.least_squares.ridge_problem import RidgeRegression
from .._solvers.least_squares.short_side import Side
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._solvers.sweeps.plain import solve_plain
from .._types import EPSILON, Floats
from .docstrings import public
from .fields import with_fields
from .row_regressor import RowRegressor


@public
@with_fields
class DualCDRidge(RowRegressor):
    """Ridge regression by coordinate descent on its dual, with a certificate of optimality.

    With r = y - Xw - b and sample weights s, it minimises::

        sum(s * r**2) + alpha * |w|**2

    The coordinates are the samples, so X is best given as CSR or in C order.

    Parameters
    ----------
    alpha : float, default=1.0
        The strength of the penalty. Zero, or a value that rounding would lose beside every
        feature, gives the least-squares solution of smallest norm, which has no duality gap.
    %(solver)s
        "auto" turns to a Cholesky factor or conjugate gradients where sweeps would be slower.
        If any setting of the sweeps is given, they precondition conjugate gradients, and a
        factorisation follows only where those fail.
    %(common_parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    dual_coef_ : ndarray of shape (n_samples,) or (n_targets, n_samples)
        ``coef_ = dual_coef_ @ X``, with X centred if there is an intercept. Absent after a
        fit on Dask.
    %(common_attributes)s

    Examples
    --------
    >>> from cdlearn import DualCDRidge
    >>> DualCDRidge(alpha=2.0).fit([[0], [1], [2]], [0, 1, 2]).coef_.round(2)
    array([0.5])
    """

    alpha: float = 1.0

    def _fit_on_dask(self, *inputs: Any) -> tuple[list[Solution], Dataset]:
        from .dask_fit import DaskFit

        fit = DaskFit(self, *inputs)
        return fit.ridge(rescaled_alpha(self.alpha, fit.summary.mean_weight))

    def _fit_targets(
        self, data: Dataset, targets: list[Floats], settings: Settings
    ) -> tuple[Floats, list[Solution]]:
        alpha = rescaled_alpha(self.alpha, mean_weight(data))
        guesses = self._guesses("dual_coef_", len(targets), data.n_samples)
        if _is_negligible(alpha, data):
            fits = self._solve_systems(data, targets, guesses, settings)
        else:
            problems = [RidgeRegression(data, target, alpha) for target in targets]
            fits = self._solve(problems, guesses, settings, solve_ridge, solve_plain)

        coefs, duals = [fit.solution.x for fit in fits], [fit.dual for fit in fits]
        if any(dual is None for dual in duals):
            duals = [*duals_of(LinearSystem(data, targets[0]), coefs, settings.max_iter)]
        self.dual_coef_ = np.array(duals[0] if len(duals) == 1 else duals)
        return np.array(coefs), [fit.solution for fit in fits]


def rescaled_alpha(alpha: Any, unit: float) -> float:
    """The penalty beside weights that have been divided by `unit`."""
    alpha = check_real(alpha, "alpha") / unit
    if not alpha < LARGEST_SQUARE:
        raise ValueError("alpha is so large beside the sample weights that it overflows.")
    return alpha


def _is_negligible(alpha: float, data: Dataset) -> bool:
    """Whether the penalty is smaller than the rounding of every column."""
    # Either side bounds the norms, and the solver will measure the shorter one anyway.
    if alpha > EPSILON**2 * np.sum(Side.shorter(data).norms ** 2):
        return False
    squared_norms = data.columns.squared_norms
    return bool(alpha <= EPSILON**2 * squared_norms.min(where=squared_norms > 0, initial=np.inf))
