"""The solvers for total variation: rounds of primal-dual sweeps on a quadratic model of the loss.

"auto" sweeps over a working set, adapts the dual step and over-relaxes. Once the sweeps have
cost as much as Newton's method would, it turns to that. If the user has steered the sweeps,
they go on between its rounds, and produce every model that is certified.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._kernels.data.storage import from_gram
from ..._kernels.stopping import Stopping
from ..._kernels.sweeps.shuffled_runs import ShuffledRuns
from ..._kernels.sweeps.variation_coupling import GroupNorms
from ..._types import ROUNDING, Floats, Indices
from .. import costs
from ..certificate import Certificate
from ..linalg.multipliers import MOST_STEPS
from ..monitor import Monitor, Solution
from ..settings import Settings
from ..sweeps import primal_dual
from .newton import VariationNewton
from .problem import FlowPoint, TotalVariationProblem

# A working set is rebuilt only to add a coordinate, or to shrink to this share of its size.
# Shrinking it at every chance is 40% slower on tall data.
WORTH_SHRINKING = 0.5
# Over-relaxation of the sweeps. More saves a few epochs, but the early objectives swing further.
RELAXATION = 1.5
# A Newton round that ends this many times above the objective at zero is undone.
DIVERGENCE = 1e6
# Flat regions lower the objective, so they are tried once the gap is within this factor of tol.
NEAR_THE_END = 1.5
# The largest jump that may be flattened, as a share of the largest coefficient: tried in turn.
JUMP_SHARES = (1.0, 0.1, 1e-2, 1e-4, 1e-7, 1e-10)


def is_steered(settings: Settings) -> bool:
    """`monotone` does not count: it selects among certified models, whichever method made them."""
    return replace(settings, monotone=False).steers_sweeps


class _InRuns(primal_dual.PrimalDual):
    """The method with an order that suits the cache, unless the user has chosen the draws."""

    def focus(self, design: Design, coordinates: Indices) -> None:
        super().focus(design, coordinates)
        is_free = self._settings.sampling is None and self.choices.batch_size == 1
        n_entries = design.vectors.n_stored + costs.NODE_ENTRIES * len(design)
        if is_free and n_entries > costs.CACHED_ENTRIES:
            self._sampler = ShuffledRuns(len(design), costs.NEIGHBOURS, self._seed)


class Rounds:
    """The published method, on the loss's quadratic model at the latest certificate."""

    _epochs_in_round = staticmethod(primal_dual.epochs_to_next_certificate)
    _method_class = primal_dual.PrimalDual

    def __init__(self, problem: TotalVariationProblem, w: Floats, settings: Settings) -> None:
        self._problem, self._settings, self._w = problem, settings, w
        self._method = self._method_class(problem, w, settings)
        assert isinstance(self._method.coupling, GroupNorms)
        self._coupling = self._method.coupling
        self._coupling.reset(w, problem.first_flow(w))
        self._chosen: Indices = np.arange(len(w), dtype=np.intp)
        self._design = self._model = problem.design

    def solve(self) -> Solution:
        problem, method, settings = self._problem, self._method, self._settings
        return primal_dual.supervise(problem, method, settings, self._advance, self._polish)

    def _polish(self, w: Floats, certificate: Certificate) -> tuple[Floats, Certificate] | None:
        """The model with exactly flat regions, if that is good enough to end the run."""
        problem, tol = self._problem, self._settings.tol
        is_near = certificate.gap <= NEAR_THE_END * certificate.allowed(tol)
        if not ((is_near or certificate.is_at_floor) and problem.edges.n_edges and w.any()):
            return None
        is_over = (stopping := Stopping(tol)).has_converged(certificate)
        for share in JUMP_SHARES if is_over else JUMP_SHARES[:1]:
            flat = problem.flattened(w, self._coupling.dual(), share * np.abs(w).max(), tol)
            # The dual point is the same, so the gap changes as the objective does.
            objective = problem.objective(flat)
            gap = max(certificate.gap + (objective - certificate.objective), 0.0)
            moved = replace(certificate, objective=objective, gap=gap)
            most = max(moved.allowed(tol), certificate.gap + ROUNDING * certificate.objective)
            if stopping.has_converged(moved) and moved.gap <= most:
                return flat, moved
        return None

    def _advance(self, point: FlowPoint, monitor: Monitor) -> int:
        with self._quadratic_model(point):
            n_epochs = self._epochs_in_round(monitor)
            self._method.run(self._model.vectors, point.residual, n_epochs)
        return n_epochs

    @contextmanager
    def _quadratic_model(self, point: FlowPoint) -> Iterator[None]:
        """Set up the model at this point; afterwards, shorten the move if the loss needs that."""
        loss, w, chosen = self._problem.loss, self._w, self._chosen
        if (model := loss.quadratic_model(self._design, point.loss)) is not self._model:
            self._model = model
            self._method.focus(model, chosen)
        before = w[chosen]
        yield
        step = w[chosen] - before
        if (length := loss.step_length(point.loss, model, step)) < 1:
            w[chosen] = before + length * step


