"""Proximal Newton steps: minimise a model of the loss plus h(Mw), and then search the line.

See Lee, Sun and Saunders, "Proximal Newton-Type Methods for Minimizing Composite Functions".
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._types import NEGLIGIBLE, PATIENCE, Floats
from ..certificate import Certificate
from ..glm.separation import STRETCH
from ..monitor import Monitor, Solution
from ..settings import Choices, Settings, refuse
from .problem import MappedProblem, Point

NO_MINIMUM = (
    "Features that neither the penalty nor the constraints hold back separate some rows from the "
    "rest (a class, or rows whose counts are all zero), so no minimum exists and their "
    "coefficients grow without bound. Give alpha > 0 and l1_ratio < 1, or bounds."
)


def solve_mapped(problem: MappedProblem, guess: Floats | None, settings: Settings) -> Solution:
    """Each Newton step of a subproblem counts as an epoch."""
    if not settings.is_automatic:
        reason = "they tie the coordinates together. Leave solver and those settings at 'auto'"
        setting = "the settings of sweeps with " * (settings.solver == "auto")
        refuse(settings, f"{setting}constraints or penalty_matrix", reason)
    monitor, point = Monitor(settings, PATIENCE), problem.start(guess)
    certificate, subproblem = problem.certificate(point), None
    while not monitor.stops_at(certificate, point.model, point):
        earlier, subproblem = subproblem, problem.subproblem(point)
        if earlier is not None:
            subproblem.resume(earlier)
        monitor.spend(subproblem.solve(monitor.epochs_left), "augmented_lagrangian")
        new = problem.point(problem.feasible(subproblem.coef()))
        # Down a tail the gap can be small although no minimum exists.
        is_on_tail = problem.is_on_tail(point, new)
        if is_on_tail and _runs_away(problem, point, new):
            while not monitor.stops_at(certificate, point.model, point):
                pass
            return _solution(monitor).unproven(NO_MINIMUM)
        found = problem.certificate(
            new, None if is_on_tail else problem.dual_point(point, subproblem)
        )
        point, certificate = _search(problem, point, certificate, new, found)
    return _solution(monitor)


def _search(
    problem: MappedProblem, old: Point, before: Certificate, new: Point, after: Certificate
) -> tuple[Point, Certificate]:
    """Halve the step until it descends. Where rounding hides that, a smaller gap will do."""
    step = new.coef - old.coef
    while not (after.objective <= before.objective + before.floor or after.gap < before.gap):
        step = step / 2
        if not np.any(np.abs(step) > problem.errors(old.coef)):
            return old, before
        new = problem.point(problem.feasible(old.coef + step))
        after = problem.certificate(new)
    return new, after


def _runs_away(problem: MappedProblem, old: Point, new: Point) -> bool:
    """Whether a step gains next to nothing, and yet could be repeated for ever at no cost."""
    if abs(old.objective - new.objective) > NEGLIGIBLE * problem.first.objective:
        return False
    step, hinges = new.coef - old.coef, problem.hinges
    errors = NEGLIGIBLE * np.max(np.abs(step) * problem.norms) / problem.norms
    change = hinges.map.combine(step)
    is_costly = np.where(change > 0, hinges.high, hinges.low) != 0
    return bool(
        np.all(np.abs(change) * is_costly <= hinges.magnitudes @ errors)
        and np.all(np.abs(step) * (problem.ridge > 0) <= errors)
        and problem.point(old.coef + STRETCH * step).objective < old.objective
    )


def _solution(monitor: Monitor) -> Solution:
    coef, intercept = monitor.iterate.model()
    return replace(monitor.solution(coef, Choices("cyclic", len(coef), 1.0)), intercept=intercept)
