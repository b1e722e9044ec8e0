"""The solvers for total variation: rounds of primal-dual sweeps on a quadratic model of the loss.

"auto" sweeps over a working set, adapts the dual step and extrapolates. Once the sweeps have
cost as much as Newton's method would, it turns to that. Costs are estimates in nanoseconds,
never readings of a clock.
"""

from __future__ import annotations

import math
import os

import numpy as np

from .._kernels.group_norms import GroupNorms
from .._kernels.scans import inner
from .._kernels.storage import from_gram
from .._problems.design import Design
from .._problems.total_variation import FlowPoint, TotalVariationProblem
from .._types import Floats, Indices
from .monitor import Monitor, Solution
from .primal_dual import PrimalDual, epochs_to_next_certificate, supervise
from .settings import Settings
from .variation_newton import VariationNewton

K = dict(mult=1.0, clamp=10.0, mom=0.0, newton=40, ws=1, mix=0.5, len=10)
ROUND_COST, NODE_COST, ENTRY_COST, FACTOR_COST = 200_000, 60, 0.25, 0.008
# A working set is rebuilt only for a newcomer, or to drop a good part of it.
WORTH_SHRINKING = 0.75


class Rounds:
    """The published method, on the loss's quadratic model at the latest certificate."""

    def __init__(self, problem: TotalVariationProblem, w: Floats, settings: Settings) -> None:
        self._problem, self._settings, self._w = problem, settings, w
        self._method = PrimalDual(problem, w, settings)
        assert isinstance(self._method.coupling, GroupNorms)
        self._coupling = self._method.coupling
        self._coupling.reset(w, problem.first_flow(w))
        self._chosen: Indices = np.arange(len(w))
        self._design = self._model = problem.design

    def solve(self) -> Solution:
        return supervise(self._problem, self._method, self._settings, self._advance)

    def _advance(self, point: FlowPoint, monitor: Monitor) -> int:
        loss, w, chosen = self._problem.loss, self._w, self._chosen
        if (model := loss.quadratic_model(self._design, point.loss)) is not self._model:
            self._model = model
            self._method.focus(model, chosen)
        before = w[chosen]
        n_epochs = self._minimise(point, monitor)
        step = w[chosen] - before
        if (length := loss.step_length(point.loss, model, step)) < 1:
            w[chosen] = before + length * step
        return n_epochs

    def _minimise(self, point: FlowPoint, monitor: Monitor) -> int:
        n_epochs = epochs_to_next_certificate(monitor)
        self._method.run(self._model.vectors, point.residual, n_epochs)
        return n_epochs


class FastRounds(Rounds):
    """Rounds with everything that makes them fast."""

    def __init__(self, problem: TotalVariationProblem, w: Floats, settings: Settings) -> None:
        super().__init__(problem, w, settings)
        self._newton: VariationNewton | None = None
        self._credit = 0.0
        self._last = w.copy(), self._coupling.dual()
        self._last_objective = math.inf

    def _advance(self, point: FlowPoint, monitor: Monitor) -> int:
        if K["ws"]:
            self._choose_working_set(point)
        return super()._advance(point, monitor)

    def _choose_working_set(self, point: FlowPoint) -> None:
        """The support, the nodes that the flow cannot hold at zero, and their neighbours."""
        problem, (low, high) = self._problem, self._problem.box
        is_needed = (self._w != 0) | (point.left < low) | (point.left > high)
        chosen = problem.edges.around(is_needed.view(np.uint8))
        if len(chosen) > WORTH_SHRINKING * len(self._chosen):
            is_member = np.zeros(len(is_needed), dtype=bool)
            is_member[self._chosen] = True
            if is_member[chosen].all():
                return
            is_member[chosen] = True
            chosen = np.flatnonzero(is_member)
        if len(chosen):
            self._chosen, self._design = chosen, problem.design.take(chosen)
            self._coupling.hold_all_but(chosen)

    def _minimise(self, point: FlowPoint, monitor: Monitor) -> int:
        model, size = self._model, len(self._chosen)
        fits = size <= model.source.gram_capacity
        step_cost = ROUND_COST + FACTOR_COST * size**3 + 3 * size**2 + 100 * len(self._w)
        gram_cost = 0.03 * size * model.vectors.n_stored / 2
        if fits and self._credit >= K["newton"] * step_cost + gram_cost:
            return self._take_newton_steps(point, monitor)
        self._newton = None
        n_epochs = min(monitor.epochs_left, max(K["len"], epochs_to_next_certificate(monitor)))
        n_entries = model.vectors.n_stored
        if fits and n_entries > 1.5 * size**2 and model is self._design:
            self._method.run(from_gram(model.gram()), point.gradient[self._chosen], n_epochs)
            n_entries = size**2
        else:
            self._method.run(model.vectors, point.residual, n_epochs)
        self._credit += ROUND_COST + n_epochs * (NODE_COST * size + ENTRY_COST * n_entries)
        self._adapt(point)
        return n_epochs

    def _take_newton_steps(self, point: FlowPoint, monitor: Monitor) -> int:
        if self._newton is None:
            self._newton = VariationNewton(self._problem, point, self._w, self._coupling.dual_step)
        gradient = point.gradient[self._chosen]
        n_steps = self._newton.run(
            self._w, self._chosen, self._model.gram(), gradient, monitor.epochs_left
        )
        self._coupling.reset(self._w, self._newton.z)
        return n_steps

    def _adapt(self, point: FlowPoint) -> None:
        coupling, w = self._coupling, self._w
        z, (last_w, last_z) = coupling.dual(), self._last
        loads = coupling.loads()
        self._last = w.copy(), z
        dw, dz = w - last_w, z - last_z
        moved, size = math.sqrt(inner(loads * dw, dw)), math.sqrt(inner(loads * w, w))
        if moved > 0 and size > 0 and dz.any() and K["mix"]:
            anchor = coupling.dual_norm(z) / size
            target = K["mult"] * coupling.dual_norm(dz) / moved
            target = min(max(target, anchor * K.get("lo", 0.1)), anchor * K["clamp"])
            coupling.dual_step = coupling.dual_step ** (1 - K["mix"]) * target ** K["mix"]
        if os.environ.get("TVLOG") and moved:
            print("   ", len(self._chosen), np.count_nonzero(w), coupling.dual_step, anchor, coupling.dual_norm(dz) / moved)
        objective = point.certificate.objective
        if K["mom"] and self._last_objective < math.inf and objective < self._last_objective:
            pass
        self._last_objective = objective
