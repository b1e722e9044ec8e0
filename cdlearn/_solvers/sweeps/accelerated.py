"""Accelerated sweeps, restarted on the schedule of Fercoq and Qu.

"Restarting the Accelerated Coordinate Descent Method with a Rough Strong Convexity Estimate".
"""

from __future__ import annotations

import math
from collections.abc import Sized

import numpy as np

from ..._kernels.data.storage import Vectors
from ..._kernels.penalties.penalty import Penalty
from ..._kernels.sweeps.accelerated import accelerated_epoch
from ..._types import Floats
from ..settings import Choices, Settings, refuse
from .sweeper import Sweeper, choose

SHORTEST_RUN = 10
# With one batch in an epoch, a modulus of exactly one would divide by zero.
MOST_CONVEX = 1 - 1e-9


def run_length(shortest: int | None, count: int) -> float:
    """The epochs of run number `count`: 1, 2, 1, 4, 1, 2, 1, 8, ... times the shortest."""
    return math.inf if shortest is None else shortest * (count & -count)


class Accelerated(Sweeper):
    """Keeps its momentum from one call to the next. A run that ends higher is undone."""

    options = ("restart", "strong_convexity")
    has_inexact_zeros = True

    @classmethod
    def choose(cls, settings: Settings, blocks: Sized) -> Choices:
        choices = choose(settings, blocks, "uniform")
        sampling = choices.sampling
        if not (isinstance(sampling, str) and sampling in ("uniform", "independent")):
            refuse(settings, "this sampling", "its momentum needs 'uniform' or 'independent' draws")
        if choices.relaxation > 1:
            refuse(settings, "relaxation above 1", "momentum makes longer steps diverge")
        if settings.monotone:
            refuse(settings, "monotone=True", "it must be free to climb between restarts")
        return choices

    def _set_up(self, settings: Settings, choices: Choices) -> None:
        self._shortest = settings.options.get("restart", SHORTEST_RUN)
        modulus = settings.options.get("strong_convexity", 0.0) * choices.relaxation
        self._modulus = min(modulus, MOST_CONVEX)
        self._n_runs, self._epochs_left = 0, 0.0

    def _restart(self, x: Floats) -> None:
        self._n_runs += 1
        self._epochs_left = run_length(self._shortest, self._n_runs)
        self._start, self._gamma = x.copy(), 1.0
        self._lead = np.zeros(len(x)), np.zeros(self._design.length + 2)

    def _run(self, A: Vectors, penalty: Penalty, x: Floats, residual: Floats, count: int) -> float:
        for _ in range(count):
            if self._epochs_left == 0:
                self._restart(x)
            self._gamma, movement = accelerated_epoch(
                A, penalty, self._sampler, self.step, x, residual, *self._lead,
                self._gamma, self._modulus, self._n_threads,
            )  # fmt: skip
            penalty.project(x)
            self._epochs_left -= 1
            if self._epochs_left == 0:
                back = self._design.displacement(self._start - x)
                if not self._rise(x, self._start, residual, back, penalty) >= 0:
                    residual += back
                    x[:] = self._start
        return movement