class FastRounds(Rounds):
    """Rounds with everything that makes them fast."""

    # The dual step stays within these factors of the ratio of the dual's size to the model's.
    least_dual_step, most_dual_step = 0.1, 2.0
    _method_class = _InRuns

    def __init__(self, problem: TotalVariationProblem, w: Floats, settings: Settings) -> None:
        self._is_steered = is_steered(settings)
        if settings.relaxation is None and settings.is_serial:
            settings = replace(settings, relaxation=RELAXATION)
        super().__init__(problem, w, settings)
        self._newton, self._has_swept, self._sweep_cost = VariationNewton(problem), True, 0.0
        self._newton_error, self._last = math.inf, (w.copy(), self._coupling.dual())

    def _advance(self, point: FlowPoint, monitor: Monitor) -> int:
        self._choose_working_set(point)
        if len(self._chosen) < len(self._w):
            monitor.note("working_sets")
        n_epochs, n_steps = self._epochs_in_round(monitor), 0
        newton_cost = self._newton_cost(costs.VARIATION_STEPS if self._has_swept else 1)
        # Newton's method must get its turn before idle sweeps end the run.
        if monitor.n_idle > primal_dual.PATIENCE // 2:
            self._sweep_cost = max(self._sweep_cost, newton_cost)
        if self._sweep_cost >= newton_cost:
            n_steps = self._take_newton_steps(point, monitor)
            n_epochs = min(primal_dual.FEWEST_EPOCHS_UNCERTIFIED, monitor.epochs_left - n_steps)
            if not self._is_steered or n_epochs == 0:
                return n_steps
            point = self._problem.examine(self._w, self._newton.z)
        self._sweep(point, monitor, n_epochs)
        self._has_swept = True
        return n_steps + n_epochs

    def _newton_cost(self, n_steps: int) -> float:
        size, edges = len(self._chosen), costs.VARIATION_NODE * len(self._w)
        if (gram := costs.gram(self._design)) < math.inf:
            return gram + n_steps * (costs.factor(size) + 2 * edges)
        product = costs.epoch(self._design) + edges
        return n_steps * costs.USUAL_ITERATIONS * costs.krylov_iteration(product, size)

    def _choose_working_set(self, point: FlowPoint) -> None:
        """The support, the zeros that violate optimality, and their neighbours."""
        problem, (low, high) = self._problem, self._problem.box
        is_needed = (self._w != 0) | (point.u < low) | (point.u > high)
        chosen = problem.edges.neighbourhood(is_needed.view(np.uint8))
        if len(chosen) > WORTH_SHRINKING * len(self._chosen):
            chosen = np.flatnonzero(np.bincount(np.append(chosen, self._chosen)))
        if 0 < len(chosen) != len(self._chosen):
            self._chosen, self._design = chosen, problem.design.take(chosen)
            self._coupling.hold_all_but(chosen)
        # Each certificate repairs z only in part. Starting from the same z, it would never finish.
        self._coupling.set_held(point.z)

    def _sweep(self, point: FlowPoint, monitor: Monitor, n_epochs: int) -> None:
        size, gradient = len(self._chosen), point.gradient[self._chosen]
        with self._quadratic_model(point):
            model, vectors, residual = self._model, self._model.vectors, point.residual
            cost, gram_cost = costs.epoch(model), costs.gram_epoch(size, size)
            if model is self._design and gram_cost < cost and costs.gram(model) <= self._sweep_cost:
                vectors, residual, cost = from_gram(model.gram()), gradient.copy(), gram_cost
                monitor.note("gram")
            self._method.run(vectors, residual, n_epochs, gradient)
            self._adapt_dual_step()
        self._sweep_cost += costs.VARIATION_ROUND + n_epochs * (cost + costs.VARIATION_NODE * size)
        monitor.note("sweeps")

    def _take_newton_steps(self, point: FlowPoint, monitor: Monitor) -> int:
        newton, w, chosen, before = self._newton, self._w, self._chosen, self._w.copy()
        if self._has_swept and point.certificate.error < self._newton_error:
            newton.restart(w, point)
        with self._quadratic_model(point):
            newton.focus(w, chosen, self._model, point.gradient[chosen])
            # A longer round would lower sigma, and slow the drift along X's null space further.
            n_steps = newton.advance(min(monitor.epochs_left, MOST_STEPS // 2))
        # Setting tiny coefficients to zero spoils the dual point of a long column: use the
        # bound from before that too.
        exact = self._problem.examine(newton.w, newton.z).certificate
        if exact.objective < DIVERGENCE * self._problem.origin.value / self._design.length:
            monitor.lower_bound = max(
                monitor.lower_bound, exact.objective - exact.gap - exact.floor
            )
        else:
            w[:], newton.ridge = before, min(100 * newton.ridge, 1.0)
            newton.restart(w, point)
        self._coupling.reset(w, newton.z)
        self._has_swept, self._newton_error = False, exact.error
        monitor.note("augmented_lagrangian")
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
            target = min(max(target, self.least_dual_step * anchor), self.most_dual_step * anchor)
            coupling.dual_step = math.sqrt(coupling.dual_step) * math.sqrt(target)
