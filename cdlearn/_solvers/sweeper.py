"""The sweep kernel, set up with a sampler and steps."""

from __future__ import annotations

import numpy as np

from .._kernels.penalties import Penalty
from .._kernels.samplers import Runs
from .._kernels.storage import Vectors
from .._kernels.sweep import sweep, sweep_together
from .._problems.design import Design
from .._types import Floats
from .sampling import Sampling
from .settings import Choices, Settings
from .step_rules import choose_step_rule, smoothness

# A run this long hides the wait for its first vector; this many keep the order random.
RUN_ENTRIES, FEWEST_RUNS = 4096, 512


def choose(settings: Settings, design: Design, sampling: str) -> Choices:
    """Fill in what the user left to the solver, and refuse a step rule that does not suit."""
    choices = Choices(
        sampling if settings.sampling is None else settings.sampling,
        min(settings.batch_size or 1, len(design)),
        settings.relaxation or 1.0,
    )
    if settings.step_rule is not None:
        law = Sampling.of(choices.sampling, choices.batch_size, design.norms)
        choose_step_rule(settings.step_rule, law)
    return choices


class Sweeper:
    """Epochs of the forward-backward method on one design and penalty."""

    def __init__(
        self, design: Design, penalty: Penalty, settings: Settings, choices: Choices, seed: int
    ) -> None:
        sampling = Sampling.of(choices.sampling, choices.batch_size, design.norms)
        nu = smoothness(choose_step_rule(settings.step_rule, sampling), design, sampling)
        self.step = choices.relaxation / np.where(design.norms > 0, nu, np.inf)
        self._sampler = sampling.sampler(seed)
        self._penalty, self._monotone = penalty, settings.monotone
        self._n_threads = design.n_threads

    def fix_order(self, vectors: Vectors, seed: int) -> None:
        """Make single draws in one random order from now on; of runs of neighbours, if large."""
        n = vectors.n_vectors
        run_length = min(RUN_ENTRIES * n // max(vectors.n_stored, 1), n // FEWEST_RUNS)
        self._sampler = Runs(n, max(run_length, 1), seed)

    def run(
        self,
        vectors: Vectors,
        x: Floats,
        residual: Floats,
        n_epochs: int = 1,
        penalty: Penalty | None = None,
    ) -> float:
        """Update x and the residual in place, and return the last epoch's movement."""
        return sweep(
            vectors,
            self._penalty if penalty is None else penalty,
            self._sampler,
            self.step,
            x,
            residual,
            n_epochs,
            self._monotone,
            self._n_threads,
        )

    def run_together(
        self, vectors: Vectors, penalties: list[Penalty], xs: list[Floats], residuals: list[Floats]
    ) -> None:
        """One epoch for each of several penalties; single draws share one pass over the data."""
        if len(xs) > 1 and self._sampler.largest_batch == 1 and not self._monotone:
            sweep_together(
                vectors, penalties, self._sampler, self.step, xs, residuals, self._n_threads
            )
            return
        for penalty, x, residual in zip(penalties, xs, residuals, strict=True):
            self.run(vectors, x, residual, penalty=penalty)
