"""A round of the method of multipliers whose first term is h(Mw)."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._types import Floats
from ..linalg.curvatures import Weighted
from ..linalg.multipliers import Round
from ..linalg.newton_system import Operator

# A step that the line search cuts short raises the softness to at least the first of these. It
# rises and falls by the second. Trend filters take up to four times as many steps without it.
LEAST_SOFTNESS, SOFTNESS_FACTOR = 1e-3, 4.0


class MappedRound(Round):
    """A row that is off its kink has no curvature, so Newton's step runs blindly into the kink.

    While that happens, rows near their kinks get a share of the curvature that they would have on
    them. The `softness` says how near, beside the size of the multipliers.
    """

    softness = 0.0

    def newton_step(self) -> Floats:
        rows: Any = self.terms[0]
        roots, distance = np.sqrt(rows.sigma), np.abs(rows.argument - rows.multiplier)
        largest = roots * np.max(np.abs(rows.multiplier) / roots, initial=0)
        width = self.softness * np.minimum(largest, rows.high - rows.low)
        shares = np.divide(width, width + distance, out=np.ones(len(roots)), where=distance > 0)
        others = [self.quadratic, *(part for term in self.terms[1:] for part in term.curvature())]
        weights = shares * rows.sigma

        def preconditioner() -> Operator:
            diagonal = sum(part.diagonal() for part in others)
            return _saddle_point_solver(diagonal, rows.matrix.matrix, weights)

        parts = [Weighted(rows.matrix, weights), *others]
        return self.system.solve(parts, -self.gradient, self.metric, preconditioner)

    def descend(self, step: Floats) -> float:
        if (length := super().descend(step)) > 0.5:
            self.softness /= SOFTNESS_FACTOR
        else:
            self.softness = min(max(self.softness * SOFTNESS_FACTOR, LEAST_SOFTNESS), 1)
        return length


def _saddle_point_solver(diagonal: Any, matrix: Any, weights: Floats) -> Operator:
    """Solves with diag(diagonal) + M.T @ diag(weights) @ M, which one dense row would fill in."""
    units, size = diagonal**-0.5, len(diagonal)
    rows = sparse.coo_matrix(matrix[weights > 0])
    entries = rows.data * np.sqrt(weights[weights > 0])[rows.row] * units[rows.col]
    signs = np.repeat([1.0, -1.0], [size, rows.shape[0]])
    lower = sparse.csc_matrix((entries, (size + rows.row, rows.col)), shape=(len(signs),) * 2)
    # Columns this sparse share no work, and SuperLU's panels of several would double the time.
    factor = splu(lower + lower.T + sparse.diags(signs), panel_size=1)
    zeros = np.zeros(rows.shape[0])
    return lambda right: units * factor.solve(np.append(units * right, zeros))[:size]
