"""The augmented Lagrangian method on a quadratic model of the loss, with a dense Hessian.

Its two terms are the L1 norm of w, with multiplier u, and the group norms of D w, with
multiplier z. Each step factorises a matrix, and in return its progress does not depend on how
collinear X is. After Li, Sun and Toh, "On Efficiently Solving the Subproblems of a Level-Set
Method for Fused Lasso Problems".
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import along, inner
from ..._kernels.data.storage import from_dense
from ..._kernels.linalg.definite import solve_definite
from ..._types import Floats, Indices
from ..linalg.augmented_lagrangian import AugmentedLagrangian, Line
from .problem import FlowPoint, TotalVariationProblem

FIRST_SIGMA, SIGMA_GROWTH, MOST_SIGMA = 10.0, 4.0, 1e8
MOST_STEPS = 8
# A round ends when its gradient is this share of the change in the multipliers.
INNER_TOLERANCE = 0.1
# z is taken to be at least this share of its bound, or of a correlation with y if that is smaller.
LEAST_FLOW = 1e-3


class VariationNewton(AugmentedLagrangian):
    """The state between rounds: `w`, which is not exactly sparse, the multipliers and sigma."""

    def __init__(self, problem: TotalVariationProblem) -> None:
        self._problem, self._edges, self._sigma = problem, problem.edges, FIRST_SIGMA
        # The share of the Hessian's diagonal that is added to outweigh its rounding errors.
        self.ridge = 1e-14

    def restart(self, w: Floats, point: FlowPoint) -> None:
        self.w, self._u, self.z = w.copy(), np.clip(point.u, *self._problem.box), point.z

    def run(
        self, coef: Floats, chosen: Indices, model: Design, gradient: Floats, most_steps: int
    ) -> int:
        """One round on the chosen `coef`, given their design and gradient; counts its steps."""
        self._chosen, self._gram, self._n_threads = chosen, model.gram(), model.n_threads
        self.w = self._on_all(w := self.w[chosen])
        self._scale_penalties(model.norms)
        arguments = (
            self._u[chosen] + self._node_sigma * w,
            self.z + self._edge_sigma * self._edges.differences(self.w),
        )
        super().__init__(arguments, gradient + self.line(w - coef[chosen]).gradient_change)
        n_steps, is_solved = self.minimise(min(most_steps, MOST_STEPS))
        self.w[chosen] = w = w + self.moved
        # A coefficient is zero unless its multiplier has been clipped to the bound of its sign.
        coef[chosen] = np.where(np.sign(self.arguments[0] - self.multipliers[0]) * w > 0, w, 0)
        if is_solved or self.is_solved(tolerance=1):
            self._u[chosen], self.z = self.multipliers
        if is_solved:
            self._sigma = min(SIGMA_GROWTH * self._sigma, MOST_SIGMA)
        return n_steps

    def _scale_penalties(self, norms: Floats) -> None:
        """Each penalty parameter is sigma times its multiplier's size over its coefficient's.

        A coefficient is taken to be as large as any, unless its column is so long that a
        smaller one could fit all of y. One parameter for all would fail on such columns.
        """
        problem, edges, u = self._problem, self._edges, np.abs(self._u[self._chosen])
        y_norm = math.sqrt(2 * problem.origin.value)
        largest = max(np.abs(self.w).max(), y_norm / problem.design.norms.max())
        sizes = y_norm / np.maximum(self._on_all(norms), y_norm / largest)
        # Where the optimal z is zero, a parameter that fell with it would stall the rounds.
        least = LEAST_FLOW * np.minimum(problem.strength * edges.weights, y_norm**2 / largest)
        flows = np.maximum((edges.congestion(self.z) or problem.strength) * edges.weights, least)
        typical = max(min(problem.penalty.l1, u.max()), flows.mean() if len(flows) else 0)
        u = np.maximum(u, typical or y_norm**2 / sizes[self._chosen])
        self._node_sigma = self._sigma * u / sizes[self._chosen]
        ends = np.maximum(sizes[edges.tails], sizes[edges.heads])
        self._group_sigma = self._sigma * flows / np.maximum.reduceat(ends, edges.bounds[:-1])
        self._edge_sigma = edges.repeat(self._group_sigma)

    def _on_all(self, values: Floats) -> Floats:
        padded = np.zeros(len(self.w))
        padded[self._chosen] = values
        return padded

    def multipliers_at(self, arguments: Sequence[Floats]) -> Sequence[Floats]:
        z = self._edges.project(arguments[1], self._problem.strength)
        return np.clip(arguments[0], *self._problem.box), z

    def adjoint(self, multipliers: Sequence[Floats]) -> Floats:
        return multipliers[0] + self._edges.inflow(multipliers[1])[self._chosen]

    def line(self, step: Floats) -> Line:
        differences = self._edges.differences(self._on_all(step))
        changes = self._node_sigma * step, self._edge_sigma * differences
        product = along(from_dense(self._gram), step, self._n_threads)
        return Line((step, differences), changes, product)

    def newton_step(self) -> Floats:
        """The Hessian can be singular, so it is damped in proportion to the gradient."""
        hessian, sigma, (u_argument, z_argument) = (
            self._gram.copy(),
            self._node_sigma,
            self.arguments,
        )
        strength = self._problem.strength
        self._edges.add_curvature(z_argument, strength, self._group_sigma, self._chosen, hessian)
        size = _norm(self.w[self._chosen] + self.moved, 1 / sigma)
        damping = min(0.01 * _norm(self.gradient, sigma) / size if size else 1, 1 / self._sigma)
        is_unclipped = (u_argument == self.multipliers[0]) & (self._problem.box[0] < 0)
        diagonal = hessian.diagonal() * (1 + self.ridge) + (is_unclipped + damping) * sigma
        np.fill_diagonal(hessian, np.where(diagonal > 0, diagonal, 1.0))
        return -solve_definite(hessian, self.gradient, self._n_threads)

    def is_solved(self, tolerance: float = INNER_TOLERANCE) -> bool:
        (u, z), sigma = self.multipliers, self._node_sigma
        change = _norm(u - self._u[self._chosen], sigma), _norm(z - self.z, self._edge_sigma)
        return _norm(self.gradient, sigma) <= tolerance * math.hypot(*change)


def _norm(v: Floats, metric: Floats) -> float:
    return math.sqrt(inner(v, v / metric))
