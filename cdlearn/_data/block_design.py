"""A design whose vectors are drawn and stepped in consecutive blocks."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from .._caching import cached_property
from .._kernels.data.block_sums import block_grams, block_pattern
from .._types import Floats, Indices
from .design import Design

# Up to these sizes a block's largest eigenvalue may be bounded from its traces, or is computed.
BOUNDED_SIZE, COMPUTED_SIZE = 8, 200
# Lanczos's estimate approaches the largest eigenvalue from below.
LANCZOS_TOL, LANCZOS_MARGIN = 1e-4, 1.01
MOST_ENTRIES_AT_ONCE = 2**20


def members(edges: Indices, blocks: Indices) -> tuple[Indices, Indices]:
    """The coordinates of some blocks, and the edges of those blocks among them."""
    sizes = edges[blocks + 1] - edges[blocks]
    new_edges = np.concatenate([[0], np.cumsum(sizes)])
    return np.repeat(edges[blocks] - new_edges[:-1], sizes) + np.arange(new_edges[-1]), new_edges


@dataclass(frozen=True)
class BlockDesign(Design):
    """Block g holds the vectors from edges[g] to edges[g + 1].

    A block's curvature is bounded by one number, or if `is_scaled` by a multiple of each
    vector's own: that is far tighter where their lengths differ, as on text.
    """

    edges: Indices = field(default_factory=lambda: np.zeros(1, dtype=np.intp))
    is_scaled: bool = False

    @classmethod
    def of(cls, design: Design, edges: Indices, is_scaled: bool) -> BlockDesign:
        return cls(
            design.source, design.squared_norms, design.centring, design.ids, edges, is_scaled
        )

    @cached_property
    def squared_block_norms(self) -> Floats:
        return np.add.reduceat(self.squared_norms, self.edges[:-1])

    @cached_property
    def serial_bound(self) -> Floats:
        return self._bound(self.source.metric, is_centred=True)

    def weighted_bound(self, weights: Floats) -> Floats:
        return self._bound(weights, is_centred=False)

    def crowding(self, weights: Floats | None) -> Floats:
        return block_pattern(self.vectors, self.edges, weights)

    def _bound(self, weights: Floats | None, is_centred: bool) -> Floats:
        bound, sizes = np.empty(len(self)), np.diff(self.edges)
        for size in np.unique(sizes):
            firsts = self.edges[:-1][sizes == size]
            count = 1 if size > COMPUTED_SIZE else MOST_ENTRIES_AT_ONCE // size**2
            for at in range(0, len(firsts), count):
                places = firsts[at : at + count, None] + np.arange(size)
                compute = self._by_lanczos if size > COMPUTED_SIZE else self._by_grams
                bound[places] = compute(places, weights, is_centred)
        return bound

    def _by_grams(self, places: Indices, weights: Floats | None, is_centred: bool) -> Floats:
        size, diagonal = places.shape[1], np.arange(places.shape[1])
        grams = block_grams(self.vectors, places[:, 0].copy(), size, weights)
        if is_centred and self.centring is not None:
            grams -= self.centring.multiple[places, None] * self.centring.overlap[places][:, None]
            grams[:, diagonal, diagonal] = self.squared_norms[places]
        if not self.is_scaled:
            return np.linalg.eigvalsh(grams)[:, -1:]
        squared_norms = grams[:, diagonal, diagonal]
        scale = 1 / np.sqrt(np.where(squared_norms > 0, squared_norms, np.inf))
        grams *= scale[:, None] * scale[:, :, None]
        if size > BOUNDED_SIZE:
            return np.linalg.eigvalsh(grams)[:, -1:] * squared_norms
        # Wolkowicz and Styan, "Bounds for Eigenvalues Using Traces".
        grams[:, diagonal, diagonal] = 0
        spread = np.sqrt(np.einsum("gij,gij->g", grams, grams) * (1 - 1 / size))
        return (1 + spread)[:, None] * squared_norms

    def _by_lanczos(self, places: Indices, weights: Floats | None, is_centred: bool) -> Floats:
        block = self.take(places[0])
        if not is_centred:
            block = Design(block.source, block.squared_norms, None, block.ids)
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
        return LANCZOS_MARGIN * largest * squared_norms
