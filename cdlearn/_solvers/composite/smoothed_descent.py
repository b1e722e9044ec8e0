"""Plain, accelerated and restarted coordinate descent on a smoothing of a composite problem.

Algorithms 1 to 3 of Chorobura and Necoara, "Coordinate descent methods beyond smoothness and
separability".
"""

from __future__ import annotations

import numpy as np

from ..._kernels.penalties.coupled import ChainVariation
from ..._kernels.penalties.groups import SparseGroup
from ..._kernels.penalties.sets import InL1Ball, InL2Ball, InSimplex
from ..._kernels.sweeps.samplers import Sampler
from ..._kernels.sweeps.smoothed import accelerated_epochs, plain_epochs
from ..._types import Floats
from ..monitor import Monitor, Solution
from ..settings import Choices, Settings, refuse
from ..sweeps.accelerated import MOST_CONVEX, SHORTEST_RUN, run_length
from ..sweeps.primal_dual import epochs_to_next_certificate
from ..sweeps.sampling import Sampling
from ..sweeps.sweeper import refuse_batches
from .envelopes import DouglasRachford, ForwardBackward, Moreau, Smoothing
from .nesterov import Nesterov
from .primal_dual import ProximalSteps
from .problem import CompositeProblem, solution_at

OPTIONS = ("accelerated", "restart", "strong_convexity", "smoothing")
# A run that ends higher is undone, unless by less than this share, which may be rounding.
ROUNDING_RISE = 1e-10
ENVELOPES = {
    "forward_backward": ForwardBackward,
    "douglas_rachford": DouglasRachford,
    "moreau": Moreau,
}
# The default of solver_options["smoothing"].
SMOOTHING = 0.5
# The most for Moreau's envelope on total variation, where an update's cost grows as its root.
MOST_ITERATED_SMOOTHING = 1e4


def choose_serial(settings: Settings) -> Choices:
    """The choices of a method that moves one coordinate at a time, by its own step sizes."""
    refuse_batches(settings, "its steps are safe for one coordinate at a time")
    if settings.step_rule is not None:
        refuse(settings, "step_rule", "its steps come from its own bounds on curvature")
    sampling = "uniform" if settings.sampling is None else settings.sampling
    return Choices(sampling, 1, settings.relaxation or 1.0)


def draw(choices: Choices, importance: Floats, seed: int) -> tuple[Sampler, Floats]:
    """A sampler, and each coordinate's chance. An intercept has the mean of the given weights."""
    sampling, size = choices.sampling, len(importance)
    if not isinstance(sampling, str):
        sampling = np.append(sampling, sampling.mean())[:size]
    law = Sampling.of(sampling, 1, importance)
    chance = np.full(size, 1 / size) if law.probabilities is None else law.probabilities
    return law.sampler(seed), chance


class Descent:
    """Runs epochs on a smoothing. `point` and `value` are those of the latest `state`."""

    def __init__(self, smoothing: Smoothing, x: Floats, settings: Settings) -> None:
        self._smoothing, self._settings, options = smoothing, settings, settings.options
        self.choices = choose_serial(settings)
        self._is_accelerated = options.get("accelerated", settings.solver != "primal_dual")
        self._refuse_unsafe()
        self._shortest = options.get("restart", SHORTEST_RUN) if self._is_accelerated else None
        self._n_runs = self._n_smoothings = 0
        self._move_to(x)
        self._set_steps()

    def _refuse_unsafe(self) -> None:
        settings, (sampling, _, relaxation) = self._settings, self.choices
        if not self._is_accelerated:
            for key in ("restart", "strong_convexity"):
                if settings.options.get(key):
                    refuse(settings, f"solver_options[{key!r}]", "it needs 'accelerated'")
            return
        cure = "unless solver_options has 'accelerated': False"
        if isinstance(sampling, str) and sampling in ("cyclic", "shuffle"):
            refuse(settings, f"sampling={sampling!r}", f"momentum needs random draws, {cure}")
        if relaxation > 1:
            refuse(settings, "relaxation above 1", f"momentum makes longer steps diverge, {cure}")
        if settings.monotone:
            refuse(settings, "monotone=True", f"it climbs between restarts, {cure}")

    def _move_to(self, x: Floats) -> None:
        self._size, self.state = len(x), self._smoothing.state(x)
        self.point, self.value = self._smoothing.examine(self.state)

    def _set_steps(self) -> None:
        bound, relaxation = self._smoothing.bound, self.choices.relaxation
        self._step = relaxation / np.where(bound > 0, bound, np.inf)
        # A coordinate with no curvature never moves, but the momentum's norm needs its chance.
        power = 0.5 if self._is_accelerated else 1
        importance = np.where(bound > 0, bound, bound.mean()) ** power
        seed = self._settings.seed + (self._n_smoothings << 32)
        self._sampler, self._chance = draw(self.choices, importance, seed)
        modulus = self._settings.options.get("strong_convexity", 0.0) * relaxation
        self._modulus = min(modulus, MOST_CONVEX) * self._chance.min() ** 2
        self._restart()

    def _restart(self) -> None:
        self._n_runs += 1
        self._epochs_left = run_length(self._shortest, self._n_runs)
        self._start = self.state[: self._size].copy(), self.value
        self._lead, self._weight = np.zeros(len(self.state)), 0.0

    def run(self, most_epochs: int) -> int:
        """Run that many epochs or up to the next restart, and count them."""
        kernel, n_epochs = self._smoothing.kernel, int(min(most_epochs, self._epochs_left))
        if self._is_accelerated:
            self._weight = accelerated_epochs(
                kernel, self._sampler, self._step, self._chance, self.state, self._lead,
                self._weight, self._modulus, n_epochs,
            )  # fmt: skip
        else:
            plain_epochs(kernel, self._sampler, self._step, self.state, n_epochs)
        self._move_to(self.state[: self._size])
        self._epochs_left -= n_epochs
        if self._epochs_left == 0:
            start, value = self._start
            if not self.value <= value + ROUNDING_RISE * abs(value):
                self._move_to(start)
            self._restart()
        return n_epochs

    def sharpen(self) -> None:
        """Smooth less, if the smoothing's bias is now the larger part of the error."""
        if self._smoothing.sharpen(self.state, self.point):
            self._n_smoothings += 1
            self._move_to(self.state[: self._size])
            self._set_steps()


