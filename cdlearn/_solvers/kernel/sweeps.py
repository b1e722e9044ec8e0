"""Salzo and Villa's iteration on the duals of kernel ridge and the kernel SVM.

The iterates are those of the linear models on the rows in feature space. So an intercept centres
those rows, and the SVM then keeps sum(u) = 0 by the multiplier of `svm/multipliers.py`.
"""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import replace

import numpy as np

from ..._kernels.penalties.penalty import BoxedQuadratic
from ..._types import Floats
from ..costs import LONGEST_SWEEPS
from ..monitor import Monitor, Solution
from ..settings import Choices, Settings, refuse
from ..svm.multipliers import constraint_weight, multiplier_step
from ..svm.problem import MarginPoint
from ..sweeps.on_gram import CentredGram, GramSweeper
from ..sweeps.sweeper import choices_on, choose
from .decomposition import solve_by_decomposition
from .ridge import solve_kernel_ridge
from .ridge_problem import KernelRidgeProblem
from .svm_problem import KernelDual


def _choose(settings: Settings, coordinates: Sized) -> Choices:
    if settings.solver not in ("auto", "plain"):
        reason = "its sweeps keep w itself, and a kernel gives only inner products"
        refuse(settings, "a kernel", f"{reason}. Use solver='auto' or 'plain', or kernel='linear'")
    return choose(settings, coordinates)


def _gives_way(monitor: Monitor, settings: Settings) -> bool:
    """Whether to leave the rest to the default method, as "auto" does if sweeps are slow."""
    return settings.solver == "auto" and LONGEST_SWEEPS <= monitor.n_epochs < settings.max_iter


def sweep_svm(problem: KernelDual, u: Floats, settings: Settings) -> tuple[Solution, MarginPoint]:
    """Sweep from a feasible u, with a certificate after each epoch."""
    choices, monitor, rho = _choose(settings, u), Monitor(settings), 0.0
    gram = CentredGram(problem.design, len(u), problem.costs if problem.has_intercept else None)
    if problem.has_intercept:
        rho = constraint_weight(problem, gram.diagonal())
        gram.constant += rho
    sweeper = GramSweeper(gram, problem.penalty, settings, choices)
    point, u = problem.examine(u), sweeper.start(u)
    # The multiplier is the intercept on the centred rows.
    multiplier = point.intercept + gram.mean_score(u) if u.any() else 0.0
    while not monitor.stops_at(point.certificate, point.model, point):
        # The last point may hold u itself.
        before, u = u.sum(), u.copy()
        movement = sweeper.run_epoch(u, multiplier)
        multiplier += multiplier_step(rho, before, u.sum(), movement, settings)
        monitor.spend(1, "sweeps" if settings.solver == "auto" else settings.solver)
        point = problem.examine(u)
        if _gives_way(monitor, settings):
            settings = replace(settings, epochs_spent=monitor.n_epochs)
            rest, point = solve_by_decomposition(problem, point.dual, settings)
            return monitor.followed_by(rest, choices), point
    return monitor.solution(monitor.iterate.dual, choices), monitor.iterate


def sweep_ridge(
    problems: list[KernelRidgeProblem], guesses: list[Floats | None], settings: Settings
) -> list[Solution]:
    """The same for each target of ridge. Guesses and results have an entry for every row of X."""
    return [_sweep_target(*pair, settings) for pair in zip(problems, guesses, strict=True)]


def _sweep_target(
    problem: KernelRidgeProblem, guess: Floats | None, settings: Settings
) -> Solution:
    rows, monitor = problem.rows, Monitor(settings)
    choices = _choose(settings, rows)
    if not rows.resolves(float(np.median(problem.ridge))):
        reason = "the dual may have no minimum. Raise alpha, or leave the solver's settings alone"
        refuse(settings, "sweeps on a kernel with an alpha at or near zero", reason)
    gram = CentredGram(rows.design, len(rows), rows.weights if rows.has_intercept else None)
    unbounded = np.full(len(rows), np.inf)
    penalty = BoxedQuadratic(problem.target, problem.ridge, -unbounded, unbounded)
    sweeper = GramSweeper(gram, penalty, settings, choices_on(choices, rows.ids))

    def stops_at(u: Floats) -> bool:
        dual = rows.feasible(u)
        certificate, intercept = problem.certify(dual, rows.design.gram_products(dual))
        model = rows.spread(dual), intercept
        return monitor.stops_at(certificate, lambda: model, model)

    # The start is certified as it was given, so that a run which is cut short can return to it.
    latest = problem.start(guess)
    u = sweeper.start(latest)
    while not stops_at(latest):
        sweeper.run_epoch(u)
        latest = u
        monitor.spend(1, "sweeps" if settings.solver == "auto" else settings.solver)
        if _gives_way(monitor, settings):
            settings = replace(settings, epochs_spent=monitor.n_epochs)
            [rest] = solve_kernel_ridge([problem], [rows.spread(u)], settings)
            return monitor.followed_by(rest, choices)
    dual, intercept = monitor.iterate
    return replace(monitor.solution(dual, choices), intercept=intercept)
