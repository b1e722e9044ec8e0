"""The fast solver for sparse models: solve on a few coordinates, certify on all."""

from __future__ import annotations

import math

import numpy as np

from .._problems.least_squares import PenalisedLeastSquares, SparsePoint
from .._types import Floats, Indices
from .monitor import Monitor, Solution
from .settings import Settings
from .subproblem import Subproblem
from .sweeper import Sweeper, choose

FIRST_SIZE = 100
GROWTH = 2.0
# Screening copies per-coordinate arrays, which pays only if it drops a good part of them.
WORTH_SCREENING = 0.6
# How far a subproblem cuts the violation while the working set is still in doubt.
ROUGHLY = 0.1
MOST_EPOCHS_UNCERTIFIED = 500


def solve_with_working_sets(
    problem: PenalisedLeastSquares, x: Floats, settings: Settings
) -> Solution:
    """Minimise from x."""
    is_serial = (settings.batch_size or 1) == 1
    # Extrapolation needs each epoch to be the same map.
    choices = choose(settings, problem.design, "cyclic" if is_serial else "uniform")
    monitor = Monitor(settings, patience=10)
    n_coordinates, credit = len(x), 0.0
    alive = np.arange(n_coordinates)

    while not monitor.stops_at((point := problem.examine(x)).certificate):
        chosen = _working_set(point)
        design, penalty = problem.design.take(chosen), problem.penalty.take(chosen)
        local = choices
        if not isinstance(choices.sampling, str):
            local = choices._replace(sampling=choices.sampling[alive[chosen]])
        sweeper = Sweeper(design, penalty, settings, local, settings.seed + monitor.n_epochs)
        part = x[chosen]
        subproblem = Subproblem(
            design, penalty, sweeper, part, point.residual, point.gradient[chosen], credit
        )
        subproblem.minimise(
            _enough_movement(point, len(chosen), settings.tol),
            min(monitor.epochs_left, MOST_EPOCHS_UNCERTIFIED),
        )
        x[chosen], credit = part, subproblem.credit
        monitor.n_epochs += subproblem.n_epochs

        if math.isfinite(point.radius):
            kept = problem.may_be_active(x, point)
            if 0 < len(kept) < WORTH_SCREENING * len(x):
                problem, x, alive = problem.restrict(kept), x[kept], alive[kept]

    whole = np.zeros(n_coordinates)
    whole[alive] = x
    return monitor.solution(whole, choices)


def _working_set(point: SparsePoint) -> Indices:
    """The support, and the coordinates that most want to join it."""
    size = max(FIRST_SIZE, int(GROWTH * np.count_nonzero(point.urgency == np.inf)))
    if size >= len(point.candidates):
        return point.candidates
    return np.sort(point.candidates[np.argpartition(-point.urgency, size)[:size]])


def _enough_movement(point: SparsePoint, size: int, tol: float) -> float:
    """The movement at which a subproblem has done its part."""
    certificate = point.certificate
    needed = 0.5 * max(certificate.allowed(tol), certificate.floor) / certificate.error
    return max(needed, ROUGHLY) ** 2 * point.movement
