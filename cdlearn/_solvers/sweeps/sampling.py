"""The laws by which batches of coordinates are drawn."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._kernels.sweeps.samplers import Independent, Nice, Sampler, Shuffled, Weighted
from ..._types import Floats

_SAMPLERS = {"cyclic": Sampler, "shuffle": Shuffled, "uniform": Nice, "independent": Independent}
NAMES = (*_SAMPLERS, "importance")


@dataclass(frozen=True)
class Sampling:
    """A law over batches. `probabilities` are those of a single draw, if they are unequal."""

    name: str
    n_coordinates: int
    batch_size: int
    probabilities: Floats | None = None

    @classmethod
    def of(cls, choice: str | Floats, batch_size: int, squared_norms: Floats) -> Sampling:
        """The law for a name or an array of weights, over vectors with these squared norms."""
        size = min(batch_size, len(squared_norms))
        if isinstance(choice, str) and choice != "importance":
            return cls(choice, len(squared_norms), size)
        name, weights = (choice, squared_norms) if isinstance(choice, str) else ("weighted", choice)
        relative = weights / weights.max() if weights.any() else np.ones(len(squared_norms))
        return cls(name, len(squared_norms), size, relative / relative.sum())

    @property
    def is_memoryless(self) -> bool:
        """Whether a batch is independent of those before it."""
        return self.name not in ("cyclic", "shuffle")

    @property
    def largest_batch(self) -> int:
        return self.n_coordinates if self.name == "independent" else self.batch_size

    @property
    def companion_chance(self) -> float:
        """P(j in batch | i in batch), where that is the same for all pairs."""
        if self.name == "independent":
            return self.batch_size / self.n_coordinates
        return (self.batch_size - 1) / max(1, self.n_coordinates - 1)

    def inclusion(self) -> Floats:
        """P(i in batch), under unequal probabilities."""
        assert self.probabilities is not None
        return 1 - np.power(1 - self.probabilities, self.batch_size)

    def sampler(self, seed: int) -> Sampler:
        if self.probabilities is not None:
            return Weighted(self.probabilities, self.batch_size, seed)
        return _SAMPLERS[self.name](self.n_coordinates, self.batch_size, seed)
