"""Kernel ridge for a K that is not semi-definite.

The objective then has no minimum. But (K + alpha / weights) @ dual = y still has a solution, unless
alpha happens to cancel an eigenvalue, and that is the model which scikit-learn gives.
"""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
from scipy.linalg import LinAlgWarning, lapack

from ..._types import EPSILON, Floats
from ..linalg.factors import interruptibly

# K, its scaled copy, and the last alpha's, in bytes for each entry of K.
INDEFINITE_BYTES = 24


def solve_indefinite(K: Floats, y: Floats, alphas: Floats, weights: Floats | None) -> Floats:
    """The duals, which like y have a column for each of the alphas."""
    roots = (np.ones(len(K)) if weights is None else np.sqrt(weights))[:, None]
    duals = np.empty(y.shape)
    for alpha in np.unique(alphas):
        matrix, is_own = roots * K, alphas == alpha
        matrix *= roots.T
        matrix.flat[:: len(K) + 1] += alpha
        duals[:, is_own] = roots * _solve(matrix.T, roots * y[:, is_own], alpha)
    return duals


def _solve(matrix: Floats, rights: Floats, alpha: float) -> Floats:
    """By LU in place. SciPy's symmetric solver holds the GIL, and so would hold up Ctrl-C."""
    if not np.isfinite(norm := lapack.dlange("1", matrix)):
        raise ValueError("The kernel overflows. Rescale X, or lower gamma or degree.")
    both, swaps, zero_pivot = interruptibly(partial(lapack.dgetrf, overwrite_a=True), matrix)
    message = f"The kernel matrix plus alpha={alpha:g} is {{}}singular. Use a larger alpha."
    if zero_pivot:
        raise ValueError(message.format(""))
    if lapack.dgecon(both, norm)[0] < EPSILON:
        warnings.warn(message.format("nearly "), LinAlgWarning, stacklevel=5)
    return lapack.dgetrs(both, swaps, rights)[0]
