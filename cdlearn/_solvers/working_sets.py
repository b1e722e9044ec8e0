"""The fast solver for sparse models: solve on a few coordinates, certify on all."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._kernels.optimality import Optimality
from .._problems.design import Design
from .._problems.least_squares import PenalisedLeastSquares
from .._problems.problem import Certificate
from .._types import Floats, Indices
from . import costs
from .monitor import Monitor, Solution
from .screening import Screened
from .settings import Settings
from .subproblem import Subproblem
from .sweeper import Sweeper, choose

FIRST_DENSE, FIRST_SPARSE = 100, 500
# A set is this many times the support, and twice that if most of the last became non-zero.
DENSE_GROWTH, SPARSE_GROWTH, SATURATED = 1.5, 2.0, 0.7
# It never holds more than this many new coordinates for each that violates optimality.
SPARE = 2
# How far a subproblem cuts the violation while its set is in doubt, which it is in full
# while there is a violator for every DOUBT non-zeros.
ROUGHLY, DOUBT = 0.07, 2
MOST_EPOCHS_UNCERTIFIED = 500


def solve_with_working_sets(
    problem: PenalisedLeastSquares, x: Floats, settings: Settings
) -> Solution:
    """Minimise from x, which is used up."""
    is_serial = (settings.batch_size or 1) == 1
    # Extrapolation needs each epoch to be the same map.
    choices = choose(settings, problem.design, "cyclic" if is_serial else "uniform")
    monitor = Monitor(settings, patience=10)
    screened = Screened(problem, x)
    selector = _Selector(problem.design, may_reorder=settings.sampling is None)

    while not monitor.stops_at((point := screened.problem.examine(screened.x)).certificate):
        chosen = selector.working_set(point.optimality, screened.problem.design)
        local = choices
        if not isinstance(choices.sampling, str):
            local = choices._replace(sampling=choices.sampling[screened.in_whole(chosen)])
        small, part = screened.problem.restrict(chosen), screened.x[chosen]
        design, penalty = small.design, small.penalty
        sweeper = Sweeper(design, penalty, settings, local, settings.seed + monitor.n_epochs)
        subproblem = Subproblem(
            design, penalty, sweeper, part, point.residual, point.gradient[chosen]
        )
        doubt = _doubt(point.optimality)
        factor = max(_needed(point.certificate, settings.tol), doubt)
        subproblem.minimise(
            factor**2 * point.optimality.movement,
            min(monitor.epochs_left, MOST_EPOCHS_UNCERTIFIED),
            partial(_needed_at, small, part, settings.tol) if doubt < ROUGHLY else None,
        )
        monitor.n_epochs += subproblem.n_epochs
        screened.x[chosen] = part
        screened.screen(point)
    return monitor.solution(screened.whole_x(), choices)


def _doubt(terms: Optimality) -> float:
    """The factor beyond which it is idle to cut violations, as the set may yet change."""
    return ROUGHLY * min(1, DOUBT * terms.n_violating / max(1, terms.n_active))


def _needed(certificate: Certificate, tol: float) -> float:
    """The factor on violations that would end the run: the gap is of first order in them."""
    target = max(certificate.allowed(tol), certificate.floor) / 2
    return 1.0 if certificate.error <= target else target / certificate.error


def _needed_at(problem: PenalisedLeastSquares, x: Floats, tol: float) -> float:
    return _needed(problem.examine(x).certificate, tol)


class _Selector:
    """Chooses working sets: the support, and the coordinates that most want to join it."""

    def __init__(self, design: Design, may_reorder: bool) -> None:
        self._smallest, self._growth = FIRST_SPARSE, SPARSE_GROWTH
        if design.is_dense:
            self._smallest = max(FIRST_DENSE, costs.size_worth_a_scan(design))
            self._growth = DENSE_GROWTH
        self._longest_first = may_reorder and not design.is_dense
        self._last_size = 0

    def working_set(self, terms: Optimality, design: Design) -> Indices:
        is_saturated = terms.n_active > SATURATED * self._last_size
        size = max(self._smallest, self._growth * (1 + is_saturated) * terms.n_active)
        size = int(min(size, terms.n_active + SPARE * terms.n_violating + 10))
        chosen = terms.candidates
        if size < len(chosen):
            chosen = chosen[terms.urgency.argpartition(-size)[-size:]]
            chosen.sort()
        self._last_size = len(chosen)
        if self._longest_first:
            # Common features overlap all others, so sweeps converge sooner if they go first.
            return chosen[np.argsort(-design.norms[chosen], kind="stable")]
        return chosen
