"""An interior-point method for Huber's model with its scale, under a ridge penalty.

With u the rows' weights, the dual problem is to maximise <u q, y> - |A.T @ (u q)|**2 / (2 ridge),
for |q| <= epsilon and a weighted mean square of q of at most one. Its multipliers are the parts of
the residuals above and below the threshold, and the scale:

    y - Aw - b = scale * q + above - below,        ridge * w = A.T @ (u q).

Each multiplier times its constraint's slack is led to zero, by the steps of Mehrotra, "On the
implementation of a primal-dual interior point method", and Gondzio, "Multiple centrality
corrections in a primal-dual method for linear programming". About ten suffice, even where the scale
is zero.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._kernels.data.scans import inner
from ..._kernels.linalg.weighted_sums import weighted_inner
from ..._kernels.work import check_interrupt
from ..._types import NEGLIGIBLE, Floats
from ..monitor import Monitor, Solution
from ..settings import Choices, Settings
from .problem import CompositeProblem, solution_at
from .saddle_system import SaddleSystem

# A step goes this share of the way to the boundary.
TO_BOUNDARY = 0.99
# Each correction aims at a step that is longer by REACH, with products within a BAND of the centre.
MOST_CORRECTIONS, REACH, BAND = 3, 0.4, 10.0
# The constraint on the mean square counts as this many rows in the barrier.
SCALE_WEIGHT = 30.0
# The first multipliers, as a share of y's spread.
FIRST_SHARE = 0.25
# Past so many steps, or so many that gain nothing, rounding has spoilt the run.
MOST_STEPS, MOST_IDLE_STEPS = 80, 3
# A run whose gap would grow to this many times its first is diverging, and takes no further step.
MOST_GROWTH = 1e6


class _Step(NamedTuple):
    """Changes, with the lengths that the primal ones and the dual ones may have."""

    x: Floats
    multipliers: Floats
    q: Floats
    slacks: Floats
    primal: float
    dual: float


class InteriorHuber:
    """The iterate: x = (w, b) and q. Slacks and multipliers run: above, below, the scale."""

    def __init__(
        self, problem: CompositeProblem, system: SaddleSystem, epsilon: float, spread: float
    ) -> None:
        self._problem, self._system, self._n_steps = problem, system, 0
        n, weights = len(problem.target), problem.loss.weights
        self._x, self._q = np.zeros(system.columns.size), np.zeros(n)
        self._shares = np.concatenate([weights, weights, [SCALE_WEIGHT]])
        self._slacks = np.append(np.full(2 * n, epsilon), weights.sum() / (2 * SCALE_WEIGHT))
        self._multipliers = FIRST_SHARE * spread * epsilon / self._slacks
        self._largest_gap = MOST_GROWTH * self._gap

    @property
    def has_zero_scale(self) -> bool:
        """Whether the mean square of q is clearly below one, near the end of a run."""
        return bool(self._slacks[-1] * SCALE_WEIGHT > 1e-3 * len(self._q))

    def solve(self, settings: Settings) -> Solution:
        """Go on from the last call, if any. Each step counts as an epoch."""
        problem, size = self._problem, len(self._problem.design)
        monitor = Monitor(settings, MOST_IDLE_STEPS)
        # A certificate costs much of a step, and is of no use while the gap is above this.
        far = max(settings.tol, NEGLIGIBLE) * problem.baseline.objective
        while True:
            check_interrupt()
            if self._gap <= far or self._n_steps >= MOST_STEPS or monitor.epochs_left <= 0:
                point = problem.examine(self._x[:size], self._q)
                if monitor.stops_at(point.certificate, point.model, point):
                    return solution_at(monitor, Choices("cyclic", size, 1.0))
            if self._n_steps < MOST_STEPS:
                self._advance()
                self._n_steps += 1
                monitor.spend(1, "interior_point")

    @property
    def _gap(self) -> float:
        """The duality gap, once the equations hold."""
        return inner(self._shares, self._multipliers * self._slacks)

    def _advance(self) -> None:
        """Predict, correct and move, all with one factor."""
        direction, z, s = self._linearised(), self._multipliers, self._slacks

        def products_after(step: _Step, beyond: float) -> Floats:
            primal, dual = min(step.primal + beyond, 1), min(step.dual + beyond, 1)
            return (z + primal * step.multipliers) * (s + dual * step.slacks)

        trial, gap = direction(np.zeros(len(z)), None), self._gap
        centre = (inner(self._shares, products_after(trial, 0)) / gap) ** 3 * gap
        centre /= self._shares.sum()
        step = direction(aim := centre - trial.multipliers * trial.slacks, trial)
        for _ in range(MOST_CORRECTIONS):
            if step.primal + step.dual > 2 - REACH / 2:
                break
            ahead = products_after(step, REACH)
            aim += np.maximum(ahead.clip(centre / BAND, centre * BAND) - ahead, -centre * BAND)
            other = direction(aim, trial)
            if not other.primal + other.dual > step.primal + step.dual:
                break
            step = other
        is_sound = inner(self._shares, products_after(step, 0)) < self._largest_gap
        if not (is_sound and np.isfinite(step.x.sum())):
            self._n_steps = MOST_STEPS
            return
        self._x, self._q = self._x + step.primal * step.x, self._q + step.dual * step.q
        self._multipliers = z + step.primal * step.multipliers
        self._slacks = s + step.dual * step.slacks

    def _linearised(self) -> Callable[[Floats, _Step | None], _Step]:
        """Newton's step towards given products, allowing for the curvature along a trial step."""
        system, u, q, n = self._system, self._problem.loss.weights, self._q, len(self._q)
        z, s = self._multipliers, self._slacks
        scale, ratios, inverse = z[-1], z / s, 1 / np.where(u > 0, u, np.inf)
        solve = system.factor(u / (scale + ratios[:n] + ratios[n:-1]))
        misfit = self._problem.target - system.columns.combine(self._x) - scale * q
        imbalance = system.columns.products(u * q) - system.ridges * self._x
        # What a unit more of scale takes away.
        x_slope, v_slope = solve(q, np.zeros(len(self._x)))
        pivot = 1 + ratios[-1] * inner(q, v_slope) / SCALE_WEIGHT

        def direction(products: Floats, trial: _Step | None) -> _Step:
            aims, rows, room = products / s, misfit, u.sum() - weighted_inner(u, q, q)
            if trial is not None:
                rows = misfit - trial.multipliers[-1] * trial.q
                room -= weighted_inner(u, trial.q, trial.q)
            dx, dv = solve(rows - aims[:n] + aims[n:-1], imbalance)
            rise = (aims[-1] - ratios[-1] * (room / 2 - inner(q, dv)) / SCALE_WEIGHT) / pivot
            dv -= rise * v_slope
            dq = dv * inverse
            ds = np.concatenate([-dq, dq, [(room / 2 - inner(q, dv)) / SCALE_WEIGHT - s[-1]]])
            dz = aims - z - ratios * ds
            return _Step(dx - rise * x_slope, dz, dq, ds, _length(z, dz), _length(s, ds))

        return direction


def _length(positive: Floats, change: Floats) -> float:
    """Of the longest step, up to one, that stays clear of zero."""
    return TO_BOUNDARY / max(TO_BOUNDARY, -(change / positive).min())
