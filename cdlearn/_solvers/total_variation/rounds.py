"""The solvers for total variation: rounds of primal-dual sweeps on a quadratic model of the loss.

"auto" sweeps over a working set, adapts the dual step and over-relaxes. Once the sweeps have
cost as much as Newton's method would, it turns to that. Costs are estimates in nanoseconds,
never readings of a clock.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._kernels.data.scans import inner
from ..._kernels.data.storage import from_gram
from ..._kernels.sweeps.variation_coupling import GroupNorms
from ..._types import Floats, Indices
from ..monitor import Monitor, Solution
from ..settings import Settings
from ..sweeps.primal_dual import PrimalDual, epochs_to_next_certificate, supervise
from .newton import VariationNewton
from .problem import FlowPoint, TotalVariationProblem

ROUND_COST, NODE_COST, ENTRY_COST, FACTOR_COST = 200_000, 60, 0.25, 0.008
# A working set is rebuilt only for a newcomer, or to drop a good part of it.
WORTH_SHRINKING = 0.75
RELAXATION = 1.5
# The steps that Newton's method is assumed to need.
NEWTON_STEPS = 40
# A Gram matrix is swept instead of X once X has this many entries for each of its own.
WORTH_A_GRAM = 0.7
# The dual step stays within these factors of the ratio of the dual's size to the model's.
LEAST_DUAL_STEP, MOST_DUAL_STEP = 0.1, 2.0


class Rounds:
    """The published method, on the loss's quadratic model at the latest certificate."""

    def __init__(self, problem: TotalVariationProblem, w: Floats, settings: Settings) -> None:
        self._problem, self._settings, self._w = problem, settings, w
        self._method = PrimalDual(problem, w, settings)
        assert isinstance(self._method.coupling, GroupNorms)
        self._coupling = self._method.coupling
        self._coupling.reset(w, problem.first_flow(w))
        self._chosen: Indices = np.arange(len(w), dtype=np.intp)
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
        if settings.relaxation is None and settings.is_serial:
            settings = replace(settings, relaxation=RELAXATION)
        super().__init__(problem, w, settings)
        self._newton: VariationNewton | None = None
        self._credit = 0.0
        self._last = w.copy(), self._coupling.dual()

    def _advance(self, point: FlowPoint, monitor: Monitor) -> int:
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
        if fits and self._credit >= NEWTON_STEPS * step_cost + gram_cost:
            return self._take_newton_steps(point, monitor)
        if self._newton is not None:
            # The set has outgrown the cache budget. Each such return sets the sweeps far back.
            self._newton, self._credit = None, -math.inf
        n_epochs, gradient = epochs_to_next_certificate(monitor), point.gradient[self._chosen]
        vectors, residual = model.vectors, point.residual
        is_lasting = model is self._design and monitor.n_epochs > 0
        if fits and is_lasting and vectors.n_stored > WORTH_A_GRAM * size**2:
            vectors, residual = from_gram(model.gram()), gradient.copy()
        self._method.run(vectors, residual, n_epochs, gradient)
        self._credit += ROUND_COST + n_epochs * (NODE_COST * size + ENTRY_COST * vectors.n_stored)
        self._adapt_dual_step()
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

    def _adapt_dual_step(self) -> None:
        """Move it halfway, in logarithms, to where the last round's two moves would balance."""
        coupling, w = self._coupling, self._w
        z, loads, (last_w, last_z) = coupling.dual(), coupling.loads(), self._last
        self._last = w.copy(), z
        dw, dz = w - last_w, z - last_z
        moved, size = math.sqrt(inner(loads * dw, dw)), math.sqrt(inner(loads * w, w))
        if moved > 0 and size > 0 and dz.any() and z.any():
            anchor, target = coupling.dual_norm(z) / size, coupling.dual_norm(dz) / moved
            target = min(max(target, LEAST_DUAL_STEP * anchor), MOST_DUAL_STEP * anchor)
            coupling.dual_step = math.sqrt(coupling.dual_step) * math.sqrt(target)
