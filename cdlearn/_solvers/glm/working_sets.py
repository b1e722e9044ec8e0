"""The fast solver for sparse models: solve on a few coordinates, certify on all."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._data.design import Design
from ..._types import Floats, Indices
from .. import costs
from ..certificate import Certificate
from ..monitor import Monitor, Solution
from ..settings import Choices, Settings
from ..sweeps.sweeper import Sweeper, choices_on, choose
from .screening import Screened
from .sparse_problem import SparseProblem, Violations
from .subproblem import Subproblem

FIRST_DENSE, FIRST_SPARSE, FEWEST_BLOCKS = 100, 500, 10
# So few coordinates are not worth choosing among.
ALL_AT_ONCE = 40
# A set is this many times the support, and twice that if most of the last became non-zero.
DENSE_GROWTH, SPARSE_GROWTH, SATURATED = 1.5, 2.0, 0.7
# It never holds more than this many new coordinates for each that violates optimality.
SPARE = 2
# How far a subproblem cuts the violation while its set is in doubt, which it is in full
# while there is a violator for every DOUBT non-zeros.
ROUGHLY, DOUBT = 0.07, 2
MOST_EPOCHS_UNCERTIFIED, MOST_CAUTION = 500, 0.01


@dataclass(frozen=True)
class Round:
    """One working set's `problem`, with its part `x` of the iterate, to be changed in place.

    `point` is of the whole problem, and `gradient` is its part of that point's. The violations
    are to shrink by `factor`; `is_final` if the set is thought to hold the whole support.
    """

    problem: Any
    x: Floats
    point: Any
    gradient: Floats
    factor: float
    is_final: bool
    max_epochs: int
    settings: Settings
    choices: Choices
    seed: int

    def subproblem(
        self, design: Design, x: Floats, residual: Floats, gradient: Floats
    ) -> Subproblem:
        penalty = self.problem.penalty
        sweeper = partial(Sweeper, design, penalty, self.settings, self.choices, self.seed)
        return Subproblem(
            design, penalty, sweeper, self.settings.steers_sweeps, x, residual, gradient
        )


def descend_quadratic(task: Round) -> int:
    """Solve a round of least squares, and return the epochs that it took."""
    problem, tol = task.problem, task.settings.tol
    subproblem = task.subproblem(problem.design, task.x, task.point.residual, task.gradient)
    subproblem.minimise(
        task.factor**2 * task.point.optimality.movement,
        task.max_epochs,
        (lambda: needed(problem.examine(task.x).certificate, tol)) if task.is_final else None,
    )
    return subproblem.n_epochs


def solve_with_working_sets(
    problem: SparseProblem,
    x: Floats,
    settings: Settings,
    descend: Callable[[Round], int] = descend_quadratic,
) -> Solution:
    """Minimise from x, which is used up."""
    # Extrapolation needs each epoch to be the same map.
    choices = choose(settings, problem.design, "cyclic")
    monitor = Monitor(settings, patience=10)
    screened = Screened(problem, x)
    selector = _Selector(problem.design, may_reorder=settings.sampling is None)
    snapshot = partial(_model_of, problem, screened)
    caution, last_error = 1.0, math.inf

    while not monitor.stops_at(
        (point := screened.problem.examine(screened.x)).certificate, snapshot
    ):
        chosen = selector.working_set(point.optimality, screened.problem.design)
        members = screened.problem.members(chosen)
        is_whole = len(members) == len(screened.x) <= ALL_AT_ONCE
        doubt = 0.0 if is_whole else _doubt(point.optimality)
        # A round that aimed at the end and hardly cut the error has misjudged how far to go.
        if point.optimality.n_violating <= 1 and point.certificate.error > last_error / 2:
            caution = max(caution / 3, MOST_CAUTION)
        last_error = point.certificate.error
        task = Round(
            screened.problem if is_whole else screened.problem.restrict(chosen),
            screened.x[members],
            point,
            point.gradient[members],
            caution * max(needed(point.certificate, settings.tol), doubt),
            doubt < ROUGHLY and caution == 1,
            min(monitor.epochs_left, MOST_EPOCHS_UNCERTIFIED),
            settings,
            choices_on(choices, screened.in_whole(chosen)),
            settings.seed + monitor.n_epochs,
        )
        monitor.n_epochs += descend(task)
        screened.x[members] = task.x
        screened.screen(point)
    return monitor.solution(screened.whole_x(), choices)


def _model_of(problem: SparseProblem, screened: Screened) -> tuple[Floats, float]:
    return problem.model_at(screened.whole_x())


def _doubt(terms: Violations) -> float:
    """The factor beyond which it is idle to cut violations, as the set may yet change."""
    return ROUGHLY * min(1, DOUBT * terms.n_violating / max(1, terms.n_active))


def needed(certificate: Certificate, tol: float) -> float:
    """The factor on violations that would end the run: the gap is of first order in them."""
    target = max(certificate.allowed(tol), certificate.floor) / 2
    return 1.0 if certificate.error <= target else target / certificate.error


class _Selector:
    """Chooses working sets: the support, and the coordinates that most want to join it."""

    def __init__(self, design: Design, may_reorder: bool) -> None:
        self._smallest, self._growth = FIRST_SPARSE, SPARSE_GROWTH
        if design.is_dense:
            self._smallest = max(FIRST_DENSE, costs.size_worth_a_scan(design))
            self._growth = DENSE_GROWTH
        self._smallest = max(
            self._smallest * len(design.squared_block_norms) // len(design), FEWEST_BLOCKS
        )
        self._longest_first = may_reorder and not design.is_dense
        self._last_size = 0

    def working_set(self, terms: Violations, design: Design) -> Indices:
        if len(design) <= ALL_AT_ONCE:
            return np.arange(len(design.squared_block_norms))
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
            return chosen[np.argsort(-design.squared_block_norms[chosen], kind="stable")]
        return chosen
