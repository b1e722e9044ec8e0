"""The sweep kernel, set up with a sampler and steps."""

from __future__ import annotations

from collections.abc import Sized

import numpy as np

from ..._data.design import Design
from ..._kernels.data.storage import Vectors
from ..._kernels.penalties.penalty import Penalty
from ..._kernels.sweeps.samplers import Mirrored, Runs
from ..._kernels.sweeps.sweep import Damping, sweep, sweep_together
from ..._types import Floats, Indices
from ..settings import Choices, Settings, refuse
from .blocks import in_blocks
from .sampling import Sampling
from .step_rules import choose_step_rule, smoothness

# Neighbouring vectors are drawn in runs. One with this many entries hides the wait for memory at
# its start, and this many runs keep the order random.
RUN_ENTRIES, FEWEST_RUNS = 4096, 512


def choose(
    settings: Settings, blocks: Sized, serial: str = "shuffle", batched: str = "uniform"
) -> Choices:
    """Fill in what the user left to the solver, and refuse a step rule that does not suit.

    Shuffling is the most robust serial order. Larger batches earn longer steps if memoryless.
    """
    default = serial if settings.is_serial else batched
    choices = Choices(
        default if settings.sampling is None else settings.sampling,
        min(settings.batch_size or 1, len(blocks)),
        settings.relaxation or 1.0,
    )
    if settings.step_rule is not None:
        law = Sampling.of(choices.sampling, choices.batch_size, np.ones(len(blocks)))
        choose_step_rule(settings.step_rule, law)
    return choices


def refuse_batches(settings: Settings, reason: str) -> None:
    """For a method that draws one coordinate at a time."""
    if not settings.is_serial:
        refuse(settings, "batch_size above 1", reason)
    if isinstance(settings.sampling, str) and settings.sampling == "independent":
        refuse(settings, "sampling='independent'", reason)


def choices_on(choices: Choices, blocks: Indices) -> Choices:
    """The same choices for a sweep over some of the blocks."""
    if isinstance(choices.sampling, str):
        return choices
    return choices._replace(sampling=choices.sampling[blocks])


class Sweeper:
    """Epochs of the forward-backward method on one design and penalty.

    The papers' other methods are subclasses, listed in `methods`.
    """

    # The keys that it takes in solver_options.
    options: tuple[str, ...] = ()
    # Whether its iterates only approach the zeros and bounds of the solution.
    has_inexact_zeros = False
    # Whether a block's steps follow each vector's own norm: see `Blocks`.
    scales_blocks = False
    _damping: Damping | None = None

    @classmethod
    def choose(cls, settings: Settings, blocks: Sized) -> Choices:
        """What it will run with, or a ValueError for a setting that it cannot obey."""
        return choose(settings, blocks)

    def __init__(
        self, design: Design, penalty: Penalty, settings: Settings, choices: Choices, seed: int
    ) -> None:
        self._design, self._penalty, self._settings = design, penalty, settings
        self._blocks = in_blocks(design, penalty, self.scales_blocks)
        sampling = Sampling.of(choices.sampling, choices.batch_size, self._blocks.squared_norms)
        nu = self._smoothness(sampling)
        self.step = choices.relaxation / np.where(design.squared_norms > 0, nu, np.inf)
        self._sampler = sampling.sampler(seed)
        self._monotone, self._n_threads = settings.monotone, design.n_threads
        self._set_up(settings, choices)

    def _set_up(self, settings: Settings, choices: Choices) -> None:
        """Begin a subclass's own state."""

    def _smoothness(self, sampling: Sampling) -> Floats:
        rule = choose_step_rule(self._settings.step_rule, sampling)
        return smoothness(rule, self._blocks, sampling)

    def _surrogate(self, penalty: Penalty, x: Floats) -> Penalty:
        """What steps from x minimise in the penalty's place."""
        return penalty

    def sharpen(self, x: Floats, residual: Floats) -> None:
        """One plain epoch of single draws, which lands exactly on zeros and bounds."""
        design, penalty = self._design, self._surrogate(self._penalty, x)
        step = 1 / np.where(design.squared_norms > 0, self._blocks.serial_bound, np.inf)
        order = Sampling("cyclic", len(self._blocks), 1).sampler(0)
        sweep(design.vectors, penalty, order, step, x, residual, 1, False, 1)

    def _rise(self, x: Floats, new: Floats, residual: Floats, shift: Floats, h: Penalty) -> float:
        """The objective at `new` less that at x, whose `residual` that move changes by `shift`."""
        return self._design.inner(shift, residual + shift / 2) + h.total_change(x, new)

    def fix_order(self, vectors: Vectors, seed: int) -> None:
        """Make single draws in one random order from now on; of runs of neighbours, if large."""
        n = vectors.n_vectors
        run_length = min(RUN_ENTRIES * n // max(vectors.n_stored, 1), n // FEWEST_RUNS)
        self._sampler = Runs(n, max(run_length, 1), seed)

    def mirror_order(self) -> None:
        """Repeat one epoch's draws from now on, forwards and then backwards."""
        self._sampler = Mirrored(self._sampler)

    def run(
        self,
        vectors: Vectors,
        x: Floats,
        residual: Floats,
        n_epochs: int = 1,
        penalty: Penalty | None = None,
    ) -> float:
        """Update x and the residual in place, and return the last epoch's movement."""
        penalty = self._surrogate(penalty or self._penalty, x)
        return self._run(vectors, penalty, x, residual, n_epochs)

    def _run(self, A: Vectors, penalty: Penalty, x: Floats, residual: Floats, count: int) -> float:
        return sweep(
            A, penalty, self._sampler, self.step, x, residual, count, self._monotone,
            self._n_threads, self._damping,
        )  # fmt: skip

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
