"""Designs whose Gram matrix is nearly diagonal, as in denoising, inpainting and mild deblurring.

Coordinate steps are then hardly longer than steps of all coordinates at once, which cost far less.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._types import SINGLE_ROUNDING, Floats
from .. import costs

# The steps of the power method, and the most of `solve`.
POWER_STEPS, JACOBI_STEPS = 8, 8


@dataclass(frozen=True)
class NearlyDiagonal:
    """A design whose correlation matrix has a top eigenvalue of about `overlap`."""

    design: Design
    overlap: float

    @classmethod
    def detect(cls, design: Design) -> NearlyDiagonal | None:
        """None where the cost model expects sweeps to be faster than full iterations."""
        size, product = len(design), costs.epoch(design)
        sweep, iteration = product + costs.VARIATION_NODE * size, product + costs.FULL_NODE * size
        # The iterations needed grow as the root of the overlap.
        most = max((sweep / iteration) ** 2, 1 + SINGLE_ROUNDING)
        # More columns than rows cannot be nearly orthogonal.
        is_used = design.squared_norms > 0
        if not 0 < np.count_nonzero(is_used) <= design.length:
            return None
        units = 1 / np.where(is_used, design.norms, np.inf)
        v, overlap = np.random.default_rng(0).standard_normal(size) * is_used, 0.0
        for _ in range(POWER_STEPS):
            v /= math.sqrt(inner(v, v))
            v = units * _gram_product(design, units * v)
            overlap, last = math.sqrt(inner(v, v)), overlap
            if not 0 < overlap <= most:
                return None
            is_orthogonal = overlap <= 1 + SINGLE_ROUNDING
            if is_orthogonal and abs(overlap - last) < 1e-9:
                break
        # Under a blur in d dimensions, k steps leave the estimate low by a share of d / (4 k).
        return cls(design, 1.0 if is_orthogonal else overlap * (1 + 1 / POWER_STEPS))

    def solve(self, right: Floats, error: Floats) -> Floats:
        """Jacobi steps towards inv(X.T @ X) @ right, on the columns that are not empty.

        If those are orthogonal, it is exact to the rounding `error` of each entry. Under a blur
        the steps leave only what changes quickly between neighbours, which z can absorb.
        """
        design, is_used = self.design, self.design.squared_norms > 0
        diagonal = np.where(is_used, self.overlap * design.squared_norms, np.inf)
        step, rest = np.zeros(len(right)), right
        for _ in range(JACOBI_STEPS):
            step += rest / diagonal
            rest = is_used * (right - _gram_product(design, step))
            if np.all(np.abs(rest) <= error):
                break
        return step


def _gram_product(design: Design, v: Floats) -> Floats:
    return design.products(design.weigh(design.combine(v)))
