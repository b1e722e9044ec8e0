"""Proof that the coordinates outside a pool stay at zero along a stretch of a path.

The gradient is linear in the residual, and the residuals of a stretch lie close to the chord
between its ends. So scans at the two ends bound every gradient between them, and only the few
coordinates that the bound does not clear need to be read.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._data.design import Design
from ..._kernels.penalties.penalty import ElasticNet
from ..._types import Floats, Indices


class Scan(NamedTuple):
    """A fresh residual, and the gradient there on all coordinates."""

    residual: Floats
    gradient: Floats


def count_vouched(
    design: Design,
    pool: Indices,
    penalties: Sequence[ElasticNet],
    start: Scan,
    residuals: list[Floats],
) -> tuple[int | None, Scan | None]:
    """How many leading residuals leave all other coordinates at rest; None if there are none.

    If all do, also a scan at the last.
    """
    if not residuals or len(pool) == len(design):
        return None, None
    end = Scan(residuals[-1], design.products(residuals[-1][:-2]))
    levels = np.array([penalty.l1 for penalty in penalties[: len(residuals)]])
    weights, positive = penalties[0].weights, penalties[0].positive
    is_suspect = _largest_pulls(design, start, end, residuals, levels) > weights
    is_suspect[pool] = False
    if len(suspects := np.flatnonzero(is_suspect)):
        others, weights = design.take(suspects), weights[suspects]
        # Copied out once if X is stored the other way, rather than scanned for each residual.
        _ = others.vectors
        for count, (residual, level) in enumerate(zip(residuals, levels, strict=True)):
            gradient = others.products(residual[:-2])
            if ((-gradient if positive else np.abs(gradient)) > level * weights).any():
                return count, None
    return len(residuals), end


def _largest_pulls(
    design: Design, start: Scan, end: Scan, residuals: list[Floats], levels: Floats
) -> Floats:
    """For each coordinate, a bound on |gradient| / level over the stretch."""
    chord = end.residual - start.residual
    square = design.inner(chord, chord)
    excess = bend = 0.0
    for residual, level in zip(residuals, levels.tolist(), strict=True):
        offset = residual - start.residual
        place = min(max(design.inner(offset, chord) / square, 0), 1) if square > 0 else 0.0
        offset -= place * chord
        excess = max(excess, ((1 - place) * levels[0] + place * levels[-1]) / level)
        bend = max(bend, math.sqrt(max(design.inner(offset, offset), 0)) / level)
    ends = np.maximum(np.abs(start.gradient) / levels[0], np.abs(end.gradient) / levels[-1])
    return excess * ends + bend * design.norms
