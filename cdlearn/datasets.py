"""The papers' test problems. Each generator returns X, y and coef, and has no intercept."""

# The order of the draws is part of the interface: a seed must keep giving the same problem.

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_random_state

from ._input.parameters import check_integer, check_real
from ._types import LARGEST, Floats

__all__ = ["make_known_lasso", "make_quadratic", "make_sparse_lasso"]


def make_sparse_lasso(
    n_samples: int = 1000,
    n_features: int = 2000,
    *,
    nonzeros_per_row: int = 10,
    n_informative: int = 40,
    noise: float = 0.06,
    random_state: Any = 0,
) -> tuple[sparse.csc_matrix, Floats, Floats]:
    """Generate a sparse regression problem with equally many entries in every row.

    The fewer there are, the more coordinates can be updated at once at little loss.

    Parameters
    ----------
    n_samples : int, default=1000
    n_features : int, default=2000
    nonzeros_per_row : int, default=10
        Their columns are random, and their values uniform on (-1, 1).
    n_informative : int, default=40
        How many coefficients are not zero. Those are standard normal.
    noise : float, default=0.06
        The standard deviation of the Gaussian noise in y.
    random_state : int, RandomState or None, default=0

    Returns
    -------
    X : sparse CSC matrix of shape (n_samples, n_features)
    y : ndarray of shape (n_samples,)
    coef : ndarray of shape (n_features,)
        The coefficients behind y. The Lasso only estimates them.

    References
    ----------
    Salzo and Villa, "Parallel Random Block-Coordinate Forward-Backward Algorithm: A Unified
    Convergence Analysis".

    Examples
    --------
    >>> from cdlearn.datasets import make_sparse_lasso
    >>> X, y, coef = make_sparse_lasso(nonzeros_per_row=5)
    >>> X.shape, X.nnz
    ((1000, 2000), 5000)
    """
    n, p = check_integer(n_samples, "n_samples", 1), check_integer(n_features, "n_features", 1)
    per_row = _check_count(nonzeros_per_row, "nonzeros_per_row", p)
    n_informative = _check_count(n_informative, "n_informative", p)
    noise = check_real(noise, "noise", 0, LARGEST)
    rng = check_random_state(random_state)

    columns = np.empty((n, per_row), dtype=np.intp)
    for row in columns:
        row[:] = rng.choice(p, per_row, replace=False)
    places = np.repeat(np.arange(n), per_row), columns.ravel()
    X = sparse.csc_matrix((rng.uniform(-1, 1, columns.size), places), shape=(n, p))
    coef, support = np.zeros(p), rng.choice(p, n_informative, replace=False)
    coef[support] = rng.standard_normal(n_informative)
    return X, X @ coef + noise * rng.standard_normal(n), coef


def make_quadratic(
    n_features: int = 100,
    *,
    rank: int | None = None,
    condition: float = 1000.0,
    alignment: float = 0.0,
    coupling: float = 0.0,
    random_state: Any = 0,
) -> tuple[Floats, Floats, Floats]:
    """Generate a convex quadratic with a chosen spectrum, as least squares with no residual.

    Its Hessian X'X is ``V @ diag(s) @ V.T + coupling``, scaled so that the largest diagonal
    entry is one.

    Parameters
    ----------
    n_features : int, default=100
    rank : int, default=None
        The length of s. None takes `n_features`.
    condition : float, default=1000.0
        s is log-uniform from 1 / condition to 1, and includes both ends.
    alignment : float in [0, 1], default=0.0
        Blends V from random orthonormal columns (0) to the axes (1). In between the columns
        are not orthonormal, so s is only roughly the spectrum.
    coupling : float, default=0.0
        A part that all features share. A large one makes the cyclic order very slow.
    random_state : int, RandomState or None, default=0

    Returns
    -------
    X : ndarray of shape (rank + 1, n_features), in Fortran order
        The last row is constant, and carries `coupling`.
    y : ndarray of shape (rank + 1,)
    coef : ndarray of shape (n_features,)
        A standard normal minimiser: ``y = X @ coef``.

    References
    ----------
    Wright, "Coordinate Descent Algorithms", section 3.8.

    Examples
    --------
    >>> import numpy as np
    >>> from cdlearn.datasets import make_quadratic
    >>> X, y, coef = make_quadratic(20, condition=50)
    >>> round(float(np.linalg.cond(X.T @ X)))
    50
    """
    p = check_integer(n_features, "n_features", 1)
    rank = p if rank is None else _check_count(rank, "rank", p)
    condition = check_real(condition, "condition", 1, LARGEST)
    alignment = check_real(alignment, "alignment", 0, 1)
    coupling = check_real(coupling, "coupling", 0, LARGEST)
    if rank == 1 and condition != 1:
        raise ValueError(
            f"A rank of 1 has one eigenvalue, so condition must be 1; got {condition}."
        )
    rng = check_random_state(random_state)

    directions = np.linalg.qr(rng.standard_normal((p, rank)))[0]
    spectrum = condition ** -rng.uniform(0, 1, rank)
    spectrum[[0, -1]] = 1, 1 / condition
    coef = rng.standard_normal(p)
    directions = (1 - alignment) * directions + alignment * np.eye(p, rank)
    X = np.vstack([(directions * np.sqrt(spectrum)).T, np.full(p, math.sqrt(coupling))])
    X = np.asfortranarray(X / (np.linalg.norm(X, axis=0).max() or 1.0))
    return X, X @ coef, coef


