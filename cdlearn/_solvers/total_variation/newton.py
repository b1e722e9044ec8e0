"""The method of multipliers on a quadratic model of the loss.

Its two terms are the L1 norm of w, with multiplier u, and the group norms of D w, with
multiplier z. Each step solves a linear system, and in return its progress does not depend on how
collinear X is. After Li, Sun and Toh, "On Efficiently Solving the Subproblems of a Level-Set
Method for Fused Lasso Problems".
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import norm
from ..._kernels.penalties.edges import Edges
from ..._types import Floats, Indices
from .. import costs
from ..linalg.curvatures import Curvature, Diagonal, gram_of
from ..linalg.factors import DAMPING
from ..linalg.linear_maps import Identity, LinearMap
from ..linalg.multipliers import MOST_SHARPNESS, Clipped, MethodOfMultipliers, Round, Term
from ..linalg.newton_system import NewtonSystem
from .problem import FlowPoint, TotalVariationProblem


class VariationNewton(MethodOfMultipliers):
    """The state between rounds: `w`, which is not exactly sparse, and the multipliers."""

    def __init__(self, problem: TotalVariationProblem) -> None:
        self._problem, self._edges, design = problem, problem.edges, problem.design
        self._system = NewtonSystem(design.n_threads, design.source.gram_capacity)
        # The share of the Hessian's diagonal that is added to outweigh its rounding errors.
        self.ridge = DAMPING

    def restart(self, w: Floats, point: FlowPoint) -> None:
        self.w, self._u, self.z = w.copy(), np.clip(point.u, *self._problem.box), point.z

    def focus(self, coef: Floats, chosen: Indices, model: Design, gradient: Floats) -> None:
        """Let the next round update the chosen `coef`, given their design and gradient."""
        self._coef, self._chosen, self._model, self._gradient = coef, chosen, model, gradient
        self._differences = _Differences(self._edges, chosen)
        self.w = self._differences.on_all(self.w[chosen])

    def begin_round(self) -> Round:
        problem, chosen, gram = self._problem, self._chosen, gram_of(self._model)
        w, (sigma, group_sigma) = self.w[chosen], self._sigmas()
        nodes = Clipped(problem.box, Identity(len(w)), sigma, self._u[chosen], w)
        flows = _Flows(self._differences, problem.strength, group_sigma, self.z, w)
        gradient = self._gradient + gram.times(w - self._coef[chosen])
        ridge, arguments = self.ridge * gram.diagonal(), (self._system, gram, gradient)
        return _DampedRound(w, ridge, 1 / self.sharpness, *arguments, [nodes, flows], sigma)

    def end_round(self, finished: Round) -> float:
        chosen, (nodes, flows) = self._chosen, finished.terms
        self.w[chosen] = w = self.w[chosen] + finished.moved
        # A coefficient is zero unless its multiplier has been clipped to the bound of its sign.
        self._coef[chosen] = np.where(np.sign(nodes.argument - nodes.multiplier) * w > 0, w, 0)
        if finished.has_ended or finished.is_solved(tolerance=1):
            self._u[chosen], self.z = nodes.multiplier, flows.multiplier
        return MOST_SHARPNESS

    def _sigmas(self) -> tuple[Floats, Floats]:
        """Those of nodes and groups: the sharpness, times a multiplier's size over a coefficient's.

        A coefficient is taken to be as large as any, unless its column is so long that a
        smaller one could fit all of y. One sigma for all would fail on such columns.
        """
        problem, edges, u = self._problem, self._edges, np.abs(self._u[self._chosen])
        y_norm = math.sqrt(2 * problem.origin.value)
        largest = max(np.abs(self.w).max(), y_norm / problem.design.norms.max())
        sizes = y_norm / np.maximum(self._differences.on_all(self._model.norms), y_norm / largest)
        # A sigma that fell with z would stall the rounds where the optimal z is zero. So z counts
        # as at least its bound, or a correlation with y if that is smaller.
        least = np.minimum(problem.strength * edges.weights, y_norm**2 / largest)
        flows = np.maximum((edges.congestion(self.z) or problem.strength) * edges.weights, least)
        typical = max(min(problem.penalty.l1, u.max()), flows.mean() if len(flows) else 0)
        u = np.maximum(u, typical or y_norm**2 / sizes[self._chosen])
        ends = np.maximum.reduceat(
            np.maximum(sizes[edges.tails], sizes[edges.heads]), edges.bounds[:-1]
        )
        return self.sharpness * u / sizes[self._chosen], self.sharpness * flows / ends


class _DampedRound(Round):
    """The Hessian can be singular, so it is damped in proportion to the gradient."""

    def __init__(self, w: Floats, ridge: Floats, most_damping: float, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._w, self._ridge, self._most_damping = w, ridge, most_damping

    def hessian(self) -> list[Curvature]:
        size = norm((self._w + self.moved) * np.sqrt(self.metric))
        damping = min(0.01 * self.gradient_size() / size if size else 1, self._most_damping)
        return [*super().hessian(), Diagonal(damping * self.metric + self._ridge)]


class _Differences(LinearMap):
    """D, with the nodes that are not chosen held at zero."""

    def __init__(self, edges: Edges, chosen: Indices) -> None:
        self.edges, self.chosen, self.size = edges, chosen, len(chosen)
        self.cost = costs.VARIATION_NODE * edges.n_nodes

    def on_all(self, values: Floats) -> Floats:
        padded = np.zeros(self.edges.n_nodes)
        padded[self.chosen] = values
        return padded

    def combine(self, x: Floats) -> Floats:
        return self.edges.differences(self.on_all(x))

    def products(self, v: Floats) -> Floats:
        return self.edges.inflow(v)[self.chosen]


class _Flows(Term, Curvature):
    """The group norms of D w, and their curvature at the present argument."""

    matrix: _Differences

    def __init__(
        self, matrix: _Differences, strength: float, group_sigma: Floats, z: Floats, w: Floats
    ) -> None:
        self._edges, self._strength, self._group_sigma = matrix.edges, strength, group_sigma
        self.size, self.cost = matrix.size, matrix.cost
        super().__init__(matrix, matrix.edges.repeat(group_sigma), z, matrix.combine(w))

    def prox(self, argument: Floats) -> Floats:
        return self._edges.project(argument, self._strength)

    def curvature(self) -> Sequence[Curvature]:
        """Outside its ball, the projection shrinks a group, and ignores a change of its length."""
        edges, radii = self._edges, self._strength * self._edges.weights
        lengths = edges.norms(self.argument)
        self._shrunk = edges.repeat(self._group_sigma * radii / np.maximum(lengths, radii))
        self._radial = self.argument / edges.repeat(np.where(lengths > radii, lengths, np.inf))
        return [self]

    def times(self, v: Floats) -> Floats:
        edges, jumps = self._edges, self.matrix.combine(v)
        along = edges.repeat(np.add.reduceat(self._radial * jumps, edges.bounds[:-1]))
        return self.matrix.products(self._shrunk * (jumps - along * self._radial))

    def diagonal(self) -> Floats:
        edges, weights = self._edges, self._shrunk * np.maximum(1 - self._radial**2, 0)
        ends = np.append(edges.tails, edges.heads)
        sums = np.bincount(ends, np.tile(weights, 2), edges.n_nodes)
        return sums[self.matrix.chosen].astype(np.float64, copy=False)

    def add_to(self, matrix: Floats) -> None:
        arguments = self.argument, self._strength, self._group_sigma, self.matrix.chosen
        self._edges.add_curvature(*arguments, matrix)
