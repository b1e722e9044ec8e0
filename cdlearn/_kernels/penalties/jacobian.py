"""Derivatives of proximal maps, in the form that Newton's systems take."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Floats, Indices


@dataclass(frozen=True)
class Jacobian:
    """The symmetric matrix diag(diagonal) + sign * basis @ basis.T; the basis may be sparse."""

    diagonal: Floats
    basis: Any = None
    sign: float = 1.0

    def times(self, v: Floats) -> Floats:
        if self.basis is None:
            return self.diagonal * v
        return self.diagonal * v + self.sign * (self.basis @ (self.basis.T @ v))

    def complement(self) -> Floats:
        """The identity less this matrix. The diagonals cancel first, which keeps small digits."""
        matrix = np.diag(1 - self.diagonal)
        if self.basis is not None:
            product = self.basis @ self.basis.T
            matrix -= self.sign * (product.toarray() if sparse.issparse(product) else product)
        return matrix


@dataclass(frozen=True)
class Differences(Jacobian):
    """A derivative by finite differences. Its `diagonal` is only a guess."""

    derivative: Callable[[Floats], Floats] = np.zeros_like

    def times(self, v: Floats) -> Floats:
        return self.derivative(v)

    def complement(self) -> Floats:
        matrix = np.array([self.derivative(unit) for unit in np.eye(len(self.diagonal))])
        # Differences across a kink can leave the range that a proximal map allows.
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return (vectors * (1 - values.clip(0, 1))) @ vectors.T


def by_label(values: Floats, labels: Indices) -> Any:
    """The matrix whose row j holds values[j] in column labels[j]; sparse, unless one column."""
    if not labels.any():
        return values[:, None]
    return sparse.csr_matrix((values, labels, np.arange(len(labels) + 1)))