def make_known_lasso(
    n_samples: int = 200,
    n_features: int = 1000,
    *,
    n_informative: int = 10,
    alpha: float = 0.005,
    random_state: Any = 0,
) -> tuple[Floats, Floats, Floats]:
    """Generate a dense Lasso problem whose solution is known exactly.

    The residual is drawn first, with norm one. The columns are then scaled until it meets the
    optimality conditions, so the least objective is ``0.5 / n_samples + alpha * |coef|_1``.

    Parameters
    ----------
    n_samples : int, default=200
    n_features : int, default=1000
    n_informative : int, default=10
        How many coefficients are not zero. They come first. Up to `n_samples` of them, the
        solution is unique.
    alpha : float, default=0.005
        The positive strength of the penalty. X is proportional to ``alpha * n_samples``.
    random_state : int, RandomState or None, default=0

    Returns
    -------
    X : ndarray of shape (n_samples, n_features), in Fortran order
    y : ndarray of shape (n_samples,)
    coef : ndarray of shape (n_features,)
        A solution of ``ParallelCDLasso(alpha, fit_intercept=False)``, of norm below one.

    References
    ----------
    Nesterov, "Gradient Methods for Minimizing Composite Functions". Razaviyayn, Hong, Luo and
    Pang use it in "Parallel Successive Convex Approximation for Nonsmooth Nonconvex
    Optimization".

    Examples
    --------
    >>> import numpy as np
    >>> from cdlearn import ParallelCDLasso
    >>> from cdlearn.datasets import make_known_lasso
    >>> X, y, coef = make_known_lasso(alpha=0.01)
    >>> model = ParallelCDLasso(0.01, fit_intercept=False, tol=1e-12).fit(X, y)
    >>> np.allclose(model.coef_, coef, atol=1e-6)
    True
    """
    n, p = check_integer(n_samples, "n_samples", 1), check_integer(n_features, "n_features", 1)
    k = _check_count(n_informative, "n_informative", p)
    strength = n * check_real(alpha, "alpha", 1 / LARGEST, LARGEST)
    rng = check_random_state(random_state)

    X, residual = rng.uniform(-1, 1, (n, p)), rng.uniform(0, 1, n)
    residual /= np.linalg.norm(residual)
    pulls = residual @ X
    order = np.argsort(-np.abs(pulls), kind="stable")
    X, pulls = np.asfortranarray(X[:, order]), pulls[order]
    # As shares of the strength: the support pulls with all of it, and the rest with less.
    shares = np.where(np.abs(pulls) <= 0.1, np.abs(pulls), rng.uniform(0, 1, p))
    shares[:k] = 1
    X *= strength * shares / np.abs(pulls)
    coef = np.zeros(p)
    coef[:k] = np.sign(pulls[:k]) * rng.uniform(0, 1 / math.sqrt(k), k)
    return X, residual + X @ coef, coef


def _check_count(value: Any, name: str, n_features: int) -> int:
    if check_integer(value, name, 1) > n_features:
        raise ValueError(f"{name} must be at most n_features={n_features}; got {value!r}.")
    return int(value)
