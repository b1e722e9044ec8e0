"""Full primal-dual iterations in place of sweeps, for least squares on a nearly diagonal design.

They work on a separable quadratic that lies above the loss and touches it at a recent iterate.
If the columns are orthogonal, that is the loss itself.
"""

from __future__ import annotations

import math

import numpy as np

from ..._kernels.data.scans import inner
from ..._kernels.linalg.line_search import line_search
from ..._kernels.sweeps.chambolle_pock import ChambollePock
from ..._types import EPSILON, Floats
from .. import costs
from ..monitor import Monitor
from ..settings import Settings
from ..sweeps.primal_dual import FEWEST_EPOCHS_UNCERTIFIED
from .problem import FlowPoint, TotalVariationProblem
from .rounds import FastRounds

# Over-relaxation of the full iterations. It must be below 2.
RELAXATION = 1.8
# Iterations between two gradients of the loss, where the columns overlap.
STALE_ITERATIONS = 2
# The dual step adapts after each block of iterations, and a certificate follows so many blocks.
BLOCKS_IN_A_ROUND = 3
# After k iterations the dual step may have grown by this times k if the loss is strongly convex,
# as in Chambolle and Pock's accelerated method; else by sqrt(k).
LINEAR_GROWTH = 0.25


class DenoisingRounds(FastRounds):
    """Each iteration counts as an epoch. Newton's method takes over as it does from sweeps."""

    most_dual_step = math.inf

    def __init__(self, problem: TotalVariationProblem, w: Floats, settings: Settings) -> None:
        assert problem.diagonal is not None
        super().__init__(problem, w, settings)
        self._curvature = problem.diagonal.overlap * problem.design.squared_norms
        self._is_orthogonal = problem.diagonal.overlap == 1
        self._relaxation = settings.relaxation or RELAXATION
        self._method.choices = self._method.choices._replace(relaxation=self._relaxation)
        typical = float(np.median(self._curvature[self._curvature > 0]))
        self._coupling.dual_step = self._first_dual_step = typical / problem.edges.loads.mean()

    def _choose_working_set(self, point: FlowPoint) -> None:
        """All coordinates stay."""

    @staticmethod
    def _epochs_in_round(monitor: Monitor) -> int:
        least = BLOCKS_IN_A_ROUND * FEWEST_EPOCHS_UNCERTIFIED
        return min(max(least, monitor.n_epochs // 4), monitor.epochs_left)

    def _sweep(self, point: FlowPoint, monitor: Monitor, n_epochs: int) -> None:
        problem, w, z, coupling = self._problem, self._w, self._coupling.dual(), self._coupling
        kernel = ChambollePock(problem.edges, problem.strength, problem.box, self._curvature, w, z)
        # An intercept couples the columns, which matters once the L1 term opposes it.
        is_exact = self._is_orthogonal and not (problem.fit_intercept and problem.penalty.l1)
        period = FEWEST_EPOCHS_UNCERTIFIED if is_exact else STALE_ITERATIONS
        for block in np.array_split(np.arange(n_epochs), min(n_epochs, BLOCKS_IN_A_ROUND)):
            if problem.fit_intercept:
                w += self._best_shift()
            for k, epoch in enumerate(block):
                if k % period == 0:
                    linear = self._curvature * w + problem.correlations_at(w)
                # The last step is not relaxed, so that it lands on zeros and inside the balls.
                relaxation = self._relaxation if epoch < n_epochs - 1 else 1
                kernel.run(linear, coupling.dual_step, relaxation, problem.design.n_threads)
            coupling.reset(w, z)
            self._adapt_dual_step()
            coupling.dual_step = min(coupling.dual_step, self._cap(monitor.n_epochs + block[-1]))
        cost = costs.FULL_NODE * len(w) + costs.epoch(problem.design)
        self._sweep_cost += costs.VARIATION_ROUND + n_epochs * cost
        monitor.note("chambolle_pock")

    def _cap(self, k: int) -> float:
        """The largest dual step after k iterations."""
        is_strongly_convex = self._is_orthogonal and self._curvature.all()
        growth = LINEAR_GROWTH * k if is_strongly_convex else math.sqrt(k)
        return self._first_dual_step * (1 + growth)

    def _best_shift(self) -> float:
        """A constant to add to w, since iterations barely move it where an intercept absorbs it."""
        problem, w, l1 = self._problem, self._w, self._problem.penalty.l1
        scores = problem.design.combine(np.ones(len(w)))
        curvature, slope = (
            inner(scores, problem.design.weigh(scores)),
            -problem.correlations_at(w).sum(),
        )
        if curvature <= EPSILON * self._curvature.sum():
            if l1 == 0:
                # Any shift is free, and one upwards lifts w clear of the bound.
                return float(w.max()) if problem.penalty.positive and not w.all() else 0.0
            curvature = slope = 0.0
        step = -math.copysign(np.ptp(w), slope + l1 * np.sign(w).sum())
        step = max(step, -w.min()) if problem.penalty.positive else step

        def slope_at(length: float) -> float:
            signs = np.where((moved := w + length * step) == 0, np.sign(step), np.sign(moved))
            return float(step * (slope + length * step * curvature + l1 * signs.sum()))

        return step * line_search(slope_at, slope_at(0))
