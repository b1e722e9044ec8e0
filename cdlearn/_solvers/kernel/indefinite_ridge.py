"""Kernel ridge for a K that is not semi-definite.

The objective then has no minimum. But (K + alpha / weights) @ dual = y still has a solution, unless
alpha happens to cancel an eigenvalue, and that is the model which scikit-learn gives.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..._types import Floats

# K, its scaled copy, and LAPACK's, in bytes for each entry of K.
INDEFINITE_BYTES = 24


def solve_indefinite(K: Floats, y: Floats, alphas: Floats, weights: Floats | None) -> Floats:
    """The duals, which like y have a column for each of the alphas."""
    roots = (np.ones(len(K)) if weights is None else np.sqrt(weights))[:, None]
    duals = np.empty(y.shape)
    for alpha in np.unique(alphas):
        matrix, is_own = roots * K * roots.T, alphas == alpha
        matrix.flat[:: len(K) + 1] += alpha
        try:
            duals[:, is_own] = roots * linalg.solve(matrix, roots * y[:, is_own], assume_a="sym")
        except linalg.LinAlgError as error:
            raise ValueError(
                f"The kernel matrix plus alpha={alpha:g} is singular. Use a larger alpha."
            ) from error
    return duals
