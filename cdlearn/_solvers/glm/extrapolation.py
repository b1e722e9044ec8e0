"""Anderson extrapolation of a sweep's iterates, kept only where the objective falls.

Bertrand and Massias, "Anderson Acceleration of Coordinate Descent".
"""

from __future__ import annotations

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import across, inner
from ..._kernels.data.storage import from_dense
from ..._kernels.penalties.penalty import Penalty
from ..._types import Floats

DEPTH = 5


class Anderson:
    """Watches x and its residual, and every few epochs moves both to a better point."""

    def __init__(self, penalty: Penalty, x: Floats, residual: Floats, design: Design) -> None:
        self._penalty, self._x, self._residual, self._design = penalty, x, residual, design
        self._iterates = [x.copy()]

    def step(self) -> None:
        """Call after each epoch."""
        self._iterates.append(self._x.copy())
        if len(self._iterates) > DEPTH:
            self._extrapolate(np.array(self._iterates))
            self._iterates = [self._x.copy()]

    def _extrapolate(self, iterates: Floats) -> None:
        x = self._x
        moves = np.diff(iterates, axis=0) * self._design.norms
        products = np.einsum("ik,jk->ij", moves, moves)
        if not products.trace() > 0:
            return
        products /= products.trace()
        mix = np.linalg.solve(products + 1e-12 * np.eye(DEPTH), np.ones(DEPTH))
        proposal = np.einsum("i,ik->k", mix / mix.sum(), iterates[1:])
        self._penalty.confine(x, proposal)
        shift, change = self._response(proposal - x)
        if change + self._penalty.total_change(x, proposal) < 0:
            x[:] = proposal
            self._residual += shift

    def _response(self, step: Floats) -> tuple[Floats, float]:
        """What a step adds to the residual, and to the quadratic."""
        shift = self._design.residual(self._design.combine(step))
        return shift, self._design.inner(shift, self._residual + shift / 2)


class GramAnderson(Anderson):
    """The same for sweeps over a Gram matrix, whose residual is the gradient."""

    def __init__(
        self, penalty: Penalty, x: Floats, gradient: Floats, design: Design, gram: Floats
    ) -> None:
        super().__init__(penalty, x, gradient, design)
        self._rows = from_dense(gram)

    def _response(self, step: Floats) -> tuple[Floats, float]:
        shift = across(self._rows, step, 1)
        return shift, inner(step, self._residual + shift / 2)
