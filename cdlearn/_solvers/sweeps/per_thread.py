"""Methods in which each thread sweeps coordinates of its own.

Liu and Wright, "Asynchronous Stochastic Coordinate Descent: Parallelism and Convergence
Properties"; and Ma, Smith, Jaggi, Jordan, Richtarik and Takac, "Adding vs. Averaging in
Distributed Primal-Dual Optimization".
"""

from __future__ import annotations

from collections.abc import Sized

import numpy as np

from ..._kernels.data.storage import Vectors
from ..._kernels.penalties.penalty import Penalty
from ..._kernels.sweeps.sweep import sweep_apart
from ..._types import Floats
from ..settings import Choices, Settings, refuse
from .step_rules import RECOVERY
from .sweeper import Sweeper, choose, refuse_batches


class _SingleDraws(Sweeper):
    @classmethod
    def choose(cls, settings: Settings, blocks: Sized) -> Choices:
        refuse_batches(settings, "each thread updates one coordinate at a time")
        if settings.monotone:
            refuse(settings, "monotone=True", "it has no batches, and every epoch descends")
        return choose(settings, blocks)


class Asynchronous(_SingleDraws):
    """Threads share one residual, with no locks. Stale reads can diverge, so epochs are checked."""

    _step_factor = 1.0

    def _run(self, A: Vectors, penalty: Penalty, x: Floats, residual: Floats, count: int) -> float:
        for _ in range(count):
            start, n_threads = x.copy(), self._n_threads
            movement = sweep_apart(
                A, penalty, self._sampler, self._step_factor * self.step, x,
                residual[None].copy(), n_threads, 1.0, n_threads,
            )  # fmt: skip
            # Summed afresh from x, so that nothing rests on what the threads wrote.
            with np.errstate(over="ignore", invalid="ignore"):
                shift = self._design.displacement(x - start)
                rise = self._rise(start, x, residual, shift, penalty)
            if rise <= 0:
                residual += shift
                self._step_factor = min(RECOVERY * self._step_factor, 1.0)
            else:
                x[:] = start
                self._step_factor /= 2
        return movement


class Partitioned(_SingleDraws):
    """Each part works on its own copy of the residual, as if all others moved as it does."""

    options = ("n_parts",)

    def local_step(self, penalty: Penalty, x: Floats, residuals: Floats, gain: float) -> float:
        """An epoch for each row of `residuals`, safe if `gain` such parts are added together."""
        return sweep_apart(
            self._design.vectors, penalty, self._sampler, self.step / gain, x,
            residuals, len(residuals), gain, self._n_threads,
        )  # fmt: skip

    def _run(self, A: Vectors, penalty: Penalty, x: Floats, residual: Floats, count: int) -> float:
        wanted = self._settings.options.get("n_parts", self._n_threads)
        n_parts = min(wanted, self._sampler.n_coordinates)
        for _ in range(count):
            residuals = np.tile(residual, (n_parts, 1))
            movement = self.local_step(penalty, x, residuals, n_parts)
            residuals -= residual
            residual += residuals.mean(axis=0)
        return movement
