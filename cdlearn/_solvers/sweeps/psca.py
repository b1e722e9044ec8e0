"""Parallel successive convex approximation: best responses from one point, then damping.

Razaviyayn, Hong, Luo and Pang, "Parallel Successive Convex Approximation for Nonsmooth
Nonconvex Optimization". The line search is after Yang and Pesavento, "A Unified Successive
Pseudoconvex Approximation Framework".
"""

from __future__ import annotations

import math
from collections.abc import Sized
from dataclasses import replace

import numpy as np

from ..._kernels.data.storage import Vectors
from ..._kernels.penalties.concave import Concave, Linearised
from ..._kernels.penalties.penalty import Penalty
from ..._kernels.sweeps.sweep import Damping
from ..._types import EPSILON, Floats
from ..settings import Choices, Settings, refuse
from .sampling import Sampling
from .sweeper import Sweeper, choose

# The paper's batch for one processor, its first step, and the decay of a diminishing one.
BATCH_SIZE, FIRST_STEP, DECAY = 40, 0.9, 0.01


def _step_kind(settings: Settings) -> str:
    options = settings.options
    return options.get("step", "constant" if "damping" in options else "line_search")


class Psca(Sweeper):
    """The steps ignore the rest of the batch. The damping that follows makes up for that."""

    options = ("step", "damping", "decay", "surrogate", "proximal")
    has_inexact_zeros = True

    @classmethod
    def choose(cls, settings: Settings, blocks: Sized) -> Choices:
        options, step = settings.options, _step_kind(settings)
        if settings.step_rule is not None:
            refuse(settings, "step_rule", "its steps are set by solver_options")
        if "damping" in options and step == "line_search":
            refuse(settings, "'damping' with step='line_search'", "the search finds the damping")
        if "decay" in options and step != "diminishing":
            refuse(settings, f"'decay' with step={step!r}", "only a 'diminishing' step decays")
        if options.get("surrogate") == "linear" and options.get("proximal") == 0:
            refuse(settings, "a 'proximal' of 0", "a linear surrogate has no other curvature")
        batched = replace(settings, batch_size=settings.batch_size or BATCH_SIZE)
        return choose(batched, blocks, "shuffle", "shuffle")

    def _set_up(self, settings: Settings, choices: Choices) -> None:
        options, step = settings.options, _step_kind(settings)
        first = 1.0 if step == "line_search" else options.get("damping", FIRST_STEP)
        decay = options.get("decay", DECAY) if step == "diminishing" else 0.0
        self._damping = Damping(first, decay, step == "line_search")
        self._limit = math.inf

    def _smoothness(self, sampling: Sampling) -> Floats:
        """The proximal coefficient is in units of the mean curvature."""
        options, own = self._settings.options, self._blocks.serial_bound
        if options.get("surrogate") == "linear":
            return np.full(len(own), options.get("proximal", 1.0) * own.mean())
        return own + options.get("proximal", 0.0) * own.mean()

    def _surrogate(self, penalty: Penalty, x: Floats) -> Penalty:
        return Linearised(penalty, x) if isinstance(penalty, Concave) else penalty

    def _run(self, A: Vectors, penalty: Penalty, x: Floats, residual: Floats, count: int) -> float:
        movement = super()._run(A, penalty, x, residual, count)
        if "damping" not in self._settings.options and "step" not in self._settings.options:
            return movement
        if not movement < self._limit:
            raise ValueError(
                "solver='psca' diverged: its step is too long for batches of these correlated "
                "vectors. In solver_options, use step='line_search', a lower 'damping' or a "
                "higher 'proximal'; or lower batch_size."
            )
        if movement > 0 and self._limit == math.inf:
            # The run has diverged once its first epoch is lost in the rounding of a later one.
            self._limit = (movement + float(np.sum(x * x * self._design.squared_norms))) / EPSILON
        return movement