def _check_primal_dual(problem: CompositeProblem, settings: Settings) -> None:
    if problem.loss.degree != 2 or not isinstance(problem.term, InSimplex | InL1Ball | InL2Ball):
        reason = "it takes 'squared_error' with a simplex, a ball, 'l1' or 'tv'. Use solver='auto'"
        refuse(settings, "this loss and penalty", reason)
    if choose_serial(settings).relaxation > 1:
        refuse(settings, "relaxation above 1", "longer steps break its step condition")
    for key in settings.options:
        refuse(settings, f"solver_options[{key!r}]", "under a constraint it has no dual variable")


def _check_moreau(problem: CompositeProblem, settings: Settings, smoothing: float) -> None:
    term = problem.term
    is_norm = isinstance(term, SparseGroup) and len(term.weights) == 1 and term.l1 == 0
    if not (is_norm or term.is_zero or isinstance(term, ChainVariation)):
        reason = "it has the whole objective's prox only for 'l2_norm' and 'tv'. Use solver='auto'"
        refuse(settings, "this penalty", reason)
    if isinstance(term, ChainVariation) and smoothing > MOST_ITERATED_SMOOTHING:
        setting = f"solver_options['smoothing'] above {MOST_ITERATED_SMOOTHING:g} with 'tv'"
        refuse(settings, setting, "each update would cost as much as a whole fit")


def _smoothing_of(problem: CompositeProblem, settings: Settings) -> Smoothing:
    smoothing, degree = settings.options.get("smoothing", SMOOTHING), problem.loss.degree
    if not 1e-15 <= smoothing <= 1e15:
        refuse(settings, "this solver_options['smoothing']", "it must be in [1e-15, 1e15]")
    if settings.solver == "nesterov":
        if degree > 2:
            refuse(settings, "loss='quartic'", "its curvature has no bound. Use solver='auto'")
        return Nesterov(problem, smoothing)
    if settings.solver == "primal_dual":
        _check_primal_dual(problem, settings)
    elif degree != 2:
        refuse(settings, "this loss", "it needs 'squared_error'. Use solver='auto'")
    elif settings.solver == "moreau":
        _check_moreau(problem, settings, smoothing)
    elif smoothing >= 1:
        refuse(settings, "solver_options['smoothing'] of 1 or more", "its envelope must be convex")
    if (size := len(problem.design)) > (most := problem.design.source.gram_capacity):
        reason = f"it needs dense matrices of {size} x {size}, and the cache budget allows {most}"
        refuse(settings, "so many features", f"{reason} features. Use solver='auto' or 'nesterov'")
    if settings.solver == "primal_dual":
        return ProximalSteps(problem)
    return ENVELOPES[settings.solver](problem, smoothing)


def solve_smoothed(problem: CompositeProblem, w: Floats, settings: Settings) -> Solution:
    """Minimise from a feasible w, with the smoothing that `settings.solver` names."""
    smoothing = _smoothing_of(problem, settings)
    # The primal-dual method is no descent method, so `monotone` acts on what it reports.
    monitor = Monitor(settings, reports_best=settings.monotone and settings.solver == "primal_dual")
    descent, point = Descent(smoothing, smoothing.coordinates(w), settings), problem.examine(w)
    while not monitor.stops_at(point.certificate, point.model, point):
        descent.sharpen()
        monitor.spend(descent.run(epochs_to_next_certificate(monitor)), settings.solver)
        point = descent.point
    return solution_at(monitor, descent.choices)
