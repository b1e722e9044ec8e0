"""Least squares on several targets, which share their features."""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from .._base.docstrings import public
from .._base.fields import with_fields
from .._data.dataset import Dataset
from .._input.gate import read_targets
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._types import Data, Floats
from .penalised import PenalisedRegressor
from .penalty_parameters import PenaltyParameters


@public
@with_fields
class ParallelCDMultiTaskLasso(PenaltyParameters, PenalisedRegressor):
    """Least squares that selects the same features for all targets, with a certificate.

    With R = Y - XW - b, and w_j the coefficients of feature j in all targets, it minimises::

        |R|**2 / (2 * n_samples)
        + alpha * sum(p_j * (l1_ratio * |w_j|_2 + (1 - l1_ratio) * |w_j|_2**2 / 2))

    That is the objective of scikit-learn's ``MultiTaskElasticNet``. With several targets,
    `solver` and the settings of sweeps must stay at "auto".

    Parameters
    ----------
    alpha : float, default=1.0
        The strength of the penalty. Zero gives least squares.
    l1_ratio : float in [0, 1], default=1.0
        One gives the multi-task Lasso and zero gives ridge regression.
    %(penalty_weights)s
    %(standardize)s
    %(solver)s
    %(common_parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_targets, n_features), or (n_features,) for one target
    intercept_ : float or ndarray of shape (n_targets,)
    %(common_attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from cdlearn import ParallelCDMultiTaskLasso
    >>> model = ParallelCDMultiTaskLasso(0.5, fit_intercept=False)
    >>> model.fit(np.eye(2), [[3, 4], [0.5, 0.5]]).coef_.round(2)
    array([[2.4, 0. ],
           [3.2, 0. ]])
    """

    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 1.0
    penalty_weights: Data = None
    standardize: bool = False

    @property
    def _groups_outputs(self) -> bool:
        return True

    def _targets(self, data: Dataset, y: Data) -> list[tuple[Floats, Any]]:
        targets, means = zip(*super()._targets(data, y), strict=True)
        return [(np.array(targets), np.array(means))]

    def _fit(self, data: Dataset, y: Data, settings: Settings) -> list[Solution]:
        y = read_targets(self, y, data.n_samples)
        if y.size == len(y):
            return super()._fit(data, y, settings)
        guesses = self._guesses("coef_", y.shape[1], data.n_features)
        guess = None if guesses[0] is None else np.array(guesses)
        coefs, intercepts, solution = self._fit_together(data, y, guess, settings)
        self._set_model(coefs, intercepts, y.ndim)
        return [solution]
