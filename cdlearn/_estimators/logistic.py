"""Logistic regression with an elastic net penalty."""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from .._data.dataset import Dataset
from .._kernels.losses.logistic import Logistic
from .._kernels.penalties.penalty import ElasticNet
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._types import Data, Floats
from .classifier import BinaryFit, BinaryModel
from .docstrings import public
from .fields import with_fields
from .offsets import OffsetClassifier
from .penalised import PenalisedModel, elastic_net_penalty


@public
@with_fields
class ParallelCDLogisticRegression(PenalisedModel, OffsetClassifier):
    """Sparse logistic regression, by proximal Newton steps, with a certificate of optimality.

    With labels y of +1 and -1, it minimises::

        mean(log(1 + exp(-y * (Xw + b))))
        + alpha * sum(p_j * (l1_ratio * |w_j| + (1 - l1_ratio) * w_j**2 / 2))

    scikit-learn's C is 1 / (alpha * n_samples). More than two classes are fitted one against
    the rest, in parallel. Every solver works on the loss's quadratic models.

    Parameters
    ----------
    alpha : float, default=0.01
        The strength of the penalty.
    l1_ratio : float in [0, 1], default=1.0
        One gives a pure L1 penalty and zero a pure ridge.
    class_weight : dict or "balanced", default=None
        A factor on the weight of each class's rows. "balanced" makes their totals equal.
    penalty_weights : array-like of shape (n_features,), default=None
        The non-negative p_j, used as given; a zero leaves a feature unpenalised.
    %(solver)s
    %(common_parameters)s

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,), or 0.0 without an intercept
    %(common_attributes)s

    Examples
    --------
    >>> from cdlearn import ParallelCDLogisticRegression
    >>> model = ParallelCDLogisticRegression(alpha=0.1).fit([[-1], [1]], ["no", "yes"])
    >>> model.predict_proba([[1]]).round(2)
    array([[0.1, 0.9]])
    """

    alpha: float = 0.01
    _: KW_ONLY
    l1_ratio: float = 1.0
    class_weight: Any = None
    penalty_weights: Data = None

    def _penalty(self, data: Dataset, alpha: Any) -> ElasticNet:
        return elastic_net_penalty(data, alpha, self.l1_ratio, self.penalty_weights)

    def _loss(self, target: Floats, weights: Floats | None) -> Logistic:
        return Logistic(target, weights)

    def _targets(self, data: Dataset, y: Data) -> list[tuple[Floats, Any]]:
        positives = [1] if len(self.classes_) == 2 else range(len(self.classes_))
        return [(np.where(y == k, 1.0, -1.0), 0.0) for k in positives]

    def _fit_on_dask(self, *inputs: Any) -> tuple[list[Solution], Dataset]:
        from .dask_fit import DaskFit

        fit = DaskFit(self, *inputs)
        return fit.penalised(self._penalty(fit.data, self.alpha))

    def _binary_fit(self, data: Dataset, n_models: int, settings: Settings) -> BinaryFit:
        self._penalty(data, self.alpha)
        guesses = self._guesses("coef_", n_models, data.n_features)
        data.columns.source.begin_copy()

        def fit(share: Dataset, signs: Floats, k: int) -> BinaryModel:
            solution = self._solve(self._problem(share, self.alpha, signs), guesses[k], settings)
            return BinaryModel(solution.x, solution.intercept, solution)

        return fit
