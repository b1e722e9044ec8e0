"""Proximal Newton steps: minimise a model of the loss plus h(Mw), and then search the line.

See Lee, Sun and Saunders, "Proximal Newton-Type Methods for Minimizing Composite Functions".
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._kernels.data.scans import inner
from ..._kernels.linalg.line_search import line_search
from ..._types import NEGLIGIBLE, PATIENCE, ROUNDING, Floats
from ..glm.separation import STRETCH, moving_features
from ..monitor import Monitor, Solution
from ..settings import Choices, Settings, refuse
from .problem import MappedProblem, Point
from .working_set import WorkingSet

NO_MINIMUM = (
    "Features that neither the penalty nor the constraints hold back separate some rows from the "
    "rest (a class, or rows whose counts are all zero), so no minimum exists and their "
    "coefficients grow without bound. Give alpha > 0 and l1_ratio < 1, or bounds."
)


def solve_mapped(problem: MappedProblem, guess: Floats | None, settings: Settings) -> Solution:
    """Each Newton step of a subproblem counts as an epoch."""
    if not settings.is_automatic:
        reason = (
            "they tie the coordinates together. Leave solver, sampling, batch_size, step_rule, "
            "relaxation and monotone at their defaults"
        )
        setting = "the settings of sweeps with " * (settings.solver == "auto")
        refuse(settings, f"{setting}constraints or penalty_matrix", reason)
    monitor, point = Monitor(settings, PATIENCE), problem.start(guess)
    certificate, working_set = problem.certificate(point), WorkingSet(problem, point)
    is_stuck, is_first, separating = False, True, None
    while not monitor.stops_at(certificate, point.model, point):
        if is_stuck:
            # Nothing is worth trying. The monitor soon counts these idle turns as a stall.
            continue
        is_idle = monitor.stopping.n_idle > PATIENCE // 2
        coef, dual, n_steps = working_set.step(point, monitor.epochs_left, is_idle)
        monitor.spend(n_steps, "augmented_lagrangian")
        new = problem.point(coef, point.intercept)
        # Down a tail the gap can be small although no minimum exists.
        is_on_tail = problem.is_on_tail(point, new)
        if is_on_tail and _runs_away(problem, point, new):
            step, is_stuck = new.coef - point.coef, True
            separating = moving_features(problem.design, problem.loss.weights, step)
            continue
        found = problem.certificate(new, None if is_on_tail else dual)
        # Where rounding hides the descent, a smaller gap will do.
        descends = found.objective <= certificate.objective + certificate.floor
        if descends or found.gap < certificate.gap:
            point, certificate = new, found
        elif shorter := _search(problem, point, new):
            point, certificate = shorter, problem.certificate(shorter)
        else:
            is_stuck = not (is_first or working_set.has_violators)
        is_first = False
    (coef, intercept), choices = monitor.iterate.model(), Choices("cyclic", len(point.coef), 1.0)
    solution = replace(monitor.solution(coef, choices), intercept=intercept)
    return solution if separating is None else solution.unproven(NO_MINIMUM, separating)


def _search(problem: MappedProblem, old: Point, new: Point) -> Point | None:
    """A lower point on a step that was too long. h(Mw) lies below its chord, and counts as that."""
    step = new.coef - old.coef
    change = problem.design.combine(step)
    chord = problem.hinges.value(new.coef) - problem.hinges.value(old.coef)

    def slope(point: Point) -> float:
        return inner(point.slopes, change) + inner(problem.ridge * point.coef, step) + chord

    length = line_search(lambda t: slope(problem.point(old.coef + t * step)), slope(old))
    found = problem.point(problem.feasible(old.coef + length * step))
    return found if found.objective < old.objective else None


def _runs_away(problem: MappedProblem, old: Point, new: Point) -> bool:
    """Whether a step gains next to nothing, and yet could be repeated for ever at no cost."""
    if new.objective < ROUNDING * problem.null_loss:
        return True
    if not 0 < (gain := old.objective - new.objective) < NEGLIGIBLE * problem.null_loss:
        return False
    step, hinges = new.coef - old.coef, problem.hinges
    errors = NEGLIGIBLE * np.max(np.abs(step) * problem.norms) / problem.norms
    change = hinges.map.combine(step)
    is_costly = np.where(change > 0, hinges.high, hinges.low) != 0
    # On a tail the gains fall geometrically, so all later ones add up to about this one.
    return bool(
        np.all(np.abs(change) * is_costly <= hinges.magnitudes @ errors)
        and np.all(np.abs(step) * (problem.ridge > 0) <= errors)
        and abs(problem.point(old.coef + STRETCH * step).objective - new.objective) < 2 * gain
    )
