"""Leaving out of the scans the coordinates that are proved zero at the optimum."""

from __future__ import annotations

import numpy as np

from ..._types import Floats, Indices
from .sparse_problem import SparsePoint, SparseProblem

# Screening copies per-coordinate arrays, which pays only if it drops a good part of them.
WORTH_SCREENING = 0.4
# Whether it would is judged from this many coordinates.
SAMPLE_SIZE = 200


class Screened:
    """A problem and its iterate x, cut down to the coordinates still in play.

    The optimum is unchanged, so a certificate of `problem` holds for the whole.
    """

    def __init__(self, problem: SparseProblem, x: Floats) -> None:
        self.problem, self.x = problem, x
        self._n_coordinates = len(x)
        self._alive: Indices | None = None

    def in_whole(self, chosen: Indices) -> Indices:
        return chosen if self._alive is None else self._alive[chosen]

    def whole_x(self) -> Floats:
        if self._alive is None:
            return self.x
        x = np.zeros(self._n_coordinates)
        x[self._alive] = self.x
        return x

    def screen(self, point: SparsePoint) -> None:
        """Drop what a certificate of the present problem proves to be zero."""
        size = len(self.x)
        if point.ball is None or size <= SAMPLE_SIZE:
            return
        stride = size // SAMPLE_SIZE
        sampled = self.problem.may_be_active(self.x, point.ball, stride)
        if len(sampled) * stride < WORTH_SCREENING * size:
            kept = self.problem.may_be_active(self.x, point.ball)
            if len(kept):
                self.problem, self.x = self.problem.restrict(kept), self.x[kept]
                self._alive = self.in_whole(kept)
