"""Fercoq and Bianchi's coordinate primal-dual method, for any `CoupledProblem`."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._kernels.primal_dual import primal_dual_sweep
from .._kernels.storage import Vectors
from .._problems.design import Design
from .._problems.problem import Certificate, CoupledProblem
from .._types import Floats, Indices
from .monitor import Monitor, Solution
from .sampling import Sampling
from .settings import Choices, Settings
from .step_rules import choose_step_rule, smoothness

# The keys of solver_options.
OPTIONS = ("dual_step",)
# The step condition is a strict inequality.
STEP_MARGIN = 0.95
FEWEST_EPOCHS_UNCERTIFIED = 10
# Over-relaxation is cut back once an epoch moves this many times more than the calmest did.
SUSPECT_GROWTH = 10.0


class PrimalDual:
    """The state of the method: x, which `model` follows, and the coupling's dual variables."""

    def __init__(self, problem: CoupledProblem, x: Floats, settings: Settings) -> None:
        if (settings.batch_size or 1) != 1:
            raise ValueError(
                f"batch_size={settings.batch_size} is not supported here: the primal-dual method "
                "updates one coordinate at a time. Leave batch_size at 'auto' or 1."
            )
        self.choices = Choices(
            "shuffle" if settings.sampling is None else settings.sampling,
            1,
            settings.relaxation or 1.0,
        )
        self._penalty, self._settings, self._seed = problem.penalty, settings, settings.seed
        self._relaxation, self._least_movement = self.choices.relaxation, math.inf
        self.coupling = problem.coupling()
        self.coupling.dual_step *= settings.options.get("dual_step", 1.0)
        self.model = x
        self.x = x if self._relaxation == 1 else x.copy()
        self.coupling.reset(x, self.coupling.dual())
        self.focus(problem.design, np.arange(len(x)))

    def focus(self, design: Design, coordinates: Indices) -> None:
        """From now on sweep over these coordinates, whose vectors are those of the design."""
        self._design, self._coordinates = design, coordinates
        self._loads = self.coupling.loads()[coordinates]
        serial = Sampling("uniform", len(design), 1)
        rule = choose_step_rule(self._settings.step_rule, serial)
        self._curvature = smoothness(rule, design, serial)
        sampling = self.choices.sampling
        # An empty vector's coordinate is still coupled, so its importance is not zero.
        importance = design.norms + self.coupling.dual_step * self._loads
        law = Sampling.of(
            sampling if isinstance(sampling, str) else sampling[coordinates], 1, importance
        )
        self._sampler = law.sampler(self._seed)
        self._seed += 1

    def lead(self) -> Floats | None:
        """What must be added to the residual of `model` to give that of x, if they differ."""
        if self.x is self.model:
            return None
        difference = (self.x - self.model)[self._coordinates]
        return self._design.residual(self._design.combine(difference))

    def run(self, vectors: Vectors, residual: Floats, n_epochs: int) -> None:
        """Sweep, given the residual of x, which is kept up to date."""
        bound = self._curvature + self.coupling.dual_step * self._loads
        step = STEP_MARGIN / np.where(bound > 0, bound, np.inf)
        while n_epochs > 0:
            count = min(n_epochs, 2) if self._relaxation > 1 else n_epochs
            movement = primal_dual_sweep(
                vectors,
                self._penalty,
                self.coupling,
                self._sampler,
                self._coordinates,
                step,
                self.x,
                self.model,
                residual,
                self._relaxation,
                count,
            )
            n_epochs -= count
            self._guard(movement)

    def _guard(self, movement: float) -> None:
        """No theory covers over-relaxation, so halve it whenever the iterates seem to diverge."""
        if self._relaxation > 1 and movement > SUSPECT_GROWTH * self._least_movement:
            self.retreat()
        if movement > 0:
            self._least_movement = min(self._least_movement, movement)

    def retreat(self) -> None:
        """Halve the over-relaxation, and end it once little is left."""
        if self._relaxation > 1:
            self._relaxation = (1 + self._relaxation) / 2 if self._relaxation > 1.05 else 1.0
            self._least_movement = math.inf


class Incumbent:
    """The model to return: the latest or, if `monotone`, the best so far.

    Every lower bound stays valid, so the gap is measured to the highest.
    """

    def __init__(self, monotone: bool) -> None:
        self._monotone = monotone
        self._best: Certificate | None = None
        self._bound = -math.inf
        self._least_error = math.inf
        self.n_idle = 0

    def offer(self, x: Floats, certificate: Certificate) -> Certificate:
        """Consider a model, and return the certificate of the one now held."""
        self.n_idle = 0 if certificate.error < self._least_error else self.n_idle + 1
        self._least_error = min(self._least_error, certificate.error)
        best = self._best
        # Near the optimum, rounding decides which objective is the lower.
        is_exact = certificate.error <= certificate.floor
        if not self._monotone or best is None or certificate.objective < best.objective or is_exact:
            self.x, self._best = x.copy(), certificate
            best = certificate
        if math.isnan(certificate.gap):
            return best
        self._bound = max(self._bound, certificate.objective - certificate.gap - certificate.floor)
        return replace(best, gap=min(best.gap, max(best.objective - self._bound, 0.0)))


def epochs_to_next_certificate(monitor: Monitor) -> int:
    """Certificates thin out as a run goes on, so that neither they nor the delay cost much."""
    return min(monitor.epochs_left, max(FEWEST_EPOCHS_UNCERTIFIED, monitor.n_epochs // 16))


def solve_primal_dual(problem: CoupledProblem, x: Floats, settings: Settings) -> Solution:
    """Sweep over all coordinates from x, which the penalty must allow."""
    method = PrimalDual(problem, x, settings)
    monitor, incumbent = Monitor(settings, patience=40), Incumbent(settings.monotone)
    while True:
        point = problem.examine(method.model, method.coupling.dual())
        if monitor.stops_at(incumbent.offer(method.model, point.certificate)):
            return monitor.solution(incumbent.x, method.choices)
        if incumbent.n_idle % 5 == 4:
            method.retreat()
        lead = method.lead()
        residual = point.residual if lead is None else point.residual + lead
        n_epochs = epochs_to_next_certificate(monitor)
        method.run(problem.design.vectors, residual, n_epochs)
        monitor.n_epochs += n_epochs
