"""What the models on the compiled driver share: each states a loss and a penalty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from .._base.estimator import LinearEstimator, LinearRegressor
from .._base.outputs import in_batches, pruned, stacked
from .._data.dataset import Dataset
from .._data.design import Design
from .._input.gate import read_targets
from .._kernels.losses.loss import Loss, Squared
from .._kernels.penalties.penalty import Penalty
from .._solvers.glm.existence import solve_and_examine
from .._solvers.glm.problem import Problem
from .._solvers.monitor import Solution
from .._solvers.pool import side_by_side
from .._solvers.settings import Settings
from .._types import Data, Floats

NO_MINIMUM = (
    "The unpenalised features separate some rows from the rest (a class, or rows with no count "
    "or event), so no minimum exists and their coefficients grow without bound. Merge such levels "
    "with others, or give every feature a small penalty. MCP and SCAD leave large coefficients "
    "free, unless l1_ratio < 1."
)


class PenalisedModel(LinearEstimator):
    """A smooth loss with a penalty of strength `alpha`. Stating them gives it a path too."""

    # Whether the gate passes dense int8, uint8 and bool X on as it is.
    _reads_bytes = True
    alpha: float
    # Whether one row's loss depends on the others, which changes how a fold is scored.
    _couples_rows: ClassVar[bool] = False

    def _penalty(self, data: Dataset, alpha: Any, n_outputs: int = 1) -> Penalty:
        """A new penalty of this strength, n times that of the objective, with its checks."""
        raise NotImplementedError

    def _loss(self, target: Floats, weights: Floats | None) -> Loss:
        raise NotImplementedError

    def _targets(self, data: Dataset, y: Data) -> list[tuple[Floats, Any]]:
        """For each model, its loss's target and the constant that has been taken from that."""
        raise NotImplementedError

    def _columns(self, data: Dataset) -> Design:
        """In the order of the penalty's blocks."""
        return data.columns

    def _problem(self, data: Dataset, alpha: Any, target: Floats, level: Any = 0.0) -> Problem:
        """Of the data's `per_row` arguments, all but the offset go to `_loss` as keywords."""
        others = {name: values for name, values in data.per_row.items() if name != "offset"}
        loss, offset = self._loss(target, data.weights, **others), self._offset(data)
        penalty = self._penalty(data, alpha, loss.n_outputs)
        return Problem(self._columns(data), loss, penalty, data.fit_intercept, level, offset)

    def _problems(self, data: Dataset, alpha: Any, y: Data) -> list[Problem]:
        """One for each target or class, given y as `_read` returned it."""
        return [self._problem(data, alpha, *target) for target in self._targets(data, y)]

    def _complete(self, data: Dataset, y: Data, problem: Problem) -> None:
        """Once `coef_` is set, add whatever else predictions need from the training rows."""

    def _solve(
        self, problem: Problem, guess: Floats | None, settings: Settings, gram: Floats | None = None
    ) -> Solution:
        solution, features = solve_and_examine(problem, guess, settings, gram)
        return solution if features is None else solution.unproven(NO_MINIMUM, features)

    def _fit_together(
        self, data: Dataset, y: Data, guess: Floats | None, settings: Settings
    ) -> tuple[Floats, Floats, Solution]:
        """For one model of several outputs: the coefficients as rows, and the intercepts."""
        [problem] = self._problems(data, self.alpha, y)
        solution = self._solve(problem, guess, settings)
        coefs, levels = np.atleast_2d(solution.x), np.ravel(solution.intercept + problem.level)
        intercepts = [data.intercept(w, b) for w, b in zip(coefs, levels, strict=True)]
        return coefs, np.array(intercepts), solution


class PenalisedRegressor(PenalisedModel, LinearRegressor):
    """By default, least squares."""

    def _loss(self, target: Floats, weights: Floats | None) -> Loss:
        return Squared(target, weights)

    def _targets(self, data: Dataset, y: Data) -> list[tuple[Floats, Any]]:
        columns = read_targets(self, y, data.n_samples).reshape(data.n_samples, -1).T
        return [self._centre(data, column) for column in np.ascontiguousarray(columns)]

    def _fit_targets(
        self, data: Dataset, targets: Sequence[Floats], settings: Settings
    ) -> tuple[Floats, list[Solution]]:
        guesses = self._guesses("coef_", len(targets), data.n_features)
        first = self._problem(data, self.alpha, targets[0])
        gram = first.whole_gram(len(targets)) if settings.is_automatic else None
        if len(targets) == 1:
            solutions = [self._solve(first, guesses[0], settings, gram)]
            solutions = [pruned(solutions[0], data, self.prune)]
            return stacked([solutions[0].x], data.n_features), solutions
        first.design.source.begin_copy()
        shares_pass = gram is not None and data.kind.has_matrix_products

        def fit_batch(batch: Sequence[int]) -> list[Solution]:
            gradients = first.first_gradients([targets[k] for k in batch]) if shares_pass else None

            def fit(share: Dataset, i: int) -> Solution:
                problem = self._problem(share, self.alpha, targets[batch[i]])
                if gradients is not None:
                    problem = replace(problem, first_gradient=gradients[i])
                solution = self._solve(problem, guesses[batch[i]], settings, gram)
                return pruned(solution, data, self.prune)

            return side_by_side(fit, data, len(batch))

        every = range(len(targets))
        batches = in_batches(every, data) if shares_pass and self._is_lean(targets) else [every]
        solutions = [solution for batch in batches for solution in fit_batch(batch)]
        return stacked([solution.x for solution in solutions], data.n_features), solutions
