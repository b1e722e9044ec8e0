"""Paths of the multi-task Lasso, which sweep over the Gram matrix where that is small."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from cdlearn import ParallelCDMultiTaskLasso, fit_path


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("l1_ratio", [1.0, 0.4])
@pytest.mark.parametrize(("n_samples", "noise"), [(60, 1.0), (8, 1.0), (60, 1e-3)])
def test_every_point_meets_the_optimality_conditions(n_samples, noise, l1_ratio, container):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_samples, 1)) + noise * rng.normal(size=(n_samples, 12)) + 2
    X[:, 3] = 5
    Y = X[:, :2] @ rng.normal(size=(2, 3)) + rng.normal(size=(n_samples, 3)) + 4
    weights, factors = rng.uniform(0.5, 2, n_samples), rng.uniform(0.5, 2, 12)
    model = ParallelCDMultiTaskLasso(l1_ratio=l1_ratio, penalty_weights=factors, tol=1e-10)
    values = np.geomspace(10, 1e-5, 12)
    alphas, coefs, intercepts = fit_path(
        model, container(X), Y, values=values, sample_weight=weights
    )
    for alpha, W, b in zip(alphas, coefs.T, intercepts.T, strict=True):
        errors = weights[:, None] * (Y - X @ W - b) / weights.sum()
        assert_allclose(errors.sum(axis=0), 0, atol=1e-9)
        slopes = X.T @ errors - alpha * (1 - l1_ratio) * factors[:, None] * W
        radii, norms = alpha * l1_ratio * factors, np.linalg.norm(W, axis=1)
        assert np.all(np.linalg.norm(slopes, axis=1) <= radii + 2e-5)
        is_used = norms > 0
        assert_allclose(
            slopes[is_used].T, W[is_used].T * radii[is_used] / norms[is_used], atol=2e-5
        )
