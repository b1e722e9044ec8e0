"""The method of multipliers for total variation, with semismooth Newton steps.

With u the dual of the L1 term, z that of the edges, and a stiffness s, a round solves

    gradient of the loss at w + clip(u + s w) + D.T @ project(z + s D w) = 0

for w, takes the clipped and projected vectors as the new u and z, and stiffens. The left side
is the gradient of a convex function. Each step factorises a dense matrix, and in return its
progress does not depend on how collinear X is. After Li, Sun and Toh, "On Efficiently Solving
the Subproblems of a Level-Set Method for Fused Lasso Problems".
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._kernels.data.scans import along, inner
from ..._kernels.data.storage import from_dense
from ..._kernels.linalg.definite import solve_definite
from ..._types import Floats, Indices
from .problem import FlowPoint, TotalVariationProblem

STIFFENING, MOST_STIFFENING = 4.0, 1e7
MOST_STEPS = 8
# A round's equation is solved to this share of the change in the multipliers.
ENOUGH = 0.1
# The line search ends once the slope is this share of what it was.
FLAT = 0.1


class _Forces(NamedTuple):
    """The new multipliers at some w, the flow before projection, and u + D.T @ z."""

    u: Floats
    z: Floats
    unprojected: Floats
    total: Floats


class VariationNewton:
    """Rounds on the quadratic model of a problem, for the coordinates of a working set."""

    def __init__(
        self, problem: TotalVariationProblem, point: FlowPoint, w: Floats, stiffness: float
    ) -> None:
        self._problem, self._edges, self._w = problem, problem.edges, w.copy()
        self._u, self.z = np.clip(point.left, *problem.box), point.flow
        self._stiffness, self._stiffest = stiffness, MOST_STIFFENING * stiffness
        self._node_weight = float(problem.edges.weights.mean()) if problem.edges.n_edges else 1.0

    def _forces(self, w: Floats) -> _Forces:
        problem, stiffness = self._problem, self._stiffness
        u = np.clip(self._u + (stiffness * self._node_weight) * w, *problem.box)
        unprojected = self.z + stiffness * problem.edge_weights * self._edges.differences(w)
        z = unprojected.copy()
        self._edges.project(z, problem.strength)
        return _Forces(u, z, unprojected, u + self._edges.arrivals(z))

    def run(
        self, model: Floats, chosen: Indices, gram: Floats, gradient: Floats, most_steps: int
    ) -> int:
        """Move the model, at which the loss has this Gram matrix and gradient; count the steps."""
        n_threads, rows = self._problem.design.n_threads, from_dense(gram)
        w = np.zeros(len(model))
        w[chosen] = self._w[chosen]
        gradient = gradient + along(rows, (w - model)[chosen], n_threads)
        forces, n_steps, is_solved = self._forces(w), 0, False
        slope = gradient + forces.total[chosen]
        while not is_solved and n_steps < min(most_steps, MOST_STEPS):
            step = np.zeros(len(w))
            hessian = self._hessian(gram, chosen, forces, w, slope)
            step[chosen] = -solve_definite(hessian, slope, n_threads)
            bend = along(rows, step[chosen], n_threads)
            length = _root(
                self._slope_along(w, step, chosen, gradient, bend), inner(slope, step[chosen])
            )
            w += length * step
            gradient += length * bend
            forces, n_steps = self._forces(w), n_steps + 1
            slope = gradient + forces.total[chosen]
            moved = _square((forces.u - self._u)[chosen]) + _square(forces.z - self.z)
            is_solved = length == 0 or _square(slope) <= ENOUGH**2 * moved

        # The proximal point of the L1 term: w itself in the limit, but with exact zeros.
        stiffness = self._stiffness * self._node_weight
        model[chosen] = ((self._u + stiffness * w - forces.u) / stiffness)[chosen]
        self._w = w
        if is_solved or _square(slope) <= moved:
            self._u, self.z = forces.u, forces.z
            if is_solved:
                self._stiffness = min(STIFFENING * self._stiffness, self._stiffest)
        return n_steps

    def _slope_along(
        self, w: Floats, step: Floats, chosen: Indices, gradient: Floats, bend: Floats
    ) -> Callable[[float], float]:
        start, curvature = inner(gradient, step[chosen]), inner(bend, step[chosen])
        return lambda t: start + t * curvature + inner(self._forces(w + t * step).total, step)

    def _hessian(
        self, gram: Floats, chosen: Indices, forces: _Forces, w: Floats, slope: Floats
    ) -> Floats:
        """A generalised Hessian, damped in proportion to the slope since it can be singular."""
        low, high = self._problem.box
        is_inside = ((low < forces.u) & (forces.u < high))[chosen]
        place = np.full(len(w), -1)
        place[chosen] = np.arange(len(chosen))
        hessian = gram.copy()
        self._edges.add_curvature(
            forces.unprojected, self._problem.strength, self._stiffness, place, hessian
        )
        diagonal = hessian.diagonal() + self._stiffness * self._node_weight * is_inside
        size = math.sqrt(_square(w))
        damping = 0.01 * math.sqrt(_square(slope)) / size if size else self._stiffness
        diagonal += np.minimum(damping, self._stiffness) + 1e-14 * diagonal
        np.fill_diagonal(hessian, np.where(diagonal > 0, diagonal, 1.0))
        return hessian


def _square(v: Floats) -> float:
    return inner(v, v)


def _root(slope_at: Callable[[float], float], first: float) -> float:
    """Roughly where in [0, 1] a rising slope, `first` at zero, vanishes: false position."""
    if not first < 0:
        return 0.0
    low, high, below, above = 0.0, 1.0, first, slope_at(1.0)
    if above <= -FLAT * first:
        return 1.0
    for count in range(40):
        share = below / (below - above) if count % 2 == 0 else 0.5
        t = low + share * (high - low)
        slope = slope_at(t)
        if abs(slope) <= -FLAT * first:
            return t
        if slope < 0:
            low, below = t, slope
        else:
            high, above = t, slope
    return low
