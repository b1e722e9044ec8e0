"""The fast solver for sparse models: solve on a few coordinates, certify on all."""

from __future__ import annotations

import numpy as np

from .._kernels.optimality import Optimality
from .._problems.design import Design
from .._problems.least_squares import PenalisedLeastSquares, SparsePoint
from .._types import Floats, Indices
from . import costs
from .monitor import Monitor, Solution
from .settings import Settings
from .subproblem import Subproblem
from .sweeper import Sweeper, choose

FIRST_DENSE, FIRST_SPARSE = 100, 500
FAST_GROWTH, SATURATED, SPARE, DOUBT = 4, 0.6, 3, 2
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
    n_coordinates, n_chosen = len(x), 0
    alive = np.arange(n_coordinates)

    while not monitor.stops_at((point := problem.examine(x)).certificate):
        chosen = _working_set(point.optimality, problem.design, n_chosen)
        design, penalty = problem.design.take(chosen), problem.penalty.take(chosen)
        local = choices
        if not isinstance(choices.sampling, str):
            local = choices._replace(sampling=choices.sampling[alive[chosen]])
        sweeper = Sweeper(design, penalty, settings, local, settings.seed + monitor.n_epochs)
        part = x[chosen]
        subproblem = Subproblem(
            design, penalty, sweeper, part, point.residual, point.gradient[chosen]
        )
        subproblem.minimise(
            _enough_movement(point, len(chosen), settings.tol),
            min(monitor.epochs_left, MOST_EPOCHS_UNCERTIFIED),
        )
        x[chosen], n_chosen = part, len(chosen)
        monitor.n_epochs += subproblem.n_epochs

        if point.ball is not None:
            kept = problem.may_be_active(x, point.ball)
            if 0 < len(kept) < WORTH_SCREENING * len(x):
                problem, x, alive = problem.restrict(kept), x[kept], alive[kept]

    whole = np.zeros(n_coordinates)
    whole[alive] = x
    return monitor.solution(whole, choices)


def _working_set(terms: Optimality, design: Design, n_before: int) -> Indices:
    """The support, and the coordinates that most want to join it."""
    first = max(FIRST_DENSE, costs.size_worth_a_scan(design)) if design.is_dense else FIRST_SPARSE
    size = max(first, int((FAST_GROWTH if terms.n_active > SATURATED * n_before else GROWTH) * terms.n_active))
    size = min(size, terms.n_active + SPARE * terms.n_violating + 10)
    if size >= len(terms.candidates):
        return terms.candidates
    return np.sort(terms.candidates[np.argpartition(terms.urgency, -size)[-size:]])


def _enough_movement(point: SparsePoint, size: int, tol: float) -> float:
    """The movement at which a subproblem has done its part."""
    certificate, terms = point.certificate, point.optimality
    needed = 0.5 * max(certificate.allowed(tol), certificate.floor) / certificate.error
    doubt = ROUGHLY * min(1, DOUBT * terms.n_violating / max(1, terms.n_active))
    return max(needed, doubt) ** 2 * terms.movement
