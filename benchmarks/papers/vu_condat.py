"""The full Vu-Condat method in NumPy, with certificates that share no code with cdlearn.

It minimises f(x) + g(x) + h(Mx). One iteration counts as an epoch.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.papers.comparison import Run

Array = NDArray[np.float64]

STEP_MARGIN = 0.95
CHECK_EVERY = 10


@dataclass(frozen=True)
class TotalVariation:
    """|y - Xw|**2 / 2n + l1 |w|_1 + tv TV(w), on a connected mask."""

    X: Array
    y: Array
    l1: float
    tv: float
    mask: NDArray[np.bool_]
    isotropic: bool

    @cached_property
    def _edges(self) -> NDArray[np.intp]:
        index = np.full(self.mask.shape, -1)
        index[self.mask] = np.arange(self.mask.sum())
        views = [np.moveaxis(index, axis, 0) for axis in range(index.ndim)]
        pairs = np.hstack([[view[:-1].ravel(), view[1:].ravel()] for view in views])
        return pairs[:, pairs.min(axis=0) >= 0]

    @cached_property
    def M(self) -> Array:
        identity = np.eye(self.X.shape[1])
        return identity[self._edges[1]] - identity[self._edges[0]]

    @cached_property
    def smoothness(self) -> float:
        return np.linalg.norm(self.X, 2) ** 2 / len(self.y)

    @cached_property
    def dual_step(self) -> float:
        """The coordinate method's default."""
        size = np.linalg.norm(self.X)
        balanced = size**2 / len(self.y) / (4 * len(self.M))
        return max(balanced, 5 * self.tv * size / np.linalg.norm(self.y))

    @cached_property
    def _grounded_laplacian(self) -> Any:
        return splu(sparse.csc_matrix(self.M.T @ self.M)[1:, 1:])

    @cached_property
    def _groups(self) -> NDArray[np.intp]:
        return self._edges[0] if self.isotropic else np.arange(len(self.M))

    def _norms(self, z: Array) -> Array:
        return np.sqrt(np.bincount(self._groups, z * z))

    def gradient(self, w: Array) -> Array:
        return self.X.T @ (self.X @ w - self.y) / len(self.y)

    def prox(self, w: Array, step: float) -> Array:
        return w - w.clip(-step * self.l1, step * self.l1)

    def dual_prox(self, z: Array) -> Array:
        return z / np.maximum(self._norms(z) / self.tv, 1)[self._groups]

    def bounds(self, w: Array, z: Array) -> tuple[float, float]:
        """Return the objective, and the better of two lower bounds on its minimum."""
        X, y, M, n = self.X, self.y, self.M, len(self.y)

        def dual(r: Array, most: float) -> float:
            scale = np.clip(r @ y / (r @ r), 0, min(most, 1))
            return (scale * r @ y - scale**2 * r @ r / 2) / n

        r = y - X @ w
        value = r @ r / (2 * n) + self.l1 * np.abs(w).sum() + self.tv * self._norms(M @ w).sum()
        left = X.T @ r / n - M.T @ z
        scaled = dual(r, self.l1 / np.abs(left).max())
        # What the L1 term cannot hold is made to sum to zero, and then routed along the edges.
        held, level = left.clip(-self.l1, self.l1), X.sum(axis=1)
        r = r - n * level * np.sum(left - held) / (level @ level)
        excess = X.T @ r / n - M.T @ z - held
        z = z + M[:, 1:] @ self._grounded_laplacian.solve(excess[1:])
        return value, max(scaled, dual(r, self.tv / self._norms(z).max()))


@dataclass(frozen=True)
class SupportVectors:
    """The dual of the hinge-loss SVM with an intercept: 0 <= a <= C, and y'a = 0."""

    X: Array
    y: Array
    C: float

    @cached_property
    def M(self) -> Array:
        return self.y[None]

    @cached_property
    def smoothness(self) -> float:
        return np.linalg.norm(self.X, 2) ** 2

    @cached_property
    def dual_step(self) -> float:
        """The coordinate method's default."""
        return max(0.2 * np.sum(self.X**2) / len(self.y), 0.1 / self.C) / len(self.y)

    def _coef(self, a: Array) -> Array:
        return (a * self.y) @ self.X

    def gradient(self, a: Array) -> Array:
        return self.y * (self.X @ self._coef(a)) - 1

    def prox(self, a: Array, step: float) -> Array:
        return a.clip(0, self.C)

    def dual_prox(self, z: Array) -> Array:
        return z

    def bounds(self, a: Array, z: Array) -> tuple[float, float]:
        """Return the objective at the best intercept, and the dual at a rebalanced a."""
        w, is_positive = self._coef(a), self.y > 0
        scores = self.X @ w
        intercept = np.sort(self.y - scores)[is_positive.sum() - 1]
        value = w @ w / 2 + self.C * np.maximum(1 - self.y * (scores + intercept), 0).sum()
        totals = np.array([a[~is_positive].sum(), a[is_positive].sum()])
        if totals.min() == 0:
            return value, 0.0
        a = a * (totals.min() / totals)[is_positive.astype(int)]
        return value, a.sum() - np.sum(self._coef(a) ** 2) / 2


def solve(
    problem: TotalVariation | SupportVectors, factor: float, accuracy: float, max_iter: int
) -> Run:
    """Iterate, with `factor` times the default dual step, to a gap of `accuracy` of the value."""
    M, dual_step = problem.M, factor * problem.dual_step
    step = STEP_MARGIN / (problem.smoothness / 2 + dual_step * np.linalg.norm(M, 2) ** 2)
    z, x = map(np.zeros, M.shape)
    epochs, errors = [], []
    for epoch in range(1, max_iter + 1):
        earlier, z = z, problem.dual_prox(z + dual_step * (M @ x))
        x = problem.prox(x - step * (problem.gradient(x) + (2 * z - earlier) @ M), step)
        if epoch % CHECK_EVERY == 0:
            value, bound = problem.bounds(x, z)
            epochs.append(epoch)
            errors.append(1 - bound / value)
            if errors[-1] <= accuracy:
                break
    return Run.until(accuracy, epochs, errors)
