"""Least squares with MCP or SCAD. There is no dual, so the certificate is of stationarity.

The measure is the norm of the coordinates' violations, each over the norm of its vector,
relative to sqrt(2 n objective). With no penalty it would be the norm of the residual's cosines.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..._kernels.penalties.concave import Stationarity
from ..._types import ROUNDING, Floats
from ..certificate import Certificate
from .least_squares import PenalisedLeastSquares
from .sparse_problem import SparsePoint


@dataclass(frozen=True)
class ConcaveLeastSquares(PenalisedLeastSquares):
    """If `is_exact`, a stationary point must also be a global minimum along each coordinate."""

    is_exact: bool
    # Shared by the stages of a path, each of which starts where the last one's scan was made.
    _last_scan: list = field(default_factory=list, kw_only=True, repr=False)

    def _misfit(self, w: Floats) -> tuple[Floats, Floats, Floats, float]:
        last = self._last_scan
        if not (last and last[0] is self.design and np.array_equal(last[1], w)):
            last[:] = self.design, w.copy(), super()._misfit(w)
        difference, residual, gradient, distance = last[2]
        return difference, residual.copy(), gradient.copy(), distance

    def emptying_factor(self) -> float:
        """The factor on alpha from which no penalised coordinate would leave zero."""
        gradient = self._misfit(np.zeros(len(self.design)))[2]
        return self.penalty.strongest_pull(gradient, self.design.norms, self.is_exact)

    def examine(self, w: Floats) -> SparsePoint:
        _, residual, gradient, distance = self._misfit(w)
        terms = Stationarity(self.penalty, w, gradient, self.design.norms, self.is_exact)
        objective = distance**2 / 2 + terms.lasso
        scale = math.sqrt(2 * objective) or math.inf
        noise = ROUNDING * (self._target_norm + terms.size) * math.sqrt(len(terms.candidates) + 1)
        certificate = Certificate(
            objective / self.design.length,
            math.nan,
            noise / scale,
            math.sqrt(terms.movement) / scale,
        )
        return SparsePoint(certificate, residual, gradient, terms, None)
