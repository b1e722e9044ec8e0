"""Leave-one-out errors of many targets, which share products among the alphas."""

import numpy as np
import pytest

from cdlearn import DualCDRidgeCV
from cdlearn._solvers.least_squares import shrunk_squares


def errors_by_refitting(X, Y, weights, alpha):
    errors = np.empty_like(Y)
    for i in range(len(X)):
        others = weights * (np.arange(len(X)) != i)
        A, B = X - np.average(X, 0, others), Y - np.average(Y, 0, others)
        coef = np.linalg.solve(A.T * others @ A + alpha * np.eye(A.shape[1]), A.T * others @ B)
        errors[i] = B[i] - A[i] @ coef
    return (weights[:, None] * errors**2).mean(axis=0)


@pytest.mark.filterwarnings("ignore:.*smaller alphas")
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 2e-5), (np.float64, 1e-7)])
@pytest.mark.parametrize("shape", [(60, 25), (25, 40)])
def test_each_target_gets_the_alpha_and_score_of_refitting(shape, dtype, rtol, monkeypatch):
    monkeypatch.setattr(shrunk_squares, "BLOCK_BYTES", 192)
    # In these units, products would leave the range of float32.
    rng, unit = np.random.default_rng(0), 1e-25
    X = (unit * (rng.standard_normal(shape) + 2)).astype(dtype)
    exact, n_targets = X.astype(float) / unit, 60
    # From nearly exact fits, which float32 cannot score, to pure noise.
    noise = np.geomspace(1e-5, 100, n_targets) * rng.standard_normal((len(X), n_targets))
    Y = exact @ rng.standard_normal((shape[1], n_targets)) + noise
    weights, alphas = rng.uniform(0.5, 2, len(X)), np.geomspace(1e-3, 1e3, 20)
    errors = np.array([errors_by_refitting(exact, Y, weights, alpha) for alpha in alphas])

    model = DualCDRidgeCV(alphas * unit**2, alpha_per_target=True).fit(X, 1e40 * Y, weights)
    chosen = np.searchsorted(alphas * unit**2, model.alpha_)
    assert len(set(chosen)) > 5
    np.testing.assert_allclose(-model.best_score_ / 1e80, errors.min(axis=0), rtol=rtol)
    np.testing.assert_allclose(errors[chosen, range(n_targets)], errors.min(axis=0), rtol=rtol)
