"""Logistic regression with an elastic net penalty."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._data.dataset import Dataset
from .._solvers.glm.logistic import LogisticLoss
from .._solvers.glm.penalised_logistic import PenalisedLogistic
from .._solvers.glm.prox_newton import solve_logistic
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._types import Data, Floats
from .classifier import BinaryFit, BinaryModel, LinearClassifier, LogisticMixin
from .docstrings import public
from .lasso import elastic_net_penalty, emptying_factor


@public
class ParallelCDLogisticRegression(LogisticMixin, LinearClassifier):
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

    alpha: float
    l1_ratio: float
    penalty_weights: Data

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        l1_ratio: float = 1.0,
        class_weight: Any = None,
        penalty_weights: Data = None,
        fit_intercept: bool = True,
        solver: str = "auto",
        sampling: Data = "auto",
        batch_size: int | str = "auto",
        step_rule: str = "auto",
        relaxation: float | str = "auto",
        monotone: bool = False,
        solver_options: dict[str, Any] | None = None,
        tol: float = 1e-4,
        max_iter: int = 100_000,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self._keep_parameters(locals())

    def _emptying_alpha(self, data: Dataset, pull: Floats) -> float:
        """The smallest alpha that holds the penalised coefficients at zero against this pull."""
        unit = elastic_net_penalty(data, 1.0, self.l1_ratio, self.penalty_weights)
        return emptying_factor(unit, pull)

    def _advice(self, data: Dataset, cure: str) -> str:
        weights = 1 if self.penalty_weights is None else self.penalty_weights
        if self.solver != "auto" or (self.alpha and np.all(weights)):
            return super()._advice(data, cure)
        return (
            "An unpenalised feature may separate some rows, so that no finite minimum exists. "
            "Give every feature a small penalty."
        )

    def _fit_on_dask(self, *inputs: Any) -> tuple[list[Solution], Dataset]:
        from .dask_fit import DaskFit

        fit = DaskFit(self, *inputs)
        penalty = elastic_net_penalty(fit.data, self.alpha, self.l1_ratio, self.penalty_weights)
        return fit.penalised(penalty)

    def _binary_fit(self, data: Dataset, n_models: int, settings: Settings) -> BinaryFit:
        penalty = elastic_net_penalty(data, self.alpha, self.l1_ratio, self.penalty_weights)
        guesses = self._guesses("coef_", n_models, data.n_features)
        if self.solver != "auto":
            _ = data.columns.vectors

        def fit(share: Dataset, signs: Floats, k: int) -> BinaryModel:
            loss = LogisticLoss(signs, share.weights, share.fit_intercept)
            problem = PenalisedLogistic(share.columns, penalty, loss)
            solution = solve_logistic(problem, problem.start(guesses[k]), settings)
            return BinaryModel(*problem.model_at(solution.x), solution)

        return fit
