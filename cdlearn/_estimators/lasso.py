"""The Lasso and the elastic net."""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import Any

from .._base.docstrings import public
from .._base.fields import with_fields
from .._data.dataset import Dataset
from .._solvers.monitor import Solution
from .._types import Data
from .penalised import PenalisedRegressor
from .penalty_parameters import PenaltyParameters


class ElasticNetRegressor(PenaltyParameters, PenalisedRegressor):
    """Least squares with an elastic net penalty."""

    _is_concave = False

    @property
    def penalty(self) -> str:  # type: ignore[override]
        """``"l1"`` at ``l1_ratio=1``, which ``SelectFromModel`` looks for."""
        return "l1" if self.l1_ratio == 1 else "elasticnet"

    def _fit_on_dask(self, *inputs: Any) -> tuple[list[Solution], Dataset]:
        from .dask_fit import DaskFit

        fit = DaskFit(self, *inputs)
        return fit.penalised(self._penalty(fit.data, self.alpha))


@public
@with_fields
class ParallelCDLasso(ElasticNetRegressor):
    """The Lasso, by parallel coordinate descent, with a certificate of optimality.

    With r = y - Xw - b, it minimises::

        |r|**2 / (2 * n_samples) + alpha * sum(p_j * |w_j|)

    Parameters
    ----------
    alpha : float, default=1.0
        The strength of the penalty. Zero gives least squares.
    positive : bool, default=False
        Whether to keep the coefficients non-negative.
    %(penalty_weights)s
    %(bounds)s
    %(standardize)s
    %(prune)s
    %(solver)s
    %(common_parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    %(common_attributes)s

    Examples
    --------
    >>> from cdlearn import ParallelCDLasso
    >>> ParallelCDLasso(alpha=0.1).fit([[0], [1], [2]], [0, 1, 2]).coef_.round(2)
    array([0.85])
    """

    alpha: float = 1.0
    _: KW_ONLY
    positive: bool = False
    penalty_weights: Data = None
    bounds: Any = None
    standardize: bool = False
    prune: float | None = None


@public
@with_fields
class ParallelCDElasticNet(ElasticNetRegressor):
    """The elastic net, by parallel coordinate descent, with a certificate of optimality.

    With r = y - Xw - b, it minimises::

        |r|**2 / (2 * n_samples)
        + alpha * sum(p_j * (l1_ratio * |w_j| + (1 - l1_ratio) * w_j**2 / 2))

    Parameters
    ----------
    alpha : float, default=1.0
        The strength of the penalty. Zero gives least squares.
    l1_ratio : float in [0, 1], default=0.5
        One gives the Lasso and zero gives ridge regression.
    positive : bool, default=False
        Whether to keep the coefficients non-negative.
    %(penalty_weights)s
    %(bounds)s
    %(standardize)s
    %(prune)s
    %(solver)s
    %(common_parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    %(common_attributes)s
    """

    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 0.5
    positive: bool = False
    penalty_weights: Data = None
    bounds: Any = None
    standardize: bool = False
    prune: float | None = None
