"""Ridge regression solves many targets together, and each gets the model it would get alone."""

import numpy as np
import pytest
from scipy import sparse

from cdlearn import DualCDRidge, DualCDRidgeCV
from cdlearn._estimators import ridge

N_TARGETS = 21


def draw(shape):
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape) * rng.lognormal(0, 1, shape[1]) + 2
    Y = X @ rng.standard_normal((shape[1], N_TARGETS)) + rng.standard_normal((len(X), N_TARGETS))
    return X, Y, rng.integers(0, 4, len(X)).astype(float)


def assert_is_ridge(model, X, Y, weights, alphas, rtol=1e-7):
    """By least squares on rows that include the penalty."""
    X, Y = X - np.average(X, 0, weights), Y - np.average(Y, 0, weights)
    roots, p = np.sqrt(weights)[:, None], X.shape[1]
    objective = 0
    for k, alpha in enumerate(np.broadcast_to(alphas, Y.shape[1])):
        A, b = np.r_[roots * X, np.sqrt(alpha) * np.eye(p)], np.r_[(roots * Y)[:, k], np.zeros(p)]
        coef = np.linalg.lstsq(A, b, rcond=None)[0]
        objective += np.sum((A @ coef - b) ** 2)
        for found in model.coef_[k], model.dual_coef_[k] @ X:
            np.testing.assert_allclose(found, coef, atol=rtol * np.abs(coef).max())
    assert model.objective_ == pytest.approx(objective, rel=1e-7)


@pytest.mark.parametrize("container", [np.array, np.asfortranarray, sparse.csr_matrix])
@pytest.mark.parametrize("alphas", [1.0, 1e-4, np.resize([1e-4, 1, 50], N_TARGETS)])
@pytest.mark.parametrize("shape", [(300, 30), (30, 70)])
def test_no_target_is_solved_alone(shape, alphas, container, monkeypatch):
    monkeypatch.setattr("cdlearn._data.design.BLOCK_BYTES", 64)
    monkeypatch.delattr(ridge, "solve_ridge")
    X, Y, weights = draw(shape)
    model = DualCDRidge(alphas).fit(container(X), Y, weights)
    assert_is_ridge(model, X, Y, weights, alphas)
    np.testing.assert_allclose(np.average(model.predict(X) - Y, 0, weights), 0, atol=1e-8)


def test_targets_whose_factor_is_singular_are_solved_alone():
    X, Y, weights = draw((300, 30))
    X[:, 0] = X[:, 1] + 1e-5 * X[:, 0]
    alphas = np.resize([1e-9, 1], N_TARGETS)
    model = DualCDRidge(alphas).fit(X, Y, weights)
    assert set(model.methods_) == {"cholesky", "qr"}
    assert_is_ridge(model, X, Y, weights, alphas, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*smaller alphas")
@pytest.mark.parametrize("spread", [1, 1e4])
def test_a_search_ends_with_the_models_of_its_alphas(spread):
    X, Y, weights = draw((300, 30))
    X[:, 0] *= spread
    model = DualCDRidgeCV([1e-2, 1, 30], alpha_per_target=True).fit(X, Y, weights)
    assert_is_ridge(model, X, Y, weights, model.alpha_)


@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("alpha", [30.0, 0.3])
def test_targets_on_wide_sparse_data_share_their_sweeps(container, alpha, monkeypatch):
    # Under the weak penalty, each target goes on alone from where those sweeps end.
    if alpha > 1:
        monkeypatch.delattr(ridge, "solve_ridge")
    X, Y, weights = draw((300, 400))
    X *= 0.3 * (np.random.default_rng(1).random(X.shape) < 0.03)
    model = DualCDRidge(alpha, tol=1e-12, solver_options={"cache_size": 0})
    assert "sweeps" in model.fit(container(X), Y[:, :9], weights).methods_
    assert_is_ridge(model, X, Y[:, :9], weights, alpha, rtol=1e-4)
