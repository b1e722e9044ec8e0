"""The Lasso and the elastic net."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._data.dataset import Dataset
from .._input.parameters import check_flag, check_real, check_weights
from .._kernels.penalties.penalty import ElasticNet
from .._solvers.glm.least_squares import PenalisedLeastSquares
from .._solvers.glm.working_sets import solve_with_working_sets
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._solvers.sweeps.plain import solve_plain
from .._types import Data, Floats
from .base import LinearRegressor
from .docstrings import public


def elastic_net_penalty(
    data: Dataset, alpha: Any, l1_ratio: Any, penalty_weights: Data, positive: Any = False
) -> ElasticNet:
    """The penalty for these parameters, checked and scaled by n."""
    strength = data.n_samples * check_real(alpha, "alpha")
    l1_ratio = check_real(l1_ratio, "l1_ratio", 0, 1)
    if penalty_weights is None:
        weights, lightest, heaviest = np.ones(data.n_features), 1.0, 1.0
    else:
        weights = check_weights(penalty_weights, "penalty_weights", data.n_features, "feature")
        lightest, heaviest = float(weights.min()), float(weights.max())
    if not strength * heaviest < 1e300:
        raise ValueError("alpha times penalty_weights is so large that it overflows.")
    if strength * lightest < 1e-100:
        data.require_no_underflow(strength * weights < 1e-100)
    positive = check_flag(positive, "positive")
    return ElasticNet(strength * l1_ratio, strength * (1 - l1_ratio), weights, positive)


def emptying_factor(penalty: ElasticNet, pull: Floats) -> float:
    """The factor on a penalty that would just hold its coordinates at zero against this pull."""
    counted = penalty.weights > 0
    ratios = (pull if penalty.positive else np.abs(pull))[counted] / penalty.weights[counted]
    return float(ratios.max(initial=0)) / penalty.l1


class ElasticNetRegressor(LinearRegressor):
    """Least squares with an elastic net penalty."""

    alpha: float
    l1_ratio: float
    positive: bool
    penalty_weights: Data

    def _penalty(self, data: Dataset) -> ElasticNet:
        return elastic_net_penalty(
            data, self.alpha, self.l1_ratio, self.penalty_weights, self.positive
        )

    def _fit_on_dask(self, *inputs: Any) -> tuple[list[Solution], Dataset]:
        from .dask_fit import DaskFit

        fit = DaskFit(self, *inputs)
        return fit.penalised(self._penalty(fit.data))

    def _fit_targets(
        self, data: Dataset, targets: list[Floats], settings: Settings
    ) -> tuple[Floats, list[Solution]]:
        penalty = self._penalty(data)
        solve = solve_with_working_sets if self.solver == "auto" else solve_plain
        guesses = self._guesses("coef_", len(targets), data.n_features)
        solutions = []
        for target, guess in zip(targets, guesses, strict=True):
            problem = PenalisedLeastSquares(data.columns, penalty, target)
            solutions.append(solve(problem, problem.start(guess), settings))
        return np.array([solution.x for solution in solutions]), solutions


@public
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
    penalty_weights : array-like of shape (n_features,), default=None
        The non-negative p_j, used as given; a zero leaves a feature unpenalised.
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

    l1_ratio = 1.0

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        positive: bool = False,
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


@public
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
    penalty_weights : array-like of shape (n_features,), default=None
        The non-negative p_j, used as given; a zero leaves a feature unpenalised.
    %(solver)s
    %(common_parameters)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    %(common_attributes)s
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        positive: bool = False,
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
