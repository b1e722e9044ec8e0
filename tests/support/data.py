"""Problems to fit."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


def dense(X):
    return np.asarray(X.toarray() if sparse.issparse(X) else X, dtype=np.float64)


def real_data(name):
    """The arrays of a real data set, with a sparse X assembled. Skips the test if it is absent."""
    path = DATA / f"{name}.npz"
    if not path.exists():
        pytest.skip(f"{path} is absent")
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    if "indptr" in arrays:
        parts = (arrays["data"].astype(float), arrays["indices"], arrays["indptr"])
        arrays["X"] = sparse.csr_matrix(parts, shape=tuple(arrays["shape"]))
    return arrays


def base_problem(n_samples=40, n_features=6, density=1.0, seed=0):
    """Standard normal X, and y = 2 x0 - x1 + 0.5 x2 + 3 + small noise."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_samples, n_features))
    noise = 0.1 * rng.standard_normal(n_samples)
    X[rng.random(X.shape) >= density] = 0
    return X, X[:, :3] @ np.array([2, -1, 0.5])[:n_features] + 3 + noise


def correlated_problem(n_samples=40, n_features=30, seed=0):
    """Features with a common factor, on which no sweep converges in a few epochs."""
    X, y = base_problem(n_samples, n_features, seed=seed)
    factor = np.random.default_rng(seed + 1).standard_normal(n_samples)
    return X + 2 * factor[:, None], y + factor


@cache
def large_problem(is_sparse=False):
    """Enough stored values for a fit to use threads. Shared between tests, so read-only."""
    X, y = base_problem(2000, 400, density=0.3) if is_sparse else base_problem(1500, 160)
    X.flags.writeable = y.flags.writeable = False
    return (sparse.csr_matrix(X) if is_sparse else X), y


def random_weights(size, seed=0):
    return np.random.default_rng(seed).uniform(0.2, 3, size)
