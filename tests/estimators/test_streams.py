"""KaczmarzRegressor.partial_fit on noisy batches, against NumPy's least squares."""

import pickle

import numpy as np
import pytest
from scipy import sparse

from cdlearn import KaczmarzRegressor


def noisy(n, p, noise=1.0):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    return X, X @ rng.standard_normal(p) / np.sqrt(p) + 3 + noise * rng.standard_normal(n)


def streamed(model, X, y, size, weights=None):
    for first in range(0, len(y), size):
        rows = slice(first, first + size)
        model.partial_fit(X[rows], y[rows], None if weights is None else weights[rows])
    return model


def least_squares(X, y, weights=None):
    """The coefficients of smallest norm, and the predictions."""
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    X, mean = X - np.average(X, axis=0, weights=weights), np.average(y, weights=weights)
    coef = np.linalg.lstsq(root[:, None] * X, root * (y - mean), rcond=1e-12)[0]
    return coef, X @ coef + mean


def excess(model, X, y):
    """How far the squared error lies above the least, as a share of that."""
    A = np.column_stack([X, np.ones(len(y))])
    least = np.sum((y - A @ np.linalg.solve(A.T @ A, y @ A)) ** 2)
    return np.sum((y - model.predict(X)) ** 2) / least - 1


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(("n", "size"), [(20_000, 1000), (1000, 1000), (200, 7), (60, 1), (12, 5)])
def test_one_pass_over_few_features_is_the_least_squares_fit(n, size, layout):
    X, y = noisy(n, 20)
    X = (X + 3 * X[:, :1] + 5) * np.logspace(-2, 2, 20)
    X[:, 1], X[:, 2] = 0.1, X[:, 3] - X[:, 4]
    weights = np.random.default_rng(1).uniform(0.1, 10, n)
    model = streamed(KaczmarzRegressor(), layout(X), y, size, weights)
    coef, predictions = least_squares(X, y, weights)
    np.testing.assert_allclose(model.coef_, coef, atol=1e-7)
    np.testing.assert_allclose(model.predict(X), predictions, atol=1e-7)


@pytest.mark.parametrize("size", [50, 600, 12_000])
def test_one_pass_over_many_features_ends_near_the_least_squares_fit(size):
    X, y = noisy(12_000, 300)
    assert excess(streamed(KaczmarzRegressor(), X, y, size), X, y) < 0.06


@pytest.mark.parametrize("settings", [{"solver": "plain"}, {"sampling": "cyclic"}])
def test_full_projections_are_averaged(settings):
    X, y = noisy(4000, 10)
    assert excess(streamed(KaczmarzRegressor(**settings), X, y, 20), X, y) < 0.05


def test_short_rows_do_not_throw_the_model():
    X, y = noisy(12_000, 300)
    X[2000::50] *= 1e-4
    model = KaczmarzRegressor(fit_intercept=False)
    streamed(model, X, y - 3, 200)
    assert excess(model, X, y - 3) < 0.06


@pytest.mark.parametrize("size", [1, 50, 500])
def test_more_rows_do_not_spoil_a_fit(size):
    X, y = noisy(2500, 20)
    model = KaczmarzRegressor().fit(X[:2000], y[:2000])
    for first in range(2000, min(2000 + 20 * size, 2500), size):
        model.partial_fit(X[first : first + size], y[first : first + size])
        assert excess(model, X, y) < 0.02


def test_a_noisy_target_does_not_slow_an_exact_one():
    (X, exact), y = noisy(3000, 20, noise=0), noisy(3000, 20)[1]
    model = KaczmarzRegressor(solver_options={"cache_size": 0})
    predictions = streamed(model, X, np.column_stack([exact, y]), 30).predict(X)
    np.testing.assert_allclose(predictions[:, 0], exact, atol=1e-8)
    assert np.mean((predictions[:, 1] - least_squares(X, y)[1]) ** 2) < 0.03


@pytest.mark.parametrize("solver", ["auto", "plain"])
def test_a_stream_survives_saving(solver):
    X, y = noisy(400, 5)
    model = streamed(KaczmarzRegressor(solver=solver, random_state=0), X[:300], y[:300], 20)
    opened = pickle.loads(pickle.dumps(model))
    for each in model, opened:
        streamed(each, X[300:], y[300:], 20)
    np.testing.assert_array_equal(opened.coef_, model.coef_)
