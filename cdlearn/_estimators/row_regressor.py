"""What the regressors whose coordinates are the rows share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._base.estimator import LinearRegressor
from .._data.dataset import Dataset
from .._solvers.least_squares.coefficients import solve_for_coefficients
from .._solvers.least_squares.kaczmarz import solve_kaczmarz
from .._solvers.least_squares.linear_system import LinearSystem
from .._solvers.least_squares.minimum_norm import solve_minimum_norm
from .._solvers.least_squares.problem import Regression
from .._solvers.least_squares.run import Fitted
from .._solvers.least_squares.short_side import Side
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._types import Floats

Kind = TypeVar("Kind", bound=Regression)


class RowRegressor(LinearRegressor):
    """Least squares through its dual, with or without a ridge."""

    _is_dual = True

    def _solve(
        self,
        problems: list[Kind],
        guesses: list[Floats | None],
        settings: Settings,
        auto: Callable[[list[Kind], list[Floats | None], Settings], list[Fitted]],
        plain: Callable[[Kind, Floats, Settings], Solution],
    ) -> list[Fitted]:
        if self.solver == "auto":
            return auto(problems, guesses, settings)
        fits = []
        for problem, guess in zip(problems, guesses, strict=True):
            solution = plain(problem, problem.start(guess), settings)
            coef = problem.design.combine(solution.x)
            fits.append(Fitted(replace(solution, x=coef), solution.x))
        return fits

    def _may_skip_runs(self, targets: Sequence[Floats], settings: Settings) -> bool:
        """Whether the targets may be solved as one array, with no report of their progress."""
        return settings.is_automatic and settings.observer is None and not self._is_lean(targets)

    def _coefficients(
        self, data: Dataset, targets: Sequence[Floats], alpha: float, settings: Settings
    ) -> tuple[Floats, list[Solution]] | None:
        """What `_fit_targets` returns, for a model that keeps nothing else. None if that fails."""
        found = solve_for_coefficients(Side.shorter(data), np.asarray(targets), alpha, settings)
        return None if found is None else (np.array([solution.x for solution in found]), found)

    def _solve_systems(
        self, data: Dataset, targets: list[Floats], guesses: list[Floats | None], settings: Settings
    ) -> list[Fitted]:
        """The least-squares solutions of smallest norm."""
        data.require_no_underflow()
        problems = [LinearSystem(data, target) for target in targets]
        return self._solve(problems, guesses, settings, solve_minimum_norm, solve_kaczmarz)
