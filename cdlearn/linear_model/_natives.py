"""Variants of `ParallelCDGLM` for the objectives that only scikit-learn's classes have."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from typing import ClassVar

import numpy as np

from .. import ParallelCDGLM
from .._base.fields import with_fields
from .._data.dataset import Dataset
from .._input.parameters import check_real
from .._kernels.losses.huber import ProfiledHuber
from .._kernels.losses.loss import Loss
from .._kernels.losses.tweedie import IdentityTweedie, NonconvexTweedie
from .._solvers.composite.joint_huber import solve_joint_huber
from .._solvers.glm.huber_scale import SCALES_IN_DELTA
from .._solvers.glm.problem import Problem
from .._solvers.monitor import Solution
from .._solvers.settings import Settings
from .._types import Floats

# Under the identity link. With a narrower barrier, rounding in the means would hide the optimum.
BARRIER, WIDER_BARRIERS = 1e-6, (1e-2, 1e-4)


@with_fields
class JointHuber(ParallelCDGLM):
    """Huber's model under ``HuberRegressor``'s objective, divided by twice the total weight."""

    _reads_bytes = False
    _loss_parameters = ("epsilon",)

    alpha: float = 0.01
    _: KW_ONLY
    epsilon: float = SCALES_IN_DELTA
    family: ClassVar[str] = "huber"  # type: ignore[misc]
    l1_ratio: ClassVar[float] = 0.0  # type: ignore[misc]

    def _loss(self, target: Floats, weights: Floats | None) -> Loss:
        return ProfiledHuber(target, weights, check_real(self.epsilon, "epsilon", 1))

    def _fit_targets(
        self, data: Dataset, targets: Sequence[Floats], settings: Settings
    ) -> tuple[Floats, list[Solution]]:
        [target], [guess] = targets, self._guesses("coef_", 1, data.n_features)
        solution = solve_joint_huber(data, self._problem(data, self.alpha, target), guess, settings)
        return solution.x[None], [solution]


@with_fields
class LocalTweedie(ParallelCDGLM):
    """A log link with a power outside [1, 2]. The minimum and its gap are only local."""

    alpha: float = 0.01
    family: ClassVar[str] = "tweedie"  # type: ignore[misc]

    def _check_family(self) -> None:
        check_real(self.power, "power", -math.inf)

    def _loss(self, target: Floats, weights: Floats | None) -> Loss:
        return NonconvexTweedie(target, weights, self.power)

    def _check_range(self, y: Floats, place: str = "") -> None:
        is_outside, wanted = (y <= 0, "> 0") if self.power >= 2 else (y < 0, ">= 0")
        if self.power > 0 and is_outside.any():
            row = int(np.argmax(is_outside))
            raise ValueError(f"power={self.power} needs y {wanted}, but row {row} has y={y[row]}.")

    def _check_intercept_exists(self, mean: float) -> None:
        if mean <= 0:
            raise ValueError(f"This model's means are positive, but the mean of y is {mean:g}.")


@with_fields
class LinearTweedie(LocalTweedie):
    """The identity link with a power other than zero. Every row's mean stays positive."""

    def _loss(self, target: Floats, weights: Floats | None) -> Loss:
        return IdentityTweedie(target, weights, self.power, BARRIER)

    def _solve(
        self, problem: Problem, guess: Floats | None, settings: Settings, gram: Floats | None = None
    ) -> Solution:
        if problem.has_intercept:
            return super()._solve(problem, guess, settings)
        # The means start at zero, where only a wide barrier is gentle enough for Newton's steps.
        for barrier in WIDER_BARRIERS:
            stage = replace(problem, loss=problem.loss.with_barrier(barrier))
            guess = super()._solve(stage, guess, replace(settings, tol=barrier, observer=None)).x
        solution = super()._solve(problem, guess, settings)
        if not (problem.design.combine(solution.x)[problem.loss.weights > 0] > 0).all():
            raise ValueError(
                f"power={self.power} needs a positive mean in every row, and no coefficients were "
                "found that give one. Use fit_intercept=True, or link='log'."
            )
        return solution
