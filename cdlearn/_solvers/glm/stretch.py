"""Consecutive penalties of a path, solved on one pool of coordinates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._kernels.data.scans import across, inner
from ..._kernels.data.storage import from_dense
from ..._kernels.linalg.active_set import ActiveSet
from ..._kernels.penalties.penalty import ElasticNet
from ..._types import Floats, Indices
from .. import costs
from ..certificate import Certificate
from ..monitor import Monitor, Solution
from ..settings import Settings
from ..sweeps.sweeper import Sweeper, choose
from .chord import Scan
from .head import prepare_head
from .least_squares import PenalisedLeastSquares
from .subproblem import FREE_NEWTON, Subproblem
from .working_sets import MOST_EPOCHS_UNCERTIFIED

# What a penalty costs without a Gram matrix, in epochs.
EPOCHS_FOR_EACH = 10
MOST_ATTEMPTS = 6
# The part of the last move that is repeated, as a first guess at the next solution.
MOMENTUM = 0.95
# Squares that are updated through the Gram matrix are not trusted after a fall by this factor.
DEEPEST_FALL = 1e-3


class Stretch:
    """`accuracy` scales the movement at which sweeps stop. It is learnt from the certificates."""

    def __init__(
        self,
        whole: PenalisedLeastSquares,
        pool: Indices,
        x: Floats,
        start: Scan,
        settings: Settings,
        accuracy: float,
    ) -> None:
        self._problem, self._pool, self._x = whole.restrict(pool), pool, x[pool]
        self._settings, self.accuracy = settings, accuracy
        self._choices = choose(settings, whole.design, "cyclic")
        self._residual, self._gradient = start.residual, start.gradient[pool]
        self._is_everything = len(pool) == len(x)
        self._gram: Floats | None = None
        self._active_set: ActiveSet | None = None
        self._origin: tuple[Floats, Floats, float] | None = None

    def run(self, penalties: Sequence[ElasticNet]) -> tuple[list[Solution], list[Floats]]:
        """The solutions on the pool and their residuals, up to the first that is not soon found."""
        design = self._problem.design
        n_uses = 100 if self._is_everything else len(penalties)
        if costs.gram(design) < EPOCHS_FOR_EACH * n_uses * costs.epoch(design):
            self._gram = design.gram()
            if self._is_everything and design.is_dense and design.length > 2 * len(design):
                squares = design.inner(self._residual, self._residual)
                self._origin = self._x.copy(), self._gradient.copy(), squares
        elif not design.is_dense:
            prepare_head(design)
        solutions: list[Solution] = []
        residuals: list[Floats] = []
        before = self._x.copy()
        for penalty in penalties:
            move, before = self._x - before, self._x.copy()
            problem = replace(self._problem, penalty=penalty.take(self._pool))
            if (solution := self._solve(problem, move)) is None:
                break
            solutions.append(solution)
            residuals.append(self._residual)
        return solutions, residuals

    def _solve(self, problem: PenalisedLeastSquares, last_move: Floats) -> Solution | None:
        monitor = Monitor(self._settings)
        for attempt in range(MOST_ATTEMPTS):
            max_epochs = min(monitor.epochs_left, MOST_EPOCHS_UNCERTIFIED)
            if is_exact := self._suits_newton():
                self._newton(problem.penalty)
                monitor.n_epochs += 1
            else:
                monitor.n_epochs += self._sweep(problem, max_epochs, None if attempt else last_move)
            certificate = self._certify(problem)
            if not is_exact:
                target = max(certificate.allowed(self._settings.tol), certificate.floor) / 2
                ratio = min(max(target / max(certificate.error, 1e-300), 0.01), 4)
                self.accuracy = min(self.accuracy * min(ratio, math.sqrt(ratio)), 1e3)
            if monitor.stops_at(certificate):
                return monitor.solution(self._x.copy(), self._choices)
        return None

    def _certify(self, problem: PenalisedLeastSquares) -> Certificate:
        """Renew the gradient. With all of a tall X in the Gram matrix, that needs no pass."""
        if self._origin is not None:
            x, gradient, first_squares = self._origin
            change = across(from_dense(self._gram), self._x - x, 1)
            squares = first_squares + inner(self._x - x, 2 * gradient + change)
            if squares > DEEPEST_FALL * first_squares:
                self._gradient[:] = gradient + change
                return problem.certify(self._x, self._gradient, math.sqrt(squares))
        point = problem.examine(self._x)
        self._residual, self._gradient[:] = point.residual, point.gradient
        return point.certificate

    def _suits_newton(self) -> bool:
        cost = costs.newton(len(self._x), int(np.count_nonzero(self._x)))
        # A factor that is carried along costs only its updates.
        is_carried = self._problem.penalty.l2 == 0
        return self._gram is not None and cost < (100 if is_carried else 4) * FREE_NEWTON

    def _newton(self, penalty: ElasticNet) -> None:
        if self._active_set is None or penalty.l2 > 0:
            self._active_set = ActiveSet(self._gram, penalty, self._x, self._gradient)
        self._active_set.minimise(1000 * FREE_NEWTON, penalty)

    def _sweep(self, problem: PenalisedLeastSquares, max_epochs: int, move: Floats | None) -> int:
        design, penalty, x = problem.design, problem.penalty, self._x
        residual, self._active_set = self._residual.copy(), None
        gradient: Floats | None = self._gradient
        if move is not None and move.any() and self._gram is None:
            # The solution is piecewise linear in the penalty.
            proposal = x + MOMENTUM * move
            penalty.confine(x, proposal)
            residual += design.residual(design.combine(proposal - x))
            x[:], gradient = proposal, None
        # The gap is about the penalty times the largest violation over its threshold.
        reach = penalty.l1 * penalty.weights[x != 0] / design.norms[x != 0]
        enough = (self.accuracy * self._settings.tol) ** 2 * inner(reach, reach) / 100
        sweeper = partial(
            Sweeper, design, penalty, self._settings, self._choices, self._settings.seed
        )
        subproblem = Subproblem(design, penalty, sweeper, False, x, residual, gradient)
        if self._gram is None:
            subproblem.minimise(enough, max_epochs)
        else:
            subproblem.minimise_by_gram(self._gram, enough, max_epochs)
        return subproblem.n_epochs
