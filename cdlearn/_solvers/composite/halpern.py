"""The primal-dual hybrid gradient method, with Halpern's anchor, reflection and restarts.

It needs thousands of products with A but no factor, and so suits a large sparse problem with kinks
and a modest tol. The rules for restarts and for the balance of the steps are those of Lu and Yang,
"Restarted Halpern PDHG for linear programming". The penalty must be separable.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._kernels.data.scans import inner
from ..._kernels.linalg.weighted_sums import weighted_inner
from ..._kernels.work import check_interrupt
from ..._types import Floats
from ..linalg.linear_maps import Columns
from ..monitor import Monitor, Solution
from ..settings import Choices, Settings
from .problem import CompositeProblem, solution_at

# The iterations between two certificates, which count as one epoch.
ROUND = 50
# A restart is due once the move has shrunk to the first share; or to the second, and then grown;
# or the anchor has served for the third share of all iterations.
SUFFICIENT, NECESSARY, LONGEST = 0.2, 0.8, 0.36
# The power method's iterations, and a margin for what they miss of A's norm.
POWER_STEPS, MARGIN = 30, 1.1


def solve_by_halpern(problem: CompositeProblem, w: Floats, settings: Settings) -> Solution:
    """Minimise from a feasible w."""
    monitor, point = Monitor(settings, reports_best=True), problem.examine(w)
    iteration = _Iteration(problem, w, point.intercept, point.residual)
    while not monitor.stops_at(point.certificate, point.model, point):
        point = problem.examine(*iteration.advance())
        point = replace(point, certificate=point.certificate.tightened(monitor.lower_bound))
        monitor.spend(1, "halpern")
    return solution_at(monitor, Choices("cyclic", len(w), 1.0))


class _Iteration:
    """The iterate z is w, the intercept and q, in one array."""

    def __init__(self, problem: CompositeProblem, w: Floats, b: float, residual: Floats) -> None:
        self._problem, self._p, self._weights = problem, len(w), problem.loss.weights
        self._columns, centring = Columns(problem.design, False), problem.design.centring
        self._means = np.zeros(len(w)) if centring is None else centring.multiple
        self._z = self._anchor = np.concatenate([w, [b], problem.loss.slopes(residual)])
        scales = (problem.design.squared_norms > 0) / problem.squared_norms
        # Centred columns are orthogonal to the intercept's, which so has a full step of its own.
        self._metric = np.append(problem.squared_norms * self._norm(scales), self._weights.sum())
        self._steps = np.append(scales > 0, problem.fit_intercept) / self._metric
        # The primal steps are multiplied by it, and the dual one is divided.
        self._balance = 1 / problem.slope_ratio(problem.inliers)
        self._age = self._count = 0
        self._first_move = self._last_move = math.inf

    def _combine(self, w: Floats) -> Floats:
        """As the design's, which is slower for every w that is not sparse."""
        return self._columns.combine(w) - inner(self._means, w)

    def _products(self, v: Floats) -> Floats:
        return self._columns.products(v) - v.sum() * self._means

    def _norm(self, scales: Floats) -> float:
        """A bound on the largest eigenvalue of the scaled Gram matrix."""
        v, size = np.sin(np.arange(1.0, len(self._weights) + 1) ** 2), 1.0
        for _ in range(POWER_STEPS):
            v = self._combine(scales * self._products(self._weights * v / size))
            size = self._problem.loss.norm(v) or 1.0
        return MARGIN * size

    def _stepped(self, z: Floats) -> Floats:
        problem, p, steps = self._problem, self._p, self._balance * self._steps
        weighted, new = self._weights * z[p + 1 :], np.empty(len(z))
        moved = z[:p] + steps[:p] * self._products(weighted)
        new[:p], new[p] = problem.term.proximal(moved, steps[:p]), z[p] + steps[p] * weighted.sum()
        ahead = 2 * new[: p + 1] - z[: p + 1]
        residual = problem.target - self._combine(ahead[:p]) - ahead[p]
        dual_step = 1 / self._balance
        new[p + 1 :] = problem.loss.dual_prox(z[p + 1 :] + dual_step * residual, dual_step)
        return new

    def _squares(self, change: Floats) -> tuple[float, float]:
        """Of its primal part and its dual one."""
        x, q = change[: self._p + 1], change[self._p + 1 :]
        return inner(self._metric * x, x), weighted_inner(self._weights, q, q)

    def _move(self, change: Floats) -> float:
        primal, dual = self._squares(change)
        return math.sqrt(primal / self._balance + dual * self._balance)

    def advance(self) -> tuple[Floats, Floats]:
        """Run a round, and return w and q."""
        for _ in range(ROUND):
            check_interrupt()
            change = (new := self._stepped(self._z)) - self._z
            if not self._age:
                self._first_move = self._last_move = self._move(change)
            self._age += 1
            self._z = self._age / (self._age + 1) * (new + change - self._anchor) + self._anchor
        self._count += ROUND
        move, first = self._move(change), self._first_move
        has_turned = self._last_move < move < NECESSARY * first
        if move < SUFFICIENT * first or has_turned or self._age > LONGEST * self._count:
            primal, dual = self._squares(new - self._anchor)
            if primal > 0 and dual > 0:
                self._balance = math.sqrt(self._balance * math.sqrt(primal / dual))
            self._z, self._anchor, self._age = new, new, 0
        self._last_move = move
        return new[: self._p], new[self._p + 1 :]
