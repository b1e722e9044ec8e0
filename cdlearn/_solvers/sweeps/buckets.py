"""The default sweeps over many sparse rows: in buckets of neighbours, and on several threads."""

from __future__ import annotations

from ..._data.design import Design
from ..._kernels.costs import NEAR_CACHE
from ..._kernels.data.storage import Vectors
from ..._kernels.penalties.penalty import Penalty
from ..._kernels.sweeps.buckets import BoxedSweeps, count_lanes
from ..._types import Floats
from ..settings import Settings
from .sweeper import Sweeper


def suits_buckets(design: Design, settings: Settings) -> bool:
    """Whether the rows are sparse and many, and the user has left their sweeps to the solver."""
    is_chosen = settings.solver != "auto" or settings.steers_sweeps or settings.batch_size
    # While the rows stay in a core's own cache, plain sweeps are as quick.
    return not is_chosen and design.n_indexed >= NEAR_CACHE


class BucketSweeper(Sweeper):
    """For the one `BoxedQuadratic` that it is made with. Only `run` applies."""

    def __init__(
        self, design: Design, penalty: Penalty, seed: int, is_serial: bool = False
    ) -> None:
        self._penalty, rows = penalty, design.vectors
        n_lanes = count_lanes(rows, 1 if is_serial else design.n_threads, design.source.cache_bytes)
        self._sweeps = BoxedSweeps(rows, design.squared_norms, penalty, n_lanes, seed)

    @property
    def efficiency(self) -> float:
        """About how many serial epochs one of these is worth."""
        return self._sweeps.gain**-0.5

    def _run(self, A: Vectors, penalty: Penalty, x: Floats, residual: Floats, count: int) -> float:
        return self._sweeps.run(x, residual, count)
