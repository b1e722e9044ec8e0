"""What a sampler draws, single vectors or consecutive blocks, and bounds on their curvature."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from ..._caching import cached_property
from ..._data.design import Design
from ..._kernels.data.block_sums import block_grams, block_pattern
from ..._kernels.data.scans import Term
from ..._kernels.penalties.penalty import Penalty
from ..._types import Floats, Indices
from ..costs import BLOCK_ENTRIES

# Up to this size a block's largest eigenvalue is taken from its Gram matrix.
LARGEST_GRAM = 200
# The relative residual at which Lanczos's method stops, which bounds the error of its eigenvalue.
LANCZOS_TOL = 1e-4


def in_blocks(design: Design, penalty: Penalty, is_scaled: bool = False) -> Singles:
    """The design's vectors, drawn in the penalty's blocks."""
    return Singles(design) if penalty.edges is None else Blocks(design, penalty.edges, is_scaled)


@dataclass(frozen=True)
class Singles:
    """Each vector is a block of its own."""

    design: Design

    def __len__(self) -> int:
        return len(self.squared_norms)

    @cached_property
    def squared_norms(self) -> Floats:
        """One for each block."""
        return self.design.squared_norms

    @cached_property
    def serial_bound(self) -> Floats:
        """For each vector, a curvature that is safe if blocks move one at a time."""
        return self.design.squared_norms

    def weighted_bound(self, weights: Floats) -> Floats:
        """The same for the uncentred vectors, with these weights in place of the metric."""
        return self.design.weighted_squares(weights)

    def crowding(self, weights: Floats | None) -> Floats:
        """For each position, the total weight of the blocks that are non-zero there."""
        return self.design.position_sums(weights, Term.PATTERN)


@dataclass(frozen=True)
class Blocks(Singles):
    """Block g holds the vectors from edges[g] to edges[g + 1].

    A block's curvature is bounded by one number, or if `is_scaled` by a multiple of each
    vector's own: that is far tighter where their lengths differ, as on text.
    """

    edges: Indices
    is_scaled: bool

    @cached_property
    def squared_norms(self) -> Floats:
        return np.add.reduceat(self.design.squared_norms, self.edges[:-1])

    @cached_property
    def serial_bound(self) -> Floats:
        return self._bound(self.design.source.metric, is_centred=True)

    def weighted_bound(self, weights: Floats) -> Floats:
        return self._bound(weights, is_centred=False)

    def crowding(self, weights: Floats | None) -> Floats:
        return block_pattern(self.design.vectors, self.edges, weights)

    def _bound(self, weights: Floats | None, is_centred: bool) -> Floats:
        bound, sizes = np.empty(len(self.design)), np.diff(self.edges)
        for size in np.unique(sizes):
            firsts = self.edges[:-1][sizes == size]
            count = 1 if size > LARGEST_GRAM else BLOCK_ENTRIES // size**2
            for at in range(0, len(firsts), count):
                places = firsts[at : at + count, None] + np.arange(size)
                compute = self._by_lanczos if size > LARGEST_GRAM else self._by_grams
                bound[places] = compute(places, weights, is_centred)
        return bound

    def _by_grams(self, places: Indices, weights: Floats | None, is_centred: bool) -> Floats:
        size, diagonal = places.shape[1], np.arange(places.shape[1])
        grams = block_grams(self.design.vectors, places[:, 0].copy(), size, weights)
        if is_centred and (centring := self.design.centring) is not None:
            grams -= centring.multiple[places, None] * centring.overlap[places][:, None]
            grams[:, diagonal, diagonal] = self.design.squared_norms[places]
        if not self.is_scaled:
            return np.linalg.eigvalsh(grams)[:, -1:]
        squared_norms = grams[:, diagonal, diagonal]
        scale = 1 / np.sqrt(np.where(squared_norms > 0, squared_norms, np.inf))
        grams *= scale[:, None] * scale[:, :, None]
        return np.linalg.eigvalsh(grams)[:, -1:] * squared_norms

    def _by_lanczos(self, places: Indices, weights: Floats | None, is_centred: bool) -> Floats:
        block = self.design.take(places[0])
        if not is_centred:
            block = replace(block, centring=None)
        squared_norms = block.squared_norms if self.is_scaled else np.ones(len(block))
        scale = 1 / np.sqrt(np.where(squared_norms > 0, squared_norms, np.inf))

        def multiply(v: Floats) -> Floats:
            image = block.combine(scale * v)
            return scale * block.products(image if weights is None else weights * image)

        start = np.random.default_rng(0).standard_normal(len(block))
        if not multiply(start).any():
            return np.zeros(len(block))
        operator = LinearOperator((len(block), len(block)), multiply, dtype=np.float64)
        [largest] = eigsh(operator, 1, v0=start, tol=LANCZOS_TOL, return_eigenvectors=False)
        return (1 + LANCZOS_TOL) * largest * squared_norms
