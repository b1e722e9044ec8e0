"""Sweeps that the user has chosen: a named solver, or settings that steer the driver's own."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._kernels.driver.loop import Driver
from ..._types import NEGLIGIBLE, Floats, Indices
from ..certificate import Certificate, Point
from ..monitor import Monitor, Solution
from ..settings import Choices, Settings
from ..sweeps.blocks import in_blocks
from ..sweeps.methods import method_of
from ..sweeps.plain import solve_plain
from ..sweeps.sweeper import Sweeper, choices_on
from .problem import Problem
from .quadratic_model import SmoothLoss

# A model that only bounds the Hessian is not worth solving closely.
EPOCHS_ON_A_BOUND = 5


class _ScaledSweeper(Sweeper):
    scales_blocks = True


class Steering:
    """One sweep over the driver's working set at each call, as the settings ask."""

    def __init__(self, problem: Problem, settings: Settings, choices: Choices) -> None:
        self._problem, self._settings, self._choices = problem, settings, choices
        self._key, self._seed = (-1, b""), settings.seed

    def __call__(
        self,
        blocks: Indices,
        coordinates: Indices,
        x: Floats,
        residual: Floats,
        curvature: Floats,
        version: int,
    ) -> float:
        """`version` changes with the `curvature`. Returns the movement."""
        if (key := (version, blocks.tobytes())) != self._key:
            problem = self._problem
            design, penalty = problem.design.take(coordinates), problem.penalty.take(blocks)
            if not problem.loss.is_quadratic:
                design = design.reweighted(curvature[: design.length].copy(), problem.has_intercept)
            choices = choices_on(self._choices, blocks)
            self._sweeper = _ScaledSweeper(design, penalty, self._settings, choices, self._seed)
            self._key, self._vectors, self._seed = key, design.vectors, self._seed + 1
        return self._sweeper.run(self._vectors, x, residual)


class Published:
    """The problem as the papers' methods see it. The driver only certifies their iterates."""

    def __init__(self, problem: Problem, driver: Driver, settings: Settings) -> None:
        self._problem, self._driver, self.penalty = problem, driver, problem.penalty
        self.design = problem.design
        self._settings, self._last_error = settings, 0.0

    def examine(self, x: Floats) -> Point:
        compiled = self._driver.problem
        compiled.start_at(x)
        value, gradient = compiled.loss_value, compiled.loss_gradient()
        objective = compiled.objective() / self.design.length
        certificate = Certificate(**self._driver.certifier.examine(self._settings.tol))
        # The certificate is that of a point whose unpenalised coordinates were made optimal.
        excess = max(value - compiled.loss_value, 0.0) / self.design.length
        gap = certificate.gap + excess
        if excess > certificate.floor > NEGLIGIBLE * objective:
            # They had to grow so large that they may not be optimal, and the gap rests on that.
            gap = max(gap, objective)
        certificate = replace(certificate, objective=objective, gap=gap)
        error, allowed = certificate.error, certificate.allowed(self._settings.tol)
        if 0 < allowed < error < self._last_error / 2:
            # The floor is a worst case, and an error that still falls fast has not reached it.
            certificate = replace(certificate, floor=min(certificate.floor, error / 2))
        self._last_error = error
        return Point(certificate, np.append(gradient, (0.0, 0.0)), gradient)

    def model_at(self, x: Floats) -> tuple[Floats, float]:
        self._driver.problem.start_at(x)
        return self._problem.model(*self._driver.problem.model())

    def solve(self) -> Solution:
        """From the driver's point, which ends at the solution."""
        x = self._driver.problem.model()[0]
        solve = solve_plain if self._problem.loss.is_quadratic else Published._solve_by_models
        solution = solve(self, x, self._settings)
        self._driver.problem.start_at(solution.x)
        return solution

    def _solve_by_models(self, x: Floats, settings: Settings) -> Solution:
        """A few epochs on each quadratic model of the loss, and then a line search."""
        problem, method = self._problem, method_of(settings)
        monitor = Monitor(settings, patience=50)
        choices = method.choose(settings, in_blocks(self.design, self.penalty))
        loss = SmoothLoss(problem.loss, problem.has_intercept)
        # A fixed order of ids makes a transposed copy once, and not for each model.
        _ = problem.design.vectors
        while not monitor.stops_at(
            (point := self.examine(x)).certificate, partial(self.model_at, x), x
        ):
            scores = problem.design.combine(x)
            at = loss.at(scores if problem.offset is None else scores + problem.offset)
            model = loss.quadratic_model(problem.design, at)
            seed, proposal = settings.seed + monitor.n_epochs, x.copy()
            sweeper = method(model, self.penalty, settings, choices, seed)
            n_epochs = min(1 + monitor.n_epochs // 8, monitor.epochs_left)
            if not problem.loss.is_diagonal:
                n_epochs = min(n_epochs, EPOCHS_ON_A_BOUND)
            sweeper.run(model.vectors, proposal, point.residual, n_epochs)
            if method.has_inexact_zeros:
                sweeper.sharpen(proposal, point.residual)
            rise = self.penalty.total_change(x, proposal)
            length = loss.step_length(at, model, proposal - x, rise)
            x = proposal if length == 1 else x + length * (proposal - x)
            monitor.spend(n_epochs, settings.solver)
        return monitor.solution(monitor.iterate, choices)
