"""Least squares and ridge on one-hot factors, of which one has many levels."""

import numpy as np
import pytest
from scipy import sparse

from cdlearn import DualCDRidge, KaczmarzRegressor

# Too small for the Gram matrix of 380 columns.
SMALL_CACHE = {"cache_size": 2}
KINDS = ["few movers", "nested", "numeric", "tiny", "dropped level", "weights", "float32 CSC"]
# The rows of one worker are no more alike than any others.
MIXED = ["one factor", "all movers"]
KINDS += ["two factors", *MIXED]


def panel(kind):
    """Workers, firms and years, with the weights of the rows."""
    rng = np.random.default_rng(0)
    n = 2400
    worker, year = rng.integers(380, size=n), rng.integers(5, size=n)
    moves = rng.random(n) < {"few movers": 0.01, "all movers": 1}.get(kind, 0.2)
    firm = np.where(moves, rng.integers(45, size=n), worker % 45)
    parts = [np.eye(5)[year], np.eye(380)[worker], np.eye(45)[firm]]
    if kind == "nested":
        parts += [np.eye(9)[firm // 5], np.zeros((n, 1))]
    if kind == "numeric":
        # Age is the year less a worker's year of birth, so it adds a null vector.
        parts.append(np.c_[year + worker % 40, rng.normal(500, 3, n), rng.normal(0, 100, n)])
    if kind == "tiny":
        parts.append(np.c_[1e-4 * rng.standard_normal(n), 1e-3 * (year + worker % 40)])
    if kind == "two factors":
        parts = parts[1:]
    if kind == "one factor":
        parts = [parts[1], rng.standard_normal((n, 2))]
    if kind == "dropped level":
        parts = [part[:, 1:] for part in parts]
    X = np.hstack(parts)
    y = X @ (rng.standard_normal(X.shape[1]) / np.maximum(X.max(axis=0), 1e-4)) + 3
    weights = rng.integers(4, size=n) if kind == "weights" else np.ones(n)
    return X, y + rng.standard_normal(n), weights


def stored(X, kind):
    return sparse.csc_matrix(X, dtype=np.float32) if "CSC" in kind else sparse.csr_matrix(X)


def centred(X, y, weights, fit_intercept):
    if fit_intercept:
        X, y = X - np.average(X, 0, weights), y - np.average(y, 0, weights)
    return X * np.sqrt(weights)[:, None], y * np.sqrt(weights)


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_solution_is_the_shortest(kind, fit_intercept):
    X, y, weights = panel(kind)
    expected = np.linalg.lstsq(*centred(X, y, weights, fit_intercept), rcond=1e-11)[0]
    common = {"fit_intercept": fit_intercept, "solver_options": SMALL_CACHE, "tol": 1e-7}
    for model in KaczmarzRegressor(**common), DualCDRidge(0, **common):
        model.fit(stored(X, kind), y, weights)
        assert model.methods_ == ("conjugate_gradients" if kind in MIXED else "elimination",)
        np.testing.assert_allclose(model.coef_, expected, 1e-6, 2e-5)
    rows = X - fit_intercept * np.average(X, 0, weights)
    np.testing.assert_allclose(model.dual_coef_ @ rows, expected, 1e-5, 1e-4)


@pytest.mark.parametrize("alpha", [1e-3, 10])
@pytest.mark.parametrize("kind", KINDS)
def test_ridge_solves_the_normal_equations_of_each_target(kind, alpha):
    X, y, weights = panel(kind)
    A, b = centred(X, y, weights, True)
    expected = np.linalg.solve(A.T @ A + alpha * np.eye(A.shape[1]), A.T @ b)
    model = DualCDRidge(alpha, solver_options=SMALL_CACHE, tol=1e-9)
    model.fit(stored(X, kind), np.c_[y, -2 * y], weights)
    assert model.methods_ == ("elimination",)
    np.testing.assert_allclose(model.coef_, [expected, -2 * expected], atol=1e-5)


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("kind", ["even", "skewed", "nested", "scaled", "dropped level", "weights"])
def test_factors_of_equal_size_get_the_shortest_solution(kind, fit_intercept):
    rng = np.random.default_rng(0)
    levels = (80 * rng.random((6, 1500)) ** (1 if kind == "even" else 4)).astype(int)
    if kind == "nested":
        levels[5] = levels[0] // 2
    X = np.hstack([np.eye(80)[each, kind == "dropped level" :] for each in levels])
    X *= rng.uniform(0.5, 2, X.shape[1]) if kind == "scaled" else 1
    y = X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(len(X))
    weights = rng.integers(4, size=len(X)) if kind == "weights" else np.ones(len(X))
    expected = np.linalg.lstsq(*centred(X, y, weights, fit_intercept), rcond=1e-11)[0]
    common = {"fit_intercept": fit_intercept, "solver_options": SMALL_CACHE, "tol": 1e-7}
    for model in KaczmarzRegressor(**common), DualCDRidge(0, **common):
        model.fit(sparse.csr_matrix(X), y, weights)
        assert model.methods_ == ("conjugate_gradients",)
        np.testing.assert_allclose(model.coef_, expected, 1e-6, 2e-5)
    rows = X - fit_intercept * np.average(X, 0, weights)
    np.testing.assert_allclose(model.dual_coef_ @ rows, expected, 1e-5, 1e-4)


def test_unsorted_rows_and_more_threads_give_the_same_model():
    X, y, _ = panel("numeric")
    rows = sparse.csr_matrix(X)
    backwards = sparse.csr_matrix(X[:, ::-1])
    backwards.indices = X.shape[1] - 1 - backwards.indices
    backwards.has_sorted_indices = False
    first = KaczmarzRegressor(solver_options=SMALL_CACHE, n_jobs=1).fit(rows, y)
    second = KaczmarzRegressor(solver_options=SMALL_CACHE, n_jobs=16).fit(backwards, y)
    assert second.methods_ == ("elimination",)
    np.testing.assert_allclose(second.coef_, first.coef_, atol=1e-5)
