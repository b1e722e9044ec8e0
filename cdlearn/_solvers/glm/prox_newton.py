"""A smooth loss as a sequence of weighted least-squares models, each with a line search."""

from __future__ import annotations

import math
from functools import partial

from ..._data.design import Design
from ..._types import Floats
from ..monitor import Monitor, Solution
from ..settings import Settings
from ..sweeps.methods import method_of
from .penalised_logistic import LogisticPoint, PenalisedLogistic
from .working_sets import Round, needed, solve_with_working_sets

# How far a model's violations are cut, at most and at least, before the next is formed.
TIGHTEST, LOOSEST = 0.02, 0.2
MOST_MODELS = 12


def solve_logistic(problem: PenalisedLogistic, x: Floats, settings: Settings) -> Solution:
    """Minimise from x, which is used up."""
    if settings.solver == "auto":
        return solve_with_working_sets(problem, x, settings, _descend)
    method, monitor = method_of(settings), Monitor(settings, patience=50)
    choices = method.choose(settings, problem.design)
    # A fixed order of ids makes a transposed copy once, and not for each model.
    _ = problem.design.vectors
    while not monitor.stops_at(
        (point := problem.examine(x)).certificate, partial(problem.model_at, x)
    ):
        model, proposal = problem.loss.quadratic_model(problem.design, point.loss), x.copy()
        sweeper = method(
            model, problem.penalty, settings, choices, settings.seed + monitor.n_epochs
        )
        n_epochs = min(1 + monitor.n_epochs // 8, monitor.epochs_left)
        sweeper.run(model.vectors, proposal, point.residual, n_epochs)
        if method.has_inexact_zeros:
            sweeper.sharpen(proposal, point.residual)
        _step(problem, point, model, x, proposal)
        monitor.n_epochs += n_epochs
    return monitor.solution(x, choices)


def _step(
    problem: PenalisedLogistic, point: LogisticPoint, model: Design, x: Floats, proposal: Floats
) -> None:
    rise = problem.penalty.total_change(x, proposal)
    length = problem.loss.step_length(point.loss, model, proposal - x, rise)
    x[:] = proposal if length == 1 else x + length * (proposal - x)


def _descend(task: Round) -> int:
    problem, point, gradient, n_epochs = task.problem, task.point, task.gradient, 0
    enough, factor = task.factor**2 * point.optimality.movement, task.factor
    for _ in range(MOST_MODELS):
        model, proposal = problem.loss.quadratic_model(problem.design, point.loss), task.x.copy()
        subproblem = task.subproblem(model, proposal, point.residual, gradient)
        # Movement is measured against curvature, of which the model has less than the design.
        units = float(problem.design.squared_norms.sum()) / max(
            float(model.squared_norms.sum()), 1e-300
        )
        forcing = min(max(factor, TIGHTEST), LOOSEST)
        subproblem.minimise(
            forcing**2 * units * point.optimality.movement, task.max_epochs - n_epochs
        )
        _step(problem, point, model, task.x, proposal)
        if not task.is_final:
            problem.stretch(task.x)
        n_epochs += subproblem.n_epochs
        if n_epochs >= task.max_epochs or not task.is_final:
            break
        point = problem.examine(task.x)
        gradient, movement = point.gradient, point.optimality.movement
        factor = needed(point.certificate, task.settings.tol)
        if factor == 1 or movement <= enough:
            break
        factor = max(factor, math.sqrt(enough / movement))
    return n_epochs
