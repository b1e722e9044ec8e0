"""A smooth loss with the penalty l1 * |w|_1 + tv * sum(weights[G] * |(Dw)_G|), and its gap.

A residual theta is dual feasible if c = X.T @ theta splits as u + D.T @ z, with |u_j| <= l1 (or
just u_j <= l1, if w must be positive) and each z_G inside its ball. Then

    gap = divergence(residual, theta) + (penalty(w) - c @ w),

and both terms are non-negative. The solver's z is first improved by coordinate descent on the
distance of u = c - D.T @ z from its box, and theta is then scaled down until u fits. That fails
as l1 tends to zero, so a second dual point solves for z exactly on a spanning forest.
All is scaled by n until it is reported.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._caching import cached_property
from ..._data.dataset import Dataset
from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._kernels.data.storage import from_dense
from ..._kernels.penalties.edges import Edges
from ..._kernels.penalties.penalty import ElasticNet
from ..._kernels.sweeps.variation_coupling import GroupNorms
from ..._types import EPSILON, LARGEST, ROUNDING, VISIBLE_NOISE, Floats
from ..certificate import Certificate, Point, without_gap
from ..glm.quadratic_model import LossPoint, SmoothLoss
from ..linalg.collinear import Collinear
from .components import Components
from .diagonal import NearlyDiagonal

# The spanning forest is tried where l1 is below this share of the radius of the balls.
WEAK_L1 = 0.2


@dataclass(frozen=True)
class FlowPoint(Point):
    """A point, with a z inside its balls, and u = c - D.T @ z, which may lie outside its box."""

    loss: LossPoint
    z: Floats
    u: Floats


@dataclass(frozen=True)
class TotalVariationProblem:
    """(loss(Xw) + penalty(w) + strength * edges.variation(w)) / n, with `penalty` the L1 term."""

    design: Design
    loss: SmoothLoss
    penalty: ElasticNet
    edges: Edges
    strength: float
    fit_intercept: bool
    # Only for the squared loss.
    diagonal: NearlyDiagonal | None = None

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
        from scipy.sparse.csgraph import connected_components

        edges, size = self.edges, len(self.design)
        adjacency = sparse.csr_matrix(
            (edges.edge_weights, (edges.tails, edges.heads)), (size, size)
        )
        labels = connected_components(adjacency, directed=False)[1]
        return Components(labels, self.design, self.fit_intercept)

    def unpenalised(self) -> Design | None:
        """The columns whose coefficients cost nothing: with no L1 term, each component's sum.

        None if there are no such columns, or no room for them.
        """
        if self.penalty.l1 or not self.edges.n_edges:
            return None if self.penalty.l1 else self.design
        if (sums := self._components.matrix) is None:
            return None
        # The columns of a component can cancel, and what is left of them separates nothing.
        sums = sums * (np.linalg.norm(sums, axis=0) > 16 * ROUNDING)
        source = self.design.source
        stored = from_dense(np.ascontiguousarray(sums.T))
        return Dataset(stored, True, source.metric, self.fit_intercept, source.n_threads).columns

    @cached_property
    def _collinear(self) -> Collinear | None:
        return Collinear.detect(self.design, self.design.source.metric, self.fit_intercept)

    @cached_property
    def _mean_radius(self) -> float:
        return self.strength * float(self.edges.weights.mean()) if self.edges.n_edges else 0.0

    def _norm(self, residual: Floats) -> float:
        return math.sqrt(inner(residual, self.design.weigh(residual)))

    def _correlations(self, design: Design, residual: Floats) -> Floats:
        c = design.products(self.design.weigh(residual))
        c[self.design.squared_norms == 0] = 0
        return c

    def correlations_at(self, w: Floats) -> Floats:
        """Minus the gradient of the loss."""
        return self._correlations(self.design, self.loss.at(self.design.combine(w)).residual)

    def _penalty_at(self, w: Floats) -> float:
        variation = inner(self.edges.weights, self.edges.norms(self.edges.differences(w)))
        return self.penalty.l1 * float(np.abs(w).sum()) + self.strength * variation

    def objective(self, w: Floats) -> float:
        value = self.loss.at(self.design.combine(w)).value + self._penalty_at(w)
        return value / self.design.length

    def flattened(self, w: Floats, z: Floats, unit: float, tol: float) -> Floats:
        """w with its mean on each region that z shows to be flat; the iterates only approach that.

        The penalty has a kink at zero, so a region that has reached zero anywhere is all zero.
        Jumps and values below `tol` times `unit` are too small for the fit to resolve.
        """
        regions = self.edges.regions(w, z, self.strength, unit, tol).astype(np.intp)
        means = np.bincount(regions, w) / np.maximum(np.bincount(regions), 1)
        if self.penalty.l1 or self.penalty.positive:
            means[regions[np.abs(w) <= tol * unit]] = 0
        return means[regions]

    def start(self, guess: Floats | None) -> Floats:
        """The guess made feasible, unless it is worse than zero."""
        if guess is not None:
            w = np.maximum(guess, 0) if self.penalty.positive else guess.copy()
            with np.errstate(over="ignore", invalid="ignore"):
                scores = self.design.combine(w)
            is_finite = np.abs(scores).max() < LARGEST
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
            # No z needs to exceed the correlations, however strong the penalty.
            flow = self._first_residual * self.design.norms.max() / self.edges.weights.mean()
            ratio = math.sqrt(trace * self.origin.curvature.max()) / self._first_residual
            coupling.dual_step = max(
                trace / coupling.loads().sum(), 5 * min(self.strength, flow) * ratio
            )
        return coupling

    def first_flow(self, w: Floats) -> Floats:
        """A z for a warm start: at its bound across the jumps of w, and then fitted to c."""
        if not w.any():
            return np.zeros(self.edges.n_edges)
        jumps = self.edges.differences(w / np.abs(w).max()) * self.edges.edge_weights
        point = self.examine(w, 1e3 * self.strength * jumps)
        for _ in range(3):
            self.edges.reduce_excess(point.z, point.u, self.strength, *self.box)
        return point.z

    def examine(self, w: Floats, dual: Floats) -> FlowPoint:
        design, edges, l1, n = self.design, self.edges, self.penalty.l1, self.design.length
        loss = self.loss.at(design.combine(w))
        residual, length = design.residual(-loss.residual), self._norm(loss.residual)
        noise = ROUNDING * self.loss.residual_error(loss, inner(np.abs(w), design.norms))
        c_error = noise * design.norms
        if (is_long := c_error > VISIBLE_NOISE * (l1 + self._mean_radius)).any():
            # Centred in the curvature, an outlier on the right side adds no error to c.
            design = self.loss.quadratic_model(design, loss)
        c, penalty = self._correlations(design, loss.residual), self._penalty_at(w)
        objective, gradient, theta = loss.value + penalty, -c, loss.residual
        z = edges.project(dual, self.strength)
        u = c - edges.inflow(z)
        if l1 == 0 and edges.n_edges == 0:
            certificate = self._stationarity(objective / n, w, c, length, noise)
            return FlowPoint(certificate, residual, gradient, loss, z, u)

        subgradient = np.where(w == 0, np.clip(u, *self.box), l1 * np.sign(w))
        violation = u - subgradient
        long = np.flatnonzero(is_long & (violation != 0) & (np.abs(violation) <= c_error))
        # As much of a violation as rounding can explain counts as zero, and adds to the floor.
        c_error[is_long] = ROUNDING * length * self.design.norms[is_long]
        c_error += 4 * ROUNDING * (l1 + np.abs(z).max(initial=0))
        if self.diagonal is not None:
            # Such a design is easy to invert, so a small change of theta removes the violations.
            # Those of empty columns are first moved to their neighbours.
            edges.reduce_excess(z, u, self.strength, *self.box, (design.norms > 0).view(np.uint8))
            theta = theta - design.combine(self.diagonal.solve(u - subgradient, c_error))
        elif len(long):
            # No w in floating point can remove these violations, but a change of theta can.
            columns = Components(np.arange(len(long)), self.design.take(long), self.fit_intercept)
            theta = theta - columns.correction(violation[long], loss.curvature)
        if theta is not loss.residual:
            c = self._correlations(design, theta)
            u = c - edges.inflow(z)
        u -= np.clip(u - subgradient, -c_error, c_error)
        edges.reduce_excess(z, u, self.strength, *self.box)
        largest = float(((u if self.penalty.positive else np.abs(u)) - c_error).max())
        candidates = [(theta, u + edges.inflow(z), l1 / largest if largest > l1 else 1.0)]
        if largest > l1 and l1 < WEAK_L1 * self._mean_radius:
            candidates.append(
                self._route(design, loss._replace(residual=theta), c, z.copy(), u, c_error)
            )
        gap = min(
            self.loss.divergence(loss, scale * theta) + abs(penalty - scale * inner(split, w))
            for theta, split, scale in candidates
        )
        floor = noise * (length + noise) + ROUNDING * objective + inner(c_error, np.abs(w))
        # Far from the optimum, the errors forgiven in c may be all that lifts the dual above zero.
        gap, baseline = objective if gap > objective / 2 else gap, self.origin.value
        certificate = Certificate(objective / n, gap / n, floor / n, baseline=baseline / n)
        return FlowPoint(certificate, residual, gradient, loss, z, u)

    def _route(
        self, design: Design, loss: LossPoint, c: Floats, z: Floats, u: Floats, c_error: Floats
    ) -> tuple[Floats, Floats, float]:
        """A theta whose c is split exactly, that c, and the scale at which z fits its balls."""
        parts, edges, theta = self._components, self.edges, loss.residual
        u, tolerance = np.clip(u, *self.box), parts.sums(c_error)
        # D.T @ z sums to zero on each component, so c - u must too.
        if np.any(np.abs(imbalance := parts.sums(c - u)) > tolerance):
            theta = theta - parts.correction(imbalance, loss.curvature)
            c = self._correlations(design, theta)
        if np.any(is_off := np.abs(imbalance := parts.sums(c - u)) > tolerance):
            # X ignores a constant there. Any multiple of u up to one is in the box too.
            total = parts.sums(u)
            cut = imbalance / np.where(is_off & (total != 0), total, np.inf)
            u *= np.clip(1 + cut, 0, 1)[parts.labels]
            if np.any(np.abs(parts.sums(c - u)) > tolerance):
                return loss.residual, c, 0.0
        excess = c - u - edges.inflow(z)
        excess -= np.clip(excess, -c_error, c_error)
        excess -= c_error * (parts.sums(excess) / np.where(tolerance, tolerance, 1))[parts.labels]
        edges.reduce_excess(z, excess, self.strength, 0.0, 0.0)
        # The forest prefers edges far from their bound: one that passes it scales down all.
        slack = edges.repeat(self.strength * edges.weights - edges.norms(z)) / self._mean_radius
        rank = np.log2(np.maximum(slack, EPSILON)).clip(max=60).astype(np.int8)
        edges.route(z, excess, np.argsort(-rank, kind="stable"))
        return theta, u + edges.inflow(z), self.strength / max(edges.congestion(z), self.strength)

    def _stationarity(
        self, objective: float, w: Floats, c: Floats, length: float, noise: float
    ) -> Certificate:
        violation = np.where(w == 0, np.maximum(c, 0), c) if self.penalty.positive else c
        slopes = violation / np.where(self.design.norms > 0, self.design.norms, np.inf)
        size, error = math.sqrt(inner(slopes, slopes)), math.sqrt(len(w) + 1) * noise
        if self._collinear is not None:
            free = (w != 0) | (violation != 0)
            hidden, rounding = self._collinear.projection(violation, free)
            size, error = max((size, error), (hidden, error + rounding * length))
        return without_gap(objective, size, error, length, self._first_residual)
