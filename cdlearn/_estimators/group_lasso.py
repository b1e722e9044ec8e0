"""The group Lasso and the sparse-group Lasso."""

from __future__ import annotations

from dataclasses import KW_ONLY, replace
from typing import Any

import numpy as np

from .._data.dataset import Dataset
from .._data.design import Design
from .._input.containers import as_array
from .._input.parameters import check_real, check_settings, check_weights
from .._kernels.penalties.groups import SparseGroup
from .._solvers.settings import Settings
from .._types import Data, Indices
from .docstrings import public
from .fields import with_fields
from .penalised import PenalisedRegressor


@public
@with_fields
class ParallelCDGroupLasso(PenalisedRegressor):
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
    groups : array-like of shape (n_features,), default=None
        A label for each column. A group's columns need not be adjacent. None puts each
        column in a group of its own.
    l1_ratio : float in [0, 1], default=0.0
        Above zero, features are also selected within a group.
    penalty_weights : array-like of shape (n_groups,), default=None
        The non-negative p_g, in the sorted order of the labels. None takes the square root
        of each group's size.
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

    def _settings(self, data: Dataset) -> Settings:
        labels = _read_groups(self.groups, data.n_features)
        keys = self._solvers[self.solver]
        if np.asarray(self.sampling, dtype=object).shape != labels.shape:
            return check_settings(self, int(labels.max()) + 1, "group", keys)
        settings = check_settings(self, data.n_features, "feature", keys)
        return replace(settings, sampling=np.bincount(labels, settings.sampling).astype(np.float64))

    def _penalty(self, data: Dataset, alpha: Any) -> SparseGroup:
        sizes, n = np.bincount(_read_groups(self.groups, data.n_features)), data.n_samples
        strength = n * (alpha := check_real(alpha, "alpha"))
        l1_ratio, weights = check_real(self.l1_ratio, "l1_ratio", 0, 1), np.sqrt(sizes)
        if self.penalty_weights is not None:
            weights = check_weights(self.penalty_weights, "penalty_weights", len(sizes), "group")
            if l1_ratio == 1:
                raise ValueError("penalty_weights weigh the groups, which l1_ratio=1 leaves out.")
        if not strength * max(float(weights.max()), 1) < 1e140:
            raise ValueError("alpha times penalty_weights is so large that it overflows.")
        if strength * (l1_ratio + (1 - l1_ratio) * float(weights.min())) < 1e-100:
            data.require_no_underflow()
        edges = np.append(0, np.cumsum(sizes, dtype=np.intp))
        penalty = SparseGroup(n * l1_ratio, n * (1 - l1_ratio), 0.0, weights, edges)
        penalty.strength = alpha
        return penalty

    def _columns(self, data: Dataset) -> Design:
        labels = _read_groups(self.groups, data.n_features)
        is_sorted = not (labels[1:] < labels[:-1]).any()
        return data.columns if is_sorted else data.columns.take(np.argsort(labels, kind="stable"))


def _read_groups(groups: Data, n_features: int) -> Indices:
    """Each column's place among the sorted labels."""
    if groups is None:
        return np.arange(n_features, dtype=np.intp)
    try:
        labels = as_array(groups, "groups")
        if labels.shape != (n_features,):
            raise ValueError(f"X has {n_features} features, and groups has shape {labels.shape}")
        if (labels != labels).any():
            raise ValueError("a label is NaN")
        return np.unique(labels, return_inverse=True)[1]
    except (TypeError, ValueError) as error:
        raise ValueError(f"groups must hold one label for each column of X: {error}.") from error
