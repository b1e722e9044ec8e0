"""A smooth loss with the penalty l1 * |w|_1 + tv * sum(weights[G] * |(Dw)_G|), and its gap.

A residual theta is a dual point if c = X.T @ theta splits as u + D.T @ z, with |u_j| <= l1 (or
just u_j <= l1, if w must be positive) and each flow z_G inside its ball. Then

    gap = divergence(residual, theta) + (penalty(w) - c @ w),

and both terms are non-negative. The solver's z nearly splits c; what is left over is drained
to neighbours that have room, and the rest is removed by shrinking theta. That fails as l1
tends to zero, so a second dual point sends the rest along a spanning forest, once theta has
been corrected for what no flow can move. All is scaled by n until it is reported.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._caching import cached_property
from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._kernels.penalties.edges import Edges
from ..._kernels.penalties.penalty import ElasticNet
from ..._kernels.sweeps.variation_coupling import GroupNorms
from ..._types import EPSILON, ROUNDING, Floats
from ..certificate import Certificate, Point, without_gap
from ..glm.losses import Loss, LossPoint
from .components import Components

DRAINING_PASSES, DRAINING_RELAXATION = 20, 1.6
# Routing is tried where l1 is below this share of the capacity of an edge.
WEAK_L1 = 0.2


@dataclass(frozen=True)
class FlowPoint(Point):
    """A point, with a feasible flow z and what that leaves of c, which is c - D.T @ z."""

    loss: LossPoint
    flow: Floats
    left: Floats


@dataclass(frozen=True)
class TotalVariationProblem:
    """(loss(Xw) + penalty(w) + strength * edges.variation(w)) / n, with `penalty` the L1 term."""

    design: Design
    loss: Loss
    penalty: ElasticNet
    edges: Edges
    strength: float
    fit_intercept: bool

    @cached_property
    def box(self) -> tuple[float, float]:
        """The interval of each u_j."""
        return -math.inf if self.penalty.positive else -self.penalty.l1, self.penalty.l1

    @cached_property
    def origin(self) -> LossPoint:
        return self.loss.at(np.zeros(self.design.length))

    @cached_property
    def _first_residual(self) -> float:
        return self._norm(self.origin.residual)

    @cached_property
    def _components(self) -> Components:
        return Components(self.edges, self.design, self.fit_intercept)

    @cached_property
    def edge_weights(self) -> Floats:
        return np.repeat(self.edges.weights, np.diff(self.edges.bounds))

    def _norm(self, residual: Floats) -> float:
        return math.sqrt(inner(residual, self.design.weigh(residual)))

    def _correlations(self, residual: Floats) -> Floats:
        c = self.design.products(self.design.weigh(residual))
        c[self.design.squared_norms == 0] = 0
        return c

    def _penalty_at(self, w: Floats) -> float:
        return self.penalty.l1 * float(np.abs(w).sum()) + self.strength * self.edges.variation(w)

    def start(self, guess: Floats | None) -> Floats:
        """The guess made feasible, unless it is worse than zero."""
        if guess is not None:
            w = np.maximum(guess, 0) if self.penalty.positive else guess.copy()
            with np.errstate(over="ignore", invalid="ignore"):
                scores = self.design.combine(w)
            is_finite = np.abs(scores).max() < 1e145
            if is_finite and self.loss.at(scores).value + self._penalty_at(w) < self.origin.value:
                return w
        return np.zeros(len(self.design))

    def model_at(self, w: Floats) -> tuple[Floats, float]:
        return w.copy(), self.loss.at(self.design.combine(w)).intercept

    def coupling(self) -> GroupNorms:
        """The first dual step matches the curvature, or else the sizes expected of z and w."""
        coupling = GroupNorms(self.edges, self.strength, 1.0)
        trace = float(self.design.squared_norms.sum() * self.origin.curvature.max())
        if self.edges.n_edges and trace > 0 and self._first_residual > 0:
            # No flow needs to exceed the correlations, however strong the penalty.
            flow = self._first_residual * self.design.norms.max() / self.edges.weights.mean()
            ratio = math.sqrt(trace * self.origin.curvature.max()) / self._first_residual
            coupling.dual_step = max(
                trace / coupling.loads().sum(), 5 * min(self.strength, flow) * ratio
            )
        return coupling

    def first_flow(self, w: Floats) -> Floats:
        """A dual start for a warm w: full flows across its jumps, and then those that c asks."""
        if not w.any():
            return np.zeros(self.edges.n_edges)
        z = self.edges.differences(w / np.abs(w).max()) * self.edge_weights * (1e3 * self.strength)
        self.edges.project(z, self.strength)
        c = self._correlations(self.loss.at(self.design.combine(w)).residual)
        left = c - self.edges.arrivals(z)
        for _ in range(4):
            self._drain(z, left, *self.box)
        return z

    def examine(self, w: Floats, dual: Floats) -> FlowPoint:
        design, n = self.design, self.design.length
        loss = self.loss.at(design.combine(w))
        residual = design.residual(-loss.residual)
        c = self._correlations(loss.residual)
        size = inner(np.abs(w), design.norms)
        noise = ROUNDING * self.loss.residual_error(loss, size)
        penalty = self._penalty_at(w)
        objective = loss.value + penalty

        z = dual.copy()
        self.edges.project(z, self.strength)
        left = c - self.edges.arrivals(z)
        if self.penalty.l1 == 0 and self.edges.n_edges == 0:
            certificate = self._stationarity(objective / n, w, c, loss, noise)
            return FlowPoint(certificate, residual, -c, loss, z, left)

        self._drain(z, left, *self.box)
        # Rounding errors of c - D.T @ z. An excess within them counts as zero.
        doubt = noise * design.norms + 4 * ROUNDING * (np.abs(c) + self._traffic(z))
        candidates = [(loss.residual, c, self._shrink(left, doubt))]
        if self.edges.n_edges and self.penalty.l1 < WEAK_L1 * self._capacity:
            candidates.append(self._route(loss, c, z.copy(), left, doubt))
        gap = min(
            self.loss.divergence(loss, shrink * theta) + abs(penalty - shrink * inner(pull, w))
            for theta, pull, shrink in candidates
        )
        floor = noise * (size + self._norm(loss.residual) + noise) + ROUNDING * objective
        floor += inner(doubt, np.abs(w))
        certificate = Certificate(objective / n, min(gap, objective) / n, floor / n)
        return FlowPoint(certificate, residual, -c, loss, z, left)

    @cached_property
    def _capacity(self) -> float:
        return self.strength * float(self.edges.weights.mean())

    def _traffic(self, z: Floats) -> float:
        return float(np.abs(z).max(initial=0))

    def _drain(self, z: Floats, left: Floats, low: float, high: float) -> None:
        self.edges.drain(z, left, self.strength, low, high, DRAINING_PASSES, DRAINING_RELAXATION)

    def _shrink(self, left: Floats, doubt: Floats) -> float:
        """The factor that brings what is left into the box."""
        largest = float(((left if self.penalty.positive else np.abs(left)) - doubt).max())
        return 1.0 if largest <= self.penalty.l1 else self.penalty.l1 / largest

    def _route(
        self, loss: LossPoint, c: Floats, z: Floats, left: Floats, doubt: Floats
    ) -> tuple[Floats, Floats, float]:
        """A residual whose excess is all sent along edges, its c, and the factor that it needs."""
        parts, edges, theta = self._components, self.edges, loss.residual
        u, tolerance = np.clip(left, *self.box), parts.sums(doubt)
        stuck = parts.sums(left - u)
        if np.any(np.abs(stuck) > tolerance):
            theta = theta - parts.correction(stuck, loss.curvature)
            c = self._correlations(theta)
            stuck = parts.sums(c - u)
        if np.any(is_stuck := np.abs(stuck) > tolerance):
            # X ignores a constant there. Any multiple of u up to one is in the box too.
            total = parts.sums(u)
            cut = np.divide(stuck, total, out=np.zeros(parts.count), where=is_stuck & (total != 0))
            u *= np.clip(1 + cut, 0, 1)[parts.labels]
            stuck = parts.sums(c - u)
            if np.any(np.abs(stuck) > tolerance):
                return loss.residual, c, 0.0
        excess = c - u - edges.arrivals(z) - (stuck / parts.sizes)[parts.labels]
        self._drain(z, excess, 0.0, 0.0)
        # The emptiest edges go first, as a flow that overfills one costs a shrinking of all.
        fullness = np.repeat(np.add.reduceat(z * z, edges.bounds[:-1]), np.diff(edges.bounds))
        room = self.strength * self.edge_weights - np.sqrt(fullness)
        rank = np.log2(np.maximum(room / self._capacity, EPSILON)).clip(max=60).astype(np.int8)
        edges.route(z, excess, np.argsort(-rank, kind="stable"))
        return theta, c, self.strength / max(edges.congestion(z), self.strength)

    def _stationarity(
        self, objective: float, w: Floats, c: Floats, loss: LossPoint, noise: float
    ) -> Certificate:
        pull = np.where(w == 0, np.maximum(c, 0), c) if self.penalty.positive else c
        violation = pull / np.where(self.design.norms > 0, self.design.norms, np.inf)
        slopes, blur = math.sqrt(inner(violation, violation)), math.sqrt(len(w) + 1) * noise
        return without_gap(objective, slopes, blur, self._norm(loss.residual), self._first_residual)
