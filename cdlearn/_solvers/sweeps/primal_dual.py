"""Fercoq and Bianchi's coordinate primal-dual method, for any `CoupledProblem`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._data.design import Design
from ..._kernels.data.storage import Vectors
from ..._kernels.sweeps.primal_dual import primal_dual_sweep
from ..._types import Floats, Indices
from ..certificate import Certificate, CoupledProblem, Point
from ..monitor import Monitor, Solution
from ..settings import Settings
from .blocks import Singles
from .sampling import Sampling
from .step_rules import choose_step_rule, smoothness
from .sweeper import choose

# The keys of solver_options.
OPTIONS = ("dual_step", "duplicate")
# The step condition is a strict inequality.
STEP_MARGIN = 0.95
FEWEST_EPOCHS_UNCERTIFIED = 10
# Over-relaxation is cut back once an epoch moves this many times more than the calmest did.
SUSPECT_GROWTH = 10.0
PATIENCE = 40

Polish = Callable[[Floats, Certificate], tuple[Floats, Certificate] | None]


class PrimalDual:
    """The state of the method: the `model`, changed in place, and the `coupling`."""

    def __init__(self, problem: CoupledProblem, x: Floats, settings: Settings) -> None:
        self.choices = choose(settings, problem.design, "shuffle", "shuffle")
        self._penalty, self._settings, self._seed = problem.penalty, settings, settings.seed
        self._relaxation, self._least_movement = self.choices.relaxation, math.inf
        self.coupling = problem.coupling()
        self.coupling.dual_step *= settings.options.get("dual_step", 1.0)
        self.coupling.has_one_copy = not settings.options.get("duplicate", True)
        self.model = x
        self.coupling.reset(x, self.coupling.dual())
        self.focus(problem.design, np.arange(len(x), dtype=np.intp))

    def focus(self, design: Design, coordinates: Indices) -> None:
        """From now on sweep over these coordinates, whose vectors are those of the design."""
        self._n_threads, self._coordinates = design.n_threads, coordinates
        self._loads = self.coupling.loads()[coordinates]
        sampling = self.choices.sampling
        # An empty vector's coordinate is still coupled, so its importance is not zero.
        law = Sampling.of(
            sampling if isinstance(sampling, str) else sampling[coordinates],
            self.choices.batch_size,
            design.squared_norms + self.coupling.dual_step * self._loads,
        )
        rule = choose_step_rule(self._settings.step_rule, law)
        self._curvature = smoothness(rule, Singles(design), law)
        self._sampler = law.sampler(self._seed)
        self._seed += 1

    def run(
        self, vectors: Vectors, residual: Floats, n_epochs: int, gradient: Floats | None = None
    ) -> None:
        """Sweep from the model, given its residual. That stays valid if there is no relaxation.

        With the `gradient` too, which is used up, coordinates that rest at zero cost little.
        """
        bound = self._curvature + self.coupling.dual_step * self._loads
        step = STEP_MARGIN / np.where(bound > 0, bound, np.inf)
        x = self.model if self._relaxation == 1 else self.model.copy()
        while n_epochs > 0:
            count = min(n_epochs, 2) if self._relaxation > 1 else n_epochs
            movement = primal_dual_sweep(
                vectors, self._penalty, self.coupling, self._sampler, self._coordinates, step, x,
                self.model, residual, self._relaxation, count, self._n_threads, gradient,
            )  # fmt: skip
            n_epochs -= count
            self._guard(movement)
        if x is not self.model:
            self.coupling.rebase(self.model)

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


def epochs_to_next_certificate(monitor: Monitor) -> int:
    """Certificates thin out as a run goes on, so that neither they nor the delay cost much."""
    return min(monitor.epochs_left, max(FEWEST_EPOCHS_UNCERTIFIED, monitor.n_epochs // 16))


def supervise(
    problem: CoupledProblem,
    method: PrimalDual,
    settings: Settings,
    advance: Callable[[Any, Monitor], int],
    polish: Polish = lambda *_: None,
) -> Solution:
    """Alternate certificates with `advance(point, monitor)`, which returns the epochs it ran.

    `polish` may offer a tidier model to end with, and its certificate.
    """
    patience = int(PATIENCE / min(method.choices.relaxation, 1))
    monitor = Monitor(settings, patience, reports_best=settings.monotone)
    least_error, n_idle = math.inf, 0
    while True:
        x, point = method.model.copy(), problem.examine(method.model, method.coupling.dual())
        certificate = point.certificate.tightened(monitor.lower_bound)
        x, certificate = polish(x, certificate) or (x, certificate)
        if monitor.stops_at(certificate, partial(problem.model_at, x), x):
            return monitor.solution(monitor.iterate, method.choices)
        n_idle = 0 if point.certificate.error < least_error else n_idle + 1
        least_error = min(least_error, point.certificate.error)
        if n_idle % 5 == 4:
            method.retreat()
        if settings.solver != "auto":
            monitor.note(settings.solver)
        monitor.n_epochs += advance(point, monitor)


def solve_primal_dual(
    problem: CoupledProblem, x: Floats, settings: Settings, polish: Polish = lambda *_: None
) -> Solution:
    """Sweep over all coordinates from x, which the penalty must allow."""
    method = PrimalDual(problem, x, settings)

    def advance(point: Point, monitor: Monitor) -> int:
        n_epochs = epochs_to_next_certificate(monitor)
        method.run(problem.design.vectors, point.residual, n_epochs)
        return n_epochs

    return supervise(problem, method, settings, advance, polish)
