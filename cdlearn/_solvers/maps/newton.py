"""Proximal Newton steps: minimise a model of the loss plus h(Mw), and then search the line.

See Lee, Sun and Saunders, "Proximal Newton-Type Methods for Minimizing Composite Functions".
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._types import NEGLIGIBLE, PATIENCE, Floats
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
    certificate, subproblem, is_stuck, cause = problem.certificate(point), None, False, ""
    while not monitor.stops_at(certificate, point.model, point):
        if is_stuck:
            continue
        earlier, subproblem = subproblem, problem.subproblem(point)
        if earlier is not None:
            subproblem.resume(earlier)
        monitor.spend(subproblem.solve(monitor.epochs_left), "augmented_lagrangian")
        new = problem.point(problem.feasible(subproblem.coef()))
        # Down a tail the gap can be small although no minimum exists.
        is_on_tail = problem.is_on_tail(point, new)
        if is_on_tail and _runs_away(problem, point, new):
            is_stuck, cause = True, NO_MINIMUM
            continue
        found = problem.certificate(
            new, None if is_on_tail else problem.dual_point(point, subproblem)
        )
        # Where rounding hides the descent, a smaller gap will do.
        if (
            found.objective <= certificate.objective + certificate.floor
            or found.gap < certificate.gap
        ):
            point, certificate = new, found
        elif shorter := _backtrack(problem, point, new.coef - point.coef):
            point, certificate = shorter, problem.certificate(shorter)
        else:
            is_stuck = earlier is not None
    coef, intercept = monitor.iterate.model()
    solution = replace(
        monitor.solution(coef, Choices("cyclic", len(coef), 1.0)), intercept=intercept
    )
    return solution.unproven(cause) if cause else solution


def _backtrack(problem: MappedProblem, start: Point, step: Floats) -> Point | None:
    """Halve the step until it descends. The constraints hold all along it."""
    for _ in range(np.finfo(float).nmant):
        step = step / 2
        if (point := problem.point(start.coef + step)).objective < start.objective:
            return problem.point(problem.feasible(point.coef))
    return None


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
