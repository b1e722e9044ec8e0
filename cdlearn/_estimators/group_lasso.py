"""The group Lasso and the sparse-group Lasso."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._data.block_design import BlockDesign
from .._data.dataset import Dataset
from .._input.containers import as_array
from .._input.parameters import check_real, check_settings, check_weights
from .._kernels.penalties.groups import SparseGroup
from .._kernels.penalties.penalty import ElasticNet
from .._solvers.glm.group_lasso import GroupLeastSquares
from .._solvers.glm.least_squares import PenalisedLeastSquares
from .._solvers.glm.working_sets import solve_with_working_sets
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._solvers.sweeps.plain import solve_plain
from .._types import Data, Floats, Indices
from .base import LinearRegressor
from .docstrings import public


@public
class ParallelCDGroupLasso(LinearRegressor):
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

    alpha: float
    groups: Data
    l1_ratio: float
    penalty_weights: Data
    sampling: Data

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        groups: Data = None,
        l1_ratio: float = 0.0,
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

    def _settings(self, data: Dataset) -> Settings:
        labels = _read_groups(self.groups, data.n_features)
        keys = self._solvers[self.solver]
        if np.asarray(self.sampling, dtype=object).shape != labels.shape:
            return check_settings(self, int(labels.max()) + 1, "group", keys)
        settings = check_settings(self, data.n_features, "feature", keys)
        return replace(settings, sampling=np.bincount(labels, settings.sampling).astype(np.float64))

    def _penalty(self, data: Dataset, sizes: Indices, alpha: float) -> SparseGroup:
        strength = data.n_samples * check_real(alpha, "alpha")
        l1_ratio, weights = check_real(self.l1_ratio, "l1_ratio", 0, 1), np.sqrt(sizes)
        if self.penalty_weights is not None:
            weights = check_weights(self.penalty_weights, "penalty_weights", len(sizes), "group")
            if l1_ratio == 1:
                raise ValueError("penalty_weights weigh the groups, which l1_ratio=1 leaves out.")
        if not strength * max(float(weights.max()), 1) < 1e140:
            raise ValueError("alpha times penalty_weights is so large that it overflows.")
        if strength * (l1_ratio + (1 - l1_ratio) * float(weights.min())) < 1e-100:
            data.require_no_underflow()
        edges = np.concatenate([[0], np.cumsum(sizes)])
        return SparseGroup(strength * l1_ratio, strength * (1 - l1_ratio) * weights, edges)

    def _problems(self, data: Dataset, targets: list[Floats]) -> list[GroupLeastSquares]:
        labels, columns = _read_groups(self.groups, data.n_features), data.columns
        penalty = self._penalty(data, np.bincount(labels), self.alpha)
        if (np.diff(labels) < 0).any():
            columns = columns.take(np.argsort(labels, kind="stable"))
        design = BlockDesign.of(columns, penalty.edges, is_scaled=self.solver == "auto")
        return [GroupLeastSquares(design, penalty, target) for target in targets]

    def _as_lasso(self, data: Dataset, settings: Settings) -> ElasticNet | None:
        """The same penalty, if it separates: the Lasso's Newton steps then apply."""
        labels = _read_groups(self.groups, data.n_features)
        penalty = self._penalty(data, sizes := np.bincount(labels), self.alpha)
        if self.solver != "auto" or settings.steers_sweeps or penalty.strengths[sizes > 1].any():
            return None
        strengths = penalty.l1 + penalty.strengths[labels]
        largest = float(strengths.max())
        return ElasticNet(largest, 0.0, strengths / (largest or 1.0), False)

    def _emptying_alpha(self, data: Dataset, pull: Floats) -> float:
        """The smallest alpha that holds the penalised coefficients at zero against this pull."""
        labels = _read_groups(self.groups, data.n_features)
        unit = self._penalty(data, np.bincount(labels), 1.0)
        counted = unit.strengths + unit.l1 > 0
        bounds = (
            np.sqrt(np.bincount(labels, pull**2))[counted] / (unit.strengths + unit.l1)[counted]
        )
        low, high = 0.0, float(bounds.max(initial=0))
        for _ in range(50 if unit.l1 else 0):
            alpha = (low + high) / 2
            beyond = np.bincount(labels, np.maximum(np.abs(pull) - alpha * unit.l1, 0) ** 2)
            is_empty = (np.sqrt(beyond) <= alpha * unit.strengths).all()
            low, high = (low, alpha) if is_empty else (alpha, high)
        return high

    def _fit_targets(
        self, data: Dataset, targets: list[Floats], settings: Settings
    ) -> tuple[Floats, list[Solution]]:
        solve = solve_with_working_sets if self.solver == "auto" else solve_plain
        guesses = self._guesses("coef_", len(targets), data.n_features)
        if (lasso := self._as_lasso(data, settings)) is not None:
            problems = [PenalisedLeastSquares(data.columns, lasso, target) for target in targets]
            found = [solve(p, p.start(w), settings) for p, w in zip(problems, guesses, strict=True)]
            return np.array([solution.x for solution in found]), found
        coefs, solutions = [], []
        for problem, guess in zip(self._problems(data, targets), guesses, strict=True):
            order = problem.design.ids
            start = problem.start(guess if guess is None or order is None else guess[order])
            solutions.append(solve(problem, start, settings))
            coefs.append(problem.in_feature_order(solutions[-1].x))
        return np.array(coefs), solutions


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
