"""KaczmarzRegressor against the pseudo-inverse, certified values and projections by hand."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from cdlearn import KaczmarzRegressor
from cdlearn._solvers.least_squares import inverses
from tests.support.data import base_problem, dense, random_weights, real_data
from tests.support.storages import LAYOUTS

SYSTEMS = {"tall": (60, 12, 12), "wide": (12, 60, 12), "low": (60, 12, 7), "low-wide": (12, 60, 7)}


def system(kind, noise):
    n, p, rank = SYSTEMS[kind]
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, rank)) @ np.linalg.qr(rng.standard_normal((p, rank)))[0].T
    return X, X @ rng.standard_normal(p) + noise * rng.standard_normal(n)


def smallest_solution(X, y, weights=None, fit_intercept=True):
    X, weights = dense(X), np.ones(len(y)) if weights is None else weights
    if fit_intercept:
        X, y = X - np.average(X, axis=0, weights=weights), y - np.average(y, weights=weights)
    return np.linalg.lstsq(np.sqrt(weights)[:, None] * X, np.sqrt(weights) * y, rcond=1e-11)[0]


def assert_close(found, expected, share):
    assert np.linalg.norm(found - expected) <= share * np.linalg.norm(expected)


@pytest.mark.parametrize("layout", ["c", "csr", "csc"])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("kind", SYSTEMS)
@pytest.mark.parametrize("route", ["direct", "qr", "large", "plain"])
def test_every_system_gets_its_smallest_solution(
    route, kind, noise, fit_intercept, layout, request
):
    if route == "large":
        request.getfixturevalue("no_room_for_factors")
    if route == "qr":
        request.getfixturevalue("monkeypatch").setattr(inverses, "by_cholesky", lambda *_: None)
    X, y = system(kind, noise)
    weights = random_weights(len(y)) * (np.arange(len(y)) != 2)
    params = {"large": {"tol": 1e-10}, "plain": {"tol": 1e-10, "solver": "plain"}}.get(route, {})
    model = KaczmarzRegressor(fit_intercept=fit_intercept, **params)
    model.fit(LAYOUTS[layout](X), y, weights)
    assert_close(model.coef_, smallest_solution(X, y, weights, fit_intercept), 1e-8)


@pytest.mark.parametrize("solver", ["auto", "plain"])
@pytest.mark.parametrize("sampling", ["auto", "cyclic", "uniform", "importance", "independent"])
def test_two_equations_that_contradict_each_other(solver, sampling):
    model = KaczmarzRegressor(fit_intercept=False, solver=solver, sampling=sampling)
    assert model.fit([[1], [2]], [0, 2]).coef_ == pytest.approx([0.8], rel=1e-4)


@pytest.mark.parametrize("relaxation", [1.0, 1.6])
def test_plain_is_the_classical_method(relaxation):
    X, y = system("wide", 0)
    w = np.zeros(X.shape[1])
    for row, value in [*zip(X, y, strict=True)] * 2:
        w += relaxation * (value - row @ w) / (row @ row) * row
    model = KaczmarzRegressor(
        fit_intercept=False, solver="plain", sampling="cyclic", relaxation=relaxation, max_iter=2
    )
    with pytest.warns(ConvergenceWarning):
        assert_close(model.fit(X, y).coef_, w, 1e-13)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("is_large", [False, True])
def test_features_in_any_units_are_fitted_and_copies_share(noise, is_large, request):
    if is_large:
        request.getfixturevalue("no_room_for_factors")
    X, y = system("tall", noise)
    units = np.logspace(-7, 7, 12)
    expected = smallest_solution(X, y) / units
    expected[[0, -1]] /= 2
    copied = [*range(12), 0, 11]
    model = KaczmarzRegressor().fit((X * units)[:, copied], y)
    np.testing.assert_allclose(model.coef_, expected[copied], rtol=1e-3 if is_large else 1e-9)


def test_a_dependency_blurred_by_large_means_is_still_found():
    X, y = base_problem()
    X[:, 5] = X[:, 0] + X[:, 1]
    shifted = X + np.array([1e5, 3e5, 0, 0, 0, 4e5])
    assert_close(KaczmarzRegressor(tol=0).fit(shifted, y).coef_, smallest_solution(X, y), 1e-8)


@pytest.mark.parametrize("name", ["hb_well1850", "hb_illc1850", "hb_wm2"])
@pytest.mark.parametrize("is_large", [False, True])
def test_harwell_boeing_systems_match_lstsq(name, is_large, request):
    if is_large:
        request.getfixturevalue("no_room_for_factors")
    X, y = map(real_data(name).get, "Xy")
    model = KaczmarzRegressor(fit_intercept=False, tol=1e-8 if is_large else 1e-4).fit(X, y)
    assert_close(model.coef_, smallest_solution(X, y, None, False), 1e-5 if is_large else 1e-10)


@pytest.mark.parametrize("layout", ["c", "csr"])
@pytest.mark.parametrize(
    "name",
    ["norris", "noint1", "noint2", "pontius", "longley", "filip"]
    + [f"wampler{k}" for k in range(1, 6)],
)
def test_nist_certified_values_hold_to_five_digits(name, layout):
    keys = ("X", "y", "certified", "certified_intercept", "fit_intercept")
    X, y, coef, intercept, fit_intercept = (real_data("nist_strd")[f"{name}_{k}"] for k in keys)
    model = KaczmarzRegressor(fit_intercept=bool(fit_intercept)).fit(LAYOUTS[layout](X), y)
    np.testing.assert_allclose(model.coef_, coef, rtol=1e-5)
    assert model.intercept_ == pytest.approx(intercept if fit_intercept else 0, rel=1e-5)


@pytest.mark.parametrize("solver", ["auto", "plain"])
def test_a_warm_start_from_another_system_keeps_the_norm_smallest(solver, no_room_for_factors):
    X, y = system("wide", 0)
    model = KaczmarzRegressor(solver=solver, warm_start=True, tol=1e-10).fit(X, y)
    X = X + 0.01 * np.random.default_rng(1).standard_normal(X.shape)
    assert_close(model.fit(X, y).coef_, smallest_solution(X, y), 1e-8)


def test_partial_fit_makes_one_pass_from_the_present_model():
    X, y = system("wide", 0)
    w, model = np.zeros(60), KaczmarzRegressor(fit_intercept=False, sampling="cyclic")
    for row, value in zip(X, y, strict=True):
        w += (value - row @ w) / (row @ row) * row
    model.partial_fit(X[:5], y[:5]).partial_fit(sparse.csr_matrix(X[5:]), y[5:])
    assert_close(model.coef_, w, 1e-13)
    assert (model.n_iter_, model.converged_, np.isnan(model.stationarity_)) == (1, False, True)
    assert model.objective_ == pytest.approx(np.sum((y[5:] - X[5:] @ w) ** 2))


@pytest.mark.parametrize("size", [1, 7, 60])
@pytest.mark.parametrize("layout", ["c", "csr"])
def test_partial_fit_converges_with_an_exact_intercept(size, layout):
    X, y = system("tall", 0)
    X, Y, model = X + 20, np.column_stack([y + 3, -y]), KaczmarzRegressor()
    for first in [*range(0, 60, size)] * 8:
        model.partial_fit(LAYOUTS[layout](X[first : first + size]), Y[first : first + size])
    assert_close(model.predict(X), Y, 1e-5)


def test_partial_fit_continues_a_fit_and_refuses_other_shapes():
    X, y = system("tall", 0)
    model = KaczmarzRegressor().fit(X[:40], y[:40] + 3)
    earlier = model.coef_
    assert_close(model.partial_fit(X[40:], y[40:] + 3).predict(X), y + 3, 1e-12)
    assert model.coef_ is not earlier
    with pytest.raises(ValueError, match="2 targets"):
        model.partial_fit(X, np.column_stack([y, y]))
    with pytest.raises(ValueError, match="features"):
        model.partial_fit(X[:, :3], y)


@pytest.mark.usefixtures("no_room_for_factors")
def test_small_errors_do_not_end_a_fit_whose_coefficients_still_move():
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.standard_normal((5, 120)), full_matrices=False)
    X = left * np.logspace(0, -5, 5) @ right
    model = KaczmarzRegressor(fit_intercept=False).fit(X, X @ right.sum(axis=0))
    assert_close(model.coef_, right.sum(axis=0), 1e-2)


@pytest.mark.parametrize("restart", [None, 10])
@pytest.mark.parametrize("seed", range(3))
def test_a_pause_under_momentum_is_not_taken_for_inconsistency(restart, seed):
    rng = np.random.RandomState(seed)
    X = rng.standard_normal((50, 60))
    y = X @ rng.standard_normal(60)
    model = KaczmarzRegressor(fit_intercept=False, tol=1e-6, random_state=seed)
    model.set_params(solver="accelerated", solver_options={"restart": restart}).fit(X, y)
    np.testing.assert_allclose(model.coef_, np.linalg.pinv(X) @ y, atol=1e-3)


@pytest.mark.parametrize("offset", [0, 1000])
@pytest.mark.parametrize("setting", [{"batch_size": 4}, {"relaxation": 1.5}])
def test_iterations_past_the_solution_do_not_drift_into_the_null_space(setting, offset):
    model = KaczmarzRegressor(tol=1e-10, solver_options={"cache_size": 0}, **setting)
    for seed in range(12):
        rng, rank = np.random.default_rng(seed), 1 + seed % 3
        X = rng.standard_normal((200, rank)) @ rng.standard_normal((rank, 6))
        y = X[:, 0] + 10 * rng.standard_normal(200)
        assert_close(model.fit(X + offset, y).coef_, smallest_solution(X, y), 1e-6)
