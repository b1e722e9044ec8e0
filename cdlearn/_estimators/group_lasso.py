"""The group Lasso and the sparse-group Lasso."""

from __future__ import annotations

from dataclasses import KW_ONLY

from .._base.docstrings import public
from .._base.fields import with_fields
from .._types import Data
from .penalised import PenalisedRegressor
from .penalty_parameters import PenaltyParameters


@public
@with_fields
class ParallelCDGroupLasso(PenaltyParameters, PenalisedRegressor):
    """Least squares that selects whole groups of features, with a certificate of optimality.

    With r = y - Xw - b, it minimises::

        |r|**2 / (2 * n_samples)
        + alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) * sum(p_g * |w_g|_2))

    Groups are what is sampled: `batch_size` counts them, and an array for `sampling` has a
    weight for each, or one for each feature, which are then summed.

    Parameters
    ----------
    alpha : float, default=1.0
        The strength of the penalty. Zero gives least squares.
    groups : array-like of shape (n_features,), dict or "columns", default=None
        A label for each coefficient; a dict or Series goes by name. A group's members need not be
        adjacent. "columns" groups the levels of each categorical column. None puts each
        coefficient in a group of its own.
    l1_ratio : float in [0, 1], default=0.0
        Above zero, features are also selected within a group. (Beside `groups` in
        `ParallelCDGLM` and its kin, `l1_ratio` instead mixes in a ridge.)
    penalty_weights : array-like of shape (n_groups,) or dict, default=None
        The non-negative p_g, by label or in the labels' sorted order. Infinity excludes a group.
        None takes the square root of each group's size.
    %(standardize)s
    %(solver)s
    %(common_parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    %(common_attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from cdlearn import ParallelCDGroupLasso
    >>> model = ParallelCDGroupLasso(0.25, groups=list("aabb"), fit_intercept=False)
    >>> model.fit(np.eye(4), [3, 3, 0.5, 0.5]).coef_.round(2)
    array([2., 2., 0., 0.])
    """

    alpha: float = 1.0
    _: KW_ONLY
    groups: Data = None
    l1_ratio: float = 0.0
    penalty_weights: Data = None
    standardize: bool = False

    @property
    def _has_groups(self) -> bool:
        return True

    def _group_terms(self, n: int, l1_ratio: float) -> tuple[float, float, float]:
        if l1_ratio == 1 and self.penalty_weights is not None:
            raise ValueError("penalty_weights weigh the groups, which l1_ratio=1 leaves out.")
        return n * l1_ratio, n * (1 - l1_ratio), 0.0
