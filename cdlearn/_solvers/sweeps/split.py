"""Shuffled sweeps on several threads, for long sparse vectors such as documents."""

from __future__ import annotations

from ..._data.design import Design
from ..._kernels.data.storage import Vectors
from ..._kernels.penalties.penalty import Penalty
from ..._kernels.sweeps.split_sweep import LARGEST_BATCH, split_positions, split_sweep
from ..._types import ROUNDING, Floats
from ..settings import Choices, Settings
from .sweeper import Sweeper

# A thread's entries in a vector, and the vectors, below which threads gain nothing.
FEWEST_ENTRIES, FEWEST_VECTORS = 96, 2000
BATCH_SIZE = int(LARGEST_BATCH)


def count_parts(design: Design, settings: Settings) -> int:
    """Into how many ranges to split the positions: 1 if that does not pay, or is not allowed."""
    is_chosen = settings.solver != "auto" or settings.steers_sweeps or settings.batch_size
    if is_chosen or design.is_dense or len(design) < FEWEST_VECTORS or not design.vectors.is_sorted:
        return 1
    return max(min(design.n_threads, design.vectors.n_stored // len(design) // FEWEST_ENTRIES), 1)


class SplitSweeper(Sweeper):
    """Batches with the steps of single draws, which nearly orthogonal vectors permit.

    An epoch that lowers the objective much less than single draws would is redone with those,
    and `has_failed` is then True for good. `has_moved` says whether any batches were kept.
    """

    def _set_up(self, settings: Settings, choices: Choices) -> None:
        self._parts = split_positions(self._design.vectors, count_parts(self._design, settings))
        self.has_moved = self.has_failed = False

    def _run(self, A: Vectors, penalty: Penalty, x: Floats, residual: Floats, count: int) -> float:
        inner = self._design.inner
        while count and not self.has_failed:
            old_x, old_residual = x.copy(), residual.copy()
            movement = split_sweep(
                A, self._parts, penalty, self._sampler, BATCH_SIZE, self.step, x, residual
            )
            old, new = inner(old_residual, old_residual) / 2, inner(residual, residual) / 2
            fall = old - new - penalty.total_change(old_x, x)
            # Single draws are sure to fall by half the movement.
            if fall >= movement / 4 - 16 * ROUNDING * abs(old):
                count, self.has_moved = count - 1, True
            else:
                x[:], residual[:], self.has_failed = old_x, old_residual, True
        return super()._run(A, penalty, x, residual, count) if count else movement
