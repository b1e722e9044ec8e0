"""DualCDRidge against scikit-learn's Cholesky solver and closed forms."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_wine
from sklearn.linear_model import Ridge

from cdlearn import DualCDRidge
from tests.support.data import base_problem, dense, random_weights, real_data
from tests.support.storages import LAYOUTS

SHAPES = [(60, 8), (20, 50)]


def reference(X, y, weights=None, **params):
    return Ridge(solver="cholesky", **params).fit(dense(X), y, weights)


def assert_close(found, expected, share):
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


def assert_dual_gives_coef(model, X, weights=None, share=1e-9):
    X = dense(X) - model.fit_intercept * np.average(dense(X), axis=0, weights=weights)
    assert_close(model.dual_coef_ @ X, model.coef_, share)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("layout", ["c", "csr", "csc"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("solver", ["auto", "plain"])
def test_it_matches_the_cholesky_solver(solver, shape, layout, fit_intercept):
    X, y = base_problem(*shape, density=0.5)
    X[3], weights = 0, random_weights(len(y)) * (np.arange(len(y)) % 7 > 0)
    Y, params = np.column_stack([y, y[::-1]]), {"alpha": 2.0, "fit_intercept": fit_intercept}
    model = DualCDRidge(solver=solver, tol=1e-20, **params).fit(LAYOUTS[layout](X), Y, weights)
    expected = reference(X, Y, weights, **params)
    assert_close(model.coef_, expected.coef_, 1e-8)
    np.testing.assert_allclose(model.intercept_, expected.intercept_, atol=1e-8)
    assert_close(model.dual_coef_, weights * (Y - expected.predict(X)).T / 2.0, 1e-8)
    assert_dual_gives_coef(model, X, weights)


@pytest.mark.parametrize("alpha", [1e-4, 1.0])
@pytest.mark.parametrize("name", ["chicago_ridership", "gasoline_nir", "wine"])
@pytest.mark.parametrize("sampling", ["auto", "cyclic"])
def test_unscaled_and_collinear_data_converge_at_default_settings(name, alpha, sampling):
    X, y = load_wine(return_X_y=True) if name == "wine" else map(real_data(name).get, "Xy")
    model, expected = DualCDRidge(alpha, sampling=sampling).fit(X, y), reference(X, y, alpha=alpha)
    # A chosen sampling must do the work itself, where "auto" may factorise.
    assert model.n_iter_ < (50 if sampling == "auto" else 200)
    assert {"cholesky", "qr"}.isdisjoint(model.methods_) == (sampling != "auto")
    assert_close(model.predict(X), expected.predict(X), 1e-8 if sampling == "auto" else 1e-2)
    assert_dual_gives_coef(model, X, share=1e-6)


@pytest.mark.usefixtures("no_room_for_factors")
@pytest.mark.parametrize("shape", [(300, 40), (40, 300)])
@pytest.mark.parametrize("spread", [0, 2])
@pytest.mark.parametrize("alpha", [1e-3, 1.0, 100.0])
def test_data_too_large_to_factor_converge(shape, spread, alpha):
    X, y = base_problem(*shape, density=0.3)
    X, weights = (
        sparse.csr_matrix(X * np.logspace(-spread, spread, shape[1])),
        random_weights(len(y)),
    )
    model = DualCDRidge(alpha, tol=1e-10).fit(X, y, weights)
    assert 1 < model.n_iter_ < 1500
    assert_close(model.coef_, reference(X, y, weights, alpha=alpha).coef_, 1e-4)
    assert_dual_gives_coef(model, X, weights, 1e-5)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("alpha", [0, 1e-300])
@pytest.mark.parametrize("route", ["auto", "plain", "large"])
def test_no_penalty_gives_the_solution_of_smallest_norm(shape, alpha, route, request):
    if route == "large":
        request.getfixturevalue("no_room_for_factors")
    X, y = base_problem(*shape)
    X[:, 1] = X[:, 0]
    model = DualCDRidge(alpha, solver="plain" if route == "plain" else "auto", tol=1e-11).fit(X, y)
    assert_close(model.coef_, np.linalg.pinv(X - X.mean(axis=0), 1e-12) @ (y - y.mean()), 1e-8)
    assert np.isnan(model.dual_gap_)
    assert_dual_gives_coef(model, X)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("alpha", [1e-8, 1e-14, 1e-20])
def test_a_tiny_penalty_on_dependent_data_fits_like_least_squares(shape, alpha):
    X, y = base_problem(*shape)
    X[:, 1], X[1] = X[:, 0], X[0]
    centred = X - X.mean(axis=0)
    fitted = centred @ np.linalg.pinv(centred, 1e-12) @ y + y.mean()
    assert_close(DualCDRidge(alpha).fit(X, y).predict(X), fitted, 1e-4)


def test_one_feature_in_huge_units_of_wide_data_is_fitted():
    X, y = base_problem(20, 50)
    X[:, 0] *= 1e9
    stacked = np.vstack([X - X.mean(axis=0), np.eye(50)])
    q, r = np.linalg.qr(stacked)
    expected = np.linalg.solve(r, q[:20].T @ (y - y.mean()))
    np.testing.assert_allclose(DualCDRidge(tol=1e-14).fit(X, y).coef_, expected, rtol=1e-4)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("noise", [1, 1e-5])
def test_a_float32_factor_is_refined_or_abandoned(order, noise, monkeypatch):
    monkeypatch.setattr("cdlearn._solvers.least_squares.ridge_direct.FEWEST_PASSES", 0)
    rng = np.random.default_rng(0)
    X = np.array(rng.normal(size=(900, 1)) + noise * rng.normal(size=(900, 110)), order=order)
    y, weights = rng.normal(size=900), rng.random(900)
    model, peer = DualCDRidge(1e-3).fit(X, y, weights), Ridge(1e-3, solver="svd").fit(X, y, weights)
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=1e-7)
    np.testing.assert_allclose(model.dual_coef_ @ (X - X.mean(axis=0)), peer.coef_, atol=1e-6)


@pytest.mark.parametrize("noise", [1, 1e-5])
def test_so_is_one_of_weighted_wide_data(noise, monkeypatch):
    monkeypatch.setattr("cdlearn._solvers.least_squares.ridge_direct.FEWEST_PASSES", 0)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(110, 1)) + noise * rng.normal(size=(110, 300))
    Y, weights = rng.normal(size=(110, 2)), rng.random(110) * (np.arange(110) > 0)
    model = DualCDRidge(1e-3).fit(X, Y, weights)
    assert model.methods_ == ("cholesky",)
    assert_close(model.coef_, Ridge(1e-3, solver="svd").fit(X, Y, weights).coef_, 1e-6)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("megabytes", [0, 64])
def test_two_threads_share_the_products_of_many_targets(is_sparse, megabytes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12_000, 60)) * (rng.random((12_000, 60)) < 0.35)
    Y, weights = rng.normal(size=(12_000, 33 if megabytes else 2)), random_weights(12_000)
    model = DualCDRidge(0.01, n_jobs=2, tol=1e-12, solver_options={"cache_size": megabytes})
    model.fit(sparse.csr_matrix(X) if is_sparse else X, Y, weights)
    assert_close(model.coef_, reference(X, Y, weights, alpha=0.01).coef_, 1e-6)


def test_sweeps_solve_a_sparse_problem_with_a_sorted_target():
    X = sparse.random(2100, 300, density=0.02, format="csr", random_state=0)
    y = np.sort(np.random.default_rng(0).normal(size=2100))
    model = DualCDRidge(5, tol=1e-12, solver_options={"cache_size": 0}).fit(X, y)
    assert model.methods_ == ("sweeps",)
    assert_close(model.coef_, reference(X, y, alpha=5).coef_, 1e-5)


def powers_of_years():
    years = np.linspace(1990, 2020, 60)
    noise = np.random.default_rng(0).normal(size=60)
    return years[:, None] ** np.arange(1, 7), np.sin(0.3 * (years - 1990)) + 0.1 * noise


POWERS_MINIMUM = 1.6187  # in exact rational arithmetic


def test_directions_that_the_gram_matrix_loses_are_found():
    X, y = powers_of_years()
    model = DualCDRidge().fit(X, y)
    reached = np.sum((y - model.predict(X)) ** 2) + model.coef_ @ model.coef_
    assert (reached, model.objective_) == pytest.approx((POWERS_MINIMUM, POWERS_MINIMUM), 1e-3)


@pytest.mark.usefixtures("no_room_for_factors")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_without_a_factor_the_gap_still_covers_those_directions():
    model = DualCDRidge(max_iter=2000).fit(*powers_of_years())
    assert model.objective_ - model.dual_gap_ <= POWERS_MINIMUM * 1.001
    assert not model.converged_ or model.objective_ <= POWERS_MINIMUM * 1.001


def test_two_threads_share_the_sweeps_over_long_sparse_rows():
    X = sparse.random(
        2000, 8000, density=0.025, format="csr", random_state=np.random.default_rng(0)
    )
    y = np.random.default_rng(1).normal(size=2000)
    model = DualCDRidge(10, n_jobs=2, tol=1e-12, solver_options={"cache_size": 1}).fit(X, y)
    assert model.methods_ == ("sweeps",)
    assert_close(model.coef_, Ridge(10, solver="lsqr", tol=1e-12).fit(X, y).coef_, 1e-5)


@pytest.mark.parametrize("alpha", [1e-7, 10])
def test_many_targets_have_duals_that_give_their_coefficients(alpha):
    rng = np.random.default_rng(0)
    X, Y = rng.standard_normal((500, 30)) + 3, rng.standard_normal((500, 7))
    weights = rng.integers(0, 3, 500).astype(float)
    model = DualCDRidge(alpha).fit(X, Y, weights)
    expected = Ridge(alpha, solver="svd").fit(X, Y, weights).coef_
    np.testing.assert_allclose(model.coef_, expected, atol=1e-12)
    centred = X - np.average(X, axis=0, weights=weights)
    np.testing.assert_allclose(model.dual_coef_ @ centred, expected, atol=1e-12 / min(alpha, 1))
