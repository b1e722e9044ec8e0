"""Anderson's extrapolation, for a proximal method on a flat float64 array.

It finds the combination of past points whose residual is least, and the gradient there if the
function is quadratic (Walker and Ni, "Anderson acceleration for fixed-point iterations"). A
proximal step from that has exact zeros. The steps only propose a point, so they are in float32.
"""

from __future__ import annotations

import numpy as np

from ..._kernels.data.gram import dense_gram
from ..._kernels.data.scans import across, along
from ..._kernels.data.storage import from_dense
from ..._types import Floats
from .factors import DAMPING


class Anderson:
    """The latest steps, with the changes that they made in the gradient and in the residual."""

    def __init__(self, size: int, n_steps: int, n_threads: int) -> None:
        self._changes = np.empty((3, n_steps, size), dtype=np.float32)
        self._n_threads, self._n_stored = n_threads, 0

    def remember(self, step: Floats, of_gradient: Floats, of_residual: Floats) -> None:
        k = self._n_stored % self._changes.shape[1]
        self._changes[0, k], self._changes[1, k] = step, of_gradient
        self._changes[2, k] = of_residual
        self._n_stored += 1

    def clear(self) -> None:
        self._n_stored = 0

    def extrapolate(
        self, x: Floats, gradient: Floats, residual: Floats, metric: Floats
    ) -> tuple[Floats, Floats]:
        """A point and its gradient. A residual's squared size is sum(metric * residual**2)."""
        if not (count := min(self._n_stored, self._changes.shape[1])):
            return x, gradient
        steps, gradients, residuals = (from_dense(each[:count]) for each in self._changes)
        gram, n_threads = np.empty((count, count)), self._n_threads
        dense_gram(residuals, np.arange(count, dtype=np.intp), False, metric, 0, gram, n_threads)
        diagonal = gram.diagonal()
        np.fill_diagonal(gram, np.where(diagonal > 0, (1 + DAMPING) * diagonal, 1))
        shares = np.linalg.solve(gram, along(residuals, metric * residual, n_threads))
        return x - across(steps, shares, n_threads), gradient - across(gradients, shares, n_threads)
